"""One input partition in a worker's hands: its state, where it resumes, and what it has to commit."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition

from kairosis_stream.errors import InputError
from kairosis_stream.service.changelog import START_AFRESH, Changelog
from kairosis_stream.service.deployment import Deployment
from kairosis_stream.service.messages import Alert, Estimate, to_json
from kairosis_stream.service.placement import misplaced, partition_of
from kairosis_stream.service.processor import Batch, Processor
from kairosis_stream.service.transactions import OFFSET_NOTE, Outgoing

log = logging.getLogger(__name__)


class Partition:
    """`committed` is the group's offset. `offset` is the next one to handle, or None until restored."""

    def __init__(
        self,
        number: int,
        committed: OffsetAndMetadata | None,
        deployment: Deployment,
        counts: Mapping[str, int],
    ) -> None:
        topics = deployment.topics
        self.input = TopicPartition(topics.input, number)
        self.store = TopicPartition(topics.changelog, number)
        self.committed: int | None = committed.offset if committed else None
        self.offset: int | None = None
        self._had_state = committed is not None and committed.metadata == OFFSET_NOTE
        self._deployment = deployment
        self._counts = counts
        elsewhere = partial(
            misplaced, partition=number, partitioner=deployment.partitioner, partitions=counts[topics.input]
        )
        self.processor = Processor(deployment.rules, latest_only=deployment.latest_only, misplaced=elsewhere)
        self.changelog = Changelog(self.processor)

    def is_at(self, committed: OffsetAndMetadata | None) -> bool:
        """Whether the group's offset is still where this worker last saw it."""
        return self.committed == (committed.offset if committed else None)

    def resume_offset(self, oldest: int, end: int) -> int:
        """Where the restored state goes on, given the input's range. Refuses to skip or repeat events."""
        where = f"partition {self.input.partition} of {self.input.topic}"
        if self.changelog.progress:
            offset = self.changelog.progress.offset
        elif self._had_state:
            raise InputError(
                f"the group has read {where}, but {self.store.topic} holds no state for it: "
                f"give the --changelog-topic that it used, or {START_AFRESH}"
            )
        else:
            offset = oldest if self.committed is None else self.committed
        if offset > end:
            raise InputError(
                f"the state has reached offset {offset} of {where}, which ends at {end}: {START_AFRESH}"
            )
        if offset < oldest:
            self._recover(
                f"offsets {offset} to {oldest - 1} of {where} expired before they were read",
                "go on without those events",
            )
            return oldest
        if self.changelog.progress and self.committed != offset:
            fate = (
                "has expired or was deleted" if self.committed is None else f"was moved to {self.committed}"
            )
            self._recover(f"the group's offset in {where} {fate}", f"go on from the state's offset, {offset}")
        return offset

    def handle(self, records: Sequence[Any], offset: int) -> tuple[Batch, list[Outgoing]]:
        """Handle the records, which lie before `offset`, and give all that must be committed with it."""
        topic, number = self.input
        for record in records:
            source = {"topic": topic, "partition": number, "offset": record.offset}
            self.processor.handle(record.value, record.key, source)
        self.offset = offset
        batch = self.processor.drain()
        topics = self._deployment.topics
        outgoing = self._by_question(topics.output, batch.estimates)
        if topics.alerts:
            outgoing += self._by_question(topics.alerts, batch.alerts)
        for letter in batch.dead_letters:
            key = "/".join(map(str, letter.source.values())).encode()
            place = number % self._counts[topics.dead_letters]
            outgoing.append((topics.dead_letters, place, key, to_json(letter)))
        for key, value in self.changelog.records(batch, offset):
            outgoing.append((topics.changelog, number, key, value))
        return batch, outgoing

    def _by_question(self, topic: str, messages: Sequence[Estimate | Alert]) -> list[Outgoing]:
        partitioner, partitions = self._deployment.partitioner, self._counts[topic]
        return [
            (
                topic,
                partition_of(m.question_id, partitioner, partitions),
                m.question_id.encode(),
                to_json(m),
            )
            for m in messages
        ]

    def _recover(self, problem: str, action: str) -> None:
        if not self._deployment.recover_offsets:
            raise InputError(f"{problem}: run once with --recover-offsets to {action}, or {START_AFRESH}")
        log.warning("Recovering offsets: %s, so this worker will %s", problem, action)
