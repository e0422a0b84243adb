"""When a question's estimates are taken, and how much each one counts."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kairosis_stream.archives.columns import NO_TIME
from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.core.checks import Floats, Ints, checked_number
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.times import format_time, parse_time

DEFAULT_CHECKPOINTS = (0.25, 0.5, 0.75)
MAX_CHECKPOINTS = 10_000


class Stops(NamedTuple):
    """One element for each estimate of a question that has a forecast to go on.

    A moment is a time or, in a question without times, a number of forecasts. `fractions` is NaN unless the
    checkpoint was given as one. `early_weights` fall linearly, as the paper's 3:2:1. `scheduled` is the length
    that Metaculus divides by, in the unit of the weights.
    """

    moments: Ints
    counts: Ints
    fractions: Floats
    weights: Floats
    early_weights: Floats
    scheduled: float = np.nan


@dataclass(frozen=True)
class Checkpoints:
    """Fractions of each question's life, or dates, or, with neither, every moment up to the close."""

    fractions: tuple[float, ...] = ()
    dates: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.fractions or self.dates)

    @property
    def time_averaged(self) -> bool:
        return not len(self)

    def labels(self) -> list[float] | list[str]:
        return list(self.fractions) or [format_time(date) for date in self.dates]

    def describe(self) -> str:
        if self.time_averaged:
            return "averaged over time"
        if len(self) > 5:
            return f"at {len(self):,} checkpoints"
        if self.dates:
            return f"at {', '.join(map(format_time, self.dates))}"
        return (
            f"at {', '.join(f'{100 * fraction:g}%' for fraction in self.fractions)} of each question's life"
        )

    @cached_property
    def _ratios(self) -> list[tuple[int, int]]:
        # Through text, so that 0.7 of ten days is seven days exactly.
        return [Fraction(str(fraction)).as_integer_ratio() for fraction in self.fractions]

    def stops(self, question: ArchivedQuestion) -> Stops:
        """For a question that has a forecast."""
        clock = forecast_clock(question)
        if self.time_averaged:
            return _every_moment(question, clock)
        if self.dates:
            moments, fractions = np.array(self.dates), np.full(len(self), np.nan)
            is_open = _is_open(question, moments)
        else:
            moments, fractions = _at_ratios(question, clock, self._ratios), np.array(self.fractions)
            is_open = True
        counts = clock.searchsorted(moments, side="right")
        kept = (counts > 0) & is_open
        early_weights = np.arange(len(self), 0, -1.0)[kept]
        return Stops(moments[kept], counts[kept], fractions[kept], np.ones(len(early_weights)), early_weights)


def checked_checkpoints(raw: Any, time_averaged: bool = False) -> Checkpoints:
    """Read a user's fractions or dates. None stands for the default."""
    if time_averaged:
        if raw is not None:
            raise InputError("time-averaged scores have no checkpoints: ask for one or the other")
        return Checkpoints()
    if raw is None:
        return Checkpoints(DEFAULT_CHECKPOINTS)
    items = [raw] if isinstance(raw, str) or not isinstance(raw, Iterable) else list(raw)
    if not 0 < len(items) <= MAX_CHECKPOINTS:
        raise InputError(
            f"there are {len(items):,} checkpoints: give from 1 up to the limit of {MAX_CHECKPOINTS:,}"
        )
    are_numbers = [isinstance(item, numbers.Real) for item in items]
    if all(are_numbers):
        return Checkpoints(fractions=tuple(sorted({checked_number(item, "a checkpoint") for item in items})))
    if any(are_numbers):
        raise InputError(
            f"the checkpoints are {shown(items)}: give fractions from 0 to 1, or dates, not both"
        )
    return Checkpoints(dates=tuple(sorted({parse_time(item, "a checkpoint") for item in items})))


def forecast_clock(question: ArchivedQuestion) -> Ints:
    """Each forecast's moment."""
    return np.arange(1, len(question.values) + 1) if question.times is None else question.times


def withdrawal_clock(question: ArchivedQuestion) -> list[Any]:
    return [w.position if question.times is None else w.event.time for w in question._withdrawals]


def _opening(question: ArchivedQuestion, clock: Ints) -> int:
    known = question.times is not None and question.open_time is not None and question.open_time <= clock[-1]
    return question.open_time if known else clock.item(0)  # type: ignore[return-value]


def _at_ratios(question: ArchivedQuestion, clock: Ints, ratios: list[tuple[int, int]]) -> Ints:
    start = _opening(question, clock)
    life = clock.item(-1) - start
    return np.array([start + life * above // below for above, below in ratios])


def _is_open(question: ArchivedQuestion, dates: Ints) -> Any:
    """After the close, or the last forecast if that is all we know, the outcome may be plain to everyone."""
    if question.times is None:
        raise InputError(f"question {shown(question.id)} has no times: give the checkpoints as fractions")
    return dates <= (question.times[-1] if question.close_time is None else question.close_time)


def _every_moment(question: ArchivedQuestion, clock: Ints) -> Stops:
    """An estimate stands from one forecast, withdrawal or expiry to the next."""
    start, end = _opening(question, clock), clock.item(-1)
    changes = [clock, np.array([start, *withdrawal_clock(question)])]
    scheduled_end = None
    if question.times is None:
        end += 1
    else:
        end = end if question.close_time is None else question.close_time
        scheduled_end = question.scheduled_close_time
        if question.end_times is not None:
            changes.append(question.end_times[question.end_times != NO_TIME])
    moments = np.unique(np.concatenate(changes))
    moments = moments[(moments >= max(start, clock[0])) & (moments < end)]
    # The differences are exact as unsigned numbers, even across centuries.
    durations = np.diff(moments, append=end).view(np.uint64).astype(np.float64)
    remaining = (end - moments).view(np.uint64) - durations / 2
    scheduled = float((end if scheduled_end is None else max(end, scheduled_end)) - start)
    counts, fractions = clock.searchsorted(moments, side="right"), np.full(len(moments), np.nan)
    return Stops(moments, counts, fractions, durations, durations * remaining, scheduled)
