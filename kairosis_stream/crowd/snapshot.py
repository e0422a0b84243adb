"""The stored form of a crowd: its settings and its events, from which all else is recomputed."""

from typing import Any

import msgspec

from kairosis_stream.core.envelope import Format
from kairosis_stream.events.types import Event

FORMAT = Format(b"KAIROCRD", 1, "a crowd snapshot")


class Snapshot(msgspec.Struct):
    method: str | None  # None stands for a method of the user's own.
    settings: dict[str, Any]
    dropped: list[str]
    questions: list[list[Event]]
