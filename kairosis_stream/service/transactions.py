"""One transaction: a batch's messages, its state changes and its input offsets."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kafka import ConsumerGroupMetadata, KafkaProducer, OffsetAndMetadata, TopicPartition

# Tells the offsets that a worker committed from those that an operator set.
OFFSET_NOTE = "kairosis"


class Outgoing(NamedTuple):
    topic: str
    partition: int
    key: bytes
    value: bytes | None


def commit(
    producer: KafkaProducer,
    records: Sequence[Outgoing],
    offsets: Mapping[TopicPartition, int],
    membership: ConsumerGroupMetadata,
) -> None:
    """Commit all of it or none of it. It can block for ever, and after an error the producer is spent.

    The broker refuses the offsets, and so the whole transaction, unless `membership` is current.
    """
    producer.begin_transaction()
    sent = [producer.send(topic, value, key, partition=partition) for topic, partition, key, value in records]
    producer.flush()
    # If a send has failed, kafka-python's commit can return as if it had committed.
    for future in sent:
        future.get()
    noted = {partition: OffsetAndMetadata(offset, OFFSET_NOTE, -1) for partition, offset in offsets.items()}
    producer.send_offsets_to_transaction(noted, membership)
    producer.commit_transaction()
