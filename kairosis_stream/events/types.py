"""The four events, already validated. Times are nanoseconds since 1970 in UTC, or None when untimed."""

from typing import Literal

from msgspec import Struct

Kind = Literal["binary", "continuous", "choice", "distribution"]
Value = float | tuple[float, ...]

FIELD_OF_KIND: dict[Kind, str] = {
    "binary": "probability",
    "continuous": "value",
    "choice": "probabilities",
    "distribution": "cdf",
}


# Snapshots and changelogs store these as arrays: append new fields with defaults, and never reorder them.
class _Event(Struct, frozen=True, gc=False, array_like=True, omit_defaults=True):
    question_id: str


class Forecast(_Event, frozen=True, tag=0):
    """`value` is a number for binary and continuous questions, and a tuple for the other kinds."""

    value: Value
    time: int | None = None
    forecaster_id: str | None = None
    id: str | None = None
    end_time: int | None = None
    weight: float = 1.0
    kind: Kind = "binary"


class Withdrawal(_Event, frozen=True, tag=1):
    forecaster_id: str
    time: int | None = None
    id: str | None = None


class Close(_Event, frozen=True, tag=2):
    time: int | None = None


class Resolution(_Event, frozen=True, tag=3):
    """`outcome` is 0 or 1, a number, an option's index from 0, or a place on a CDF's 0-1 axis.

    None annuls the question.
    """

    outcome: float | None
    time: int | None = None


Event = Forecast | Withdrawal | Close | Resolution
