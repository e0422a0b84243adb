"""A group of workers: its topics, its rules and its timing."""

from dataclasses import dataclass

from kairosis_stream.service.rules import Rules


@dataclass(frozen=True)
class Topics:
    input: str
    output: str
    dead_letters: str
    changelog: str
    alerts: str | None


@dataclass(frozen=True)
class Deployment:
    """`partitions` and `replication_factor` apply to topics that do not exist yet. Times are in seconds."""

    group: str
    topics: Topics
    rules: Rules
    partitioner: str
    partitions: int
    replication_factor: int | None
    latest_only: bool
    max_batch: int
    session_timeout: float
    transaction_timeout: float
    recover_offsets: bool
