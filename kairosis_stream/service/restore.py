"""Reading a partition's state back from the changelog."""

import time
from collections.abc import Iterator

from kafka import KafkaAdminClient, KafkaConsumer, OffsetSpec, TopicPartition
from kafka import errors as kafka_errors

from kairosis_stream.service.partition import Partition

_POLL_MILLISECONDS = 100
_POLL_RECORDS = 5000


def offset_range(admin: KafkaAdminClient, partition: TopicPartition, seconds: float) -> tuple[int, int]:
    """The oldest offset, and the end, open transactions included."""
    oldest, end = (
        admin.list_partition_offsets({partition: spec}, timeout_ms=round(1000 * seconds))[partition].offset
        for spec in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
    )
    return oldest, end


def restore(
    partition: Partition, reader: KafkaConsumer, oldest: int, end: int, patience: float
) -> Iterator[float]:
    """Restore in short steps, yielding the share that is done: half is reading, and half is loading.

    `end` must count open transactions. The reader then waits until each of them has been decided.
    """
    store, position = partition.store, oldest
    reader.assign([store])
    reader.seek(store, oldest)
    moved_at = time.monotonic()
    while position < end:
        for record in reader.poll(_POLL_MILLISECONDS, _POLL_RECORDS).get(store, ()):
            partition.changelog.read(record.key, record.value)
        reached = reader.position(store, _POLL_MILLISECONDS) or position
        if reached > position:
            position, moved_at = reached, time.monotonic()
        elif time.monotonic() - moved_at > patience:
            raise kafka_errors.KafkaTimeoutError(
                f"partition {store.partition} of {store.topic} is stuck at offset {position} of {end}, "
                "perhaps behind an open transaction, which kafka-transactions.sh find-hanging would show"
            )
        yield min(1, (position - oldest) / (end - oldest)) / 2
    for share in partition.changelog.load():
        yield (1 + share) / 2
