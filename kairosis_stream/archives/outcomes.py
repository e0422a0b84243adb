"""What a question's written outcome means, which depends on the question's kind."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kairosis_stream.archives.cells.lists import parse_labels
from kairosis_stream.archives.cells.numbers import parse_number
from kairosis_stream.archives.cells.text import MISSING_WORDS, fold
from kairosis_stream.archives.tables.table import key_of, listing
from kairosis_stream.core.limits import MAX_MAGNITUDE
from kairosis_stream.errors import InputError
from kairosis_stream.events.times import parse_time
from kairosis_stream.events.types import Kind

_KIND_WORDS: dict[str, tuple[Kind, ...]] = {
    "binary": ("binary",),
    "continuous": ("continuous", "distribution"),
    "distribution": ("distribution",),
    **dict.fromkeys(("choice", "multiplechoice"), ("choice",)),
    **dict.fromkeys(("numeric", "discrete", "date"), ("distribution", "continuous")),
}
_STATUS_WORDS = {
    **dict.fromkeys(("annulled", "cancel", "canceled", "cancelled", "void", "voided"), "annulled"),
    **dict.fromkeys(
        ("", "unresolved", "open", "pending", "nan", *map(str.lower, MISSING_WORDS)), "unresolved"
    ),
    "ambiguous": "ambiguous",
    "mkt": "mkt",
}
_TRUTHS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
# Only the side is known, so these lie just outside the axis.
_BEYOND_THE_RANGE = {"below_lower_bound": -0.005, "above_upper_bound": 1.005}


class Written(NamedTuple):
    """A question's outcome and scale as text. A `placed` number is an option's index or a place on the axis."""

    outcome: str | None
    kind: Kind
    width: int
    placed: bool
    thousands: str
    options: tuple[str, ...] | None
    range_min: str | None
    range_max: str | None
    zero_point: str | None
    range_points: str | None


def declared_kinds(word: str) -> tuple[Kind, ...]:
    """The kinds of forecast that a question's type allows, the likeliest first. Empty for an unknown word."""
    return _KIND_WORDS.get(key_of(word), ())


def status_of(word: str) -> str | None:
    """The status that a word such as "voided" gives, or None for any other text."""
    return _STATUS_WORDS.get(word.lower())


def canonical(text: str) -> str:
    """The same text for two ways to write one outcome."""
    number = _TRUTHS.get(text.lower(), parse_number(text))
    return status_of(text) or (fold(text) if math.isnan(number) else repr(number))


def interpret(written: Written) -> tuple[str, float]:
    """The status and the outcome, which is NaN unless the question is resolved. An error gives the remedy."""
    text = written.outcome or ""
    if written.kind == "choice" and (index := _labelled(text, written)) is not None:
        return "resolved", index
    if status := status_of(text):
        return status, math.nan
    read = {"binary": _binary, "continuous": _continuous, "choice": _index, "distribution": _place}
    return "resolved", read[written.kind](text, written)


def _binary(text: str, _: Written) -> float:
    outcome = _TRUTHS.get(text.lower(), parse_number(text))
    if outcome not in (0, 1):
        raise InputError("give 1, 0, yes, no, annulled or ambiguous, or nothing while it is unresolved")
    return outcome


def _continuous(text: str, written: Written) -> float:
    outcome = _TRUTHS.get(text.lower(), parse_number(text, thousands=written.thousands))
    if not abs(outcome) <= MAX_MAGNITUDE:
        raise InputError("give a number, annulled or ambiguous, or nothing while it is unresolved")
    return outcome


def _labelled(text: str, written: Written) -> float | None:
    if written.options is None or (written.placed and not math.isnan(parse_number(text))):
        return None
    for form in (str, fold, canonical):
        places = [i for i, label in enumerate(written.options) if form(label) == form(text)]
        if len(places) == 1 and text:
            return float(places[0])
    return None


def _index(text: str, written: Written) -> float:
    index, labels = parse_number(text), written.options or ()
    count = written.width or len(labels)
    numbered = not written.placed and any(not math.isnan(parse_number(label)) for label in labels)
    if numbered or not (index.is_integer() and 0 <= index < (count or math.inf)):
        if labels:
            raise InputError(f"give one of the options {listing(labels)}")
        raise InputError(f"give an option's index from 0 to {count - 1}, or the labels in an options column")
    return index


def _place(text: str, written: Written) -> float:
    if text.lower() in _BEYOND_THE_RANGE:
        return _BEYOND_THE_RANGE[text.lower()]
    outcome = _position(text, written.thousands)
    points = parse_labels(written.range_points or "[]")
    if written.placed:
        return outcome
    if points:
        return _place_among(outcome, [_position(point) for point in points])
    if written.range_min and written.range_max:
        low, high = (_position(end, written.thousands) for end in (written.range_min, written.range_max))
        zero = _position(written.zero_point, written.thousands) if written.zero_point else None
        return _place_between(outcome, low, high, zero)
    if not -1 <= outcome <= 2:
        raise InputError(
            "give its place on the CDF's axis from 0 to 1, or the columns range_min and range_max"
        )
    return outcome


def _place_among(outcome: float, points: Sequence[float]) -> float:
    """Linear between the points at which the CDF is given, and beyond them along its first or last step."""
    if len(points) < 2 or points[0] >= points[-1] or (np.diff(points) < 0).any():
        raise InputError("give the question a range whose points rise")
    axis = np.linspace(0, 1, len(points))
    rising, firsts = np.unique(points, return_index=True)
    step = int(np.clip(np.searchsorted(rising, outcome), 1, len(rising) - 1))
    share = (outcome - rising[step - 1]) / (rising[step] - rising[step - 1])
    return float(axis[firsts[step - 1]] * (1 - share) + axis[firsts[step]] * share)


def _place_between(outcome: float, low: float, high: float, zero: float | None) -> float:
    """With a zero point, the axis is linear in the logarithm of the distance from it."""
    if low >= high or (zero is not None and low <= zero <= high):
        raise InputError("give the question a range_min below its range_max, and a zero_point outside them")
    if zero is None or (outcome - zero) / (low - zero) <= 0:
        return (outcome - low) / (high - low)
    return math.log((outcome - zero) / (low - zero)) / math.log((high - zero) / (low - zero))


def _position(text: str, thousands: str = "") -> float:
    """A number, or a date in epoch seconds, as Metaculus holds the range of a question about a date."""
    number = parse_number(text, thousands=thousands)
    if abs(number) <= MAX_MAGNITUDE:
        return number
    try:
        return parse_time(text) / 1e9
    except InputError:
        raise InputError(
            "give it and the question's range as numbers or ISO 8601 dates, or give below_lower_bound, "
            "above_upper_bound, annulled or ambiguous"
        ) from None
