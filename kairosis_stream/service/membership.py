"""A worker's place in its consumer group."""

from kafka import ConsumerGroupMetadata, ConsumerRebalanceListener, KafkaConsumer, TopicPartition


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """`current` is the generation that the assignment was made in, or None during a rebalance.

    Transactions quote this, and never the consumer's latest metadata: a worker that has been put out of the
    group reports no generation, and the broker would take its offsets unchecked.

    The calls come on the client's network thread while `poll` waits, so they only take notes.
    """

    def __init__(self, consumer: KafkaConsumer) -> None:
        self.current: ConsumerGroupMetadata | None = None
        self.changed = False
        self._consumer = consumer

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        for partition in assigned:
            # Nothing is fetched until the partition's state, and with it the real offset, is known.
            self._consumer.pause(partition)
            self._consumer.seek(partition, 0)
        self.current, self.changed = self._consumer.group_metadata(), True

    def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        self.current = None

    def on_partitions_lost(self, lost: set[TopicPartition]) -> None:
        self.current = None
