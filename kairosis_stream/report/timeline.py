"""Which of a question's forecasts are drawn, and what Kairosis made of them along the way."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.checkpoints import forecast_clock
from kairosis_stream.core.checks import Ints, checked_integer
from kairosis_stream.core.posterior import Posterior
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.times import format_time, parse_time
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.table import create_method
from kairosis_stream.report.series import LEAD

# More dots than this only blacken a chart.
MOST_DRAWN = 2000
_COLUMNS = ("values", "times", "forecaster_ids", "ids", "end_times", "weights")


class Timeline(NamedTuple):
    """`drawn` indexes the forecasts. `stops` indexes `drawn`: those that are the last of their time.

    The lines and the posterior are computed at the stops, from all forecasts. `moments` are the stops' times
    or, without times, their numbers of forecasts.
    """

    drawn: Ints
    stops: Ints
    moments: Ints

    @property
    def counts(self) -> Ints:
        """The number of forecasts at each stop."""
        return self.drawn[self.stops] + 1


def timeline_of(question: ArchivedQuestion, most: int = MOST_DRAWN) -> Timeline:
    """At most `most` evenly spaced forecasts, and the last forecast of each one's time."""
    clock = forecast_clock(question)
    spaced = np.linspace(0, len(clock) - 1, min(most, len(clock))).round().astype(np.int64)
    last_of_time = np.unique(clock.searchsorted(clock[spaced], side="right") - 1)
    drawn = np.union1d(spaced, last_of_time)
    return Timeline(drawn, drawn.searchsorted(last_of_time), clock[last_of_time])


def posteriors(question: ArchivedQuestion, counts: Iterable[int], settings: Settings) -> Iterator[Posterior]:
    """The posterior after each of the rising `counts` of forecasts. Read each before asking for the next."""
    method, forecasts, done = create_method(LEAD, question.kind, settings), question.forecasts(), 0
    for count in counts:
        if count == done + 1:
            method.update(forecasts[done])  # Far quicker than a list of one.
        else:
            method.update_many(forecasts[done:count])
        done = count
        yield method.posterior()  # type: ignore[misc]


def as_at(question: ArchivedQuestion, at: Any) -> ArchivedQuestion:
    """The question with only the forecasts made by a time, or with only its first `at`. None keeps them all."""
    if not isinstance(question, ArchivedQuestion):
        raise InputError(f'the question is {shown(question)}: give one of an archive, such as archive["q1"]')
    if not len(question.values):
        raise InputError(f"question {shown(question.id)} has no forecasts: give one that has")
    if at is None:
        return question
    count = _count_at(question, at)
    return replace(
        question,
        **{name: column[:count] for name in _COLUMNS if (column := getattr(question, name)) is not None},
        extra={name: column[:count] for name, column in question.extra.items()},
        _withdrawals=tuple(placed for placed in question._withdrawals if placed.position <= count),
    )


def _count_at(question: ArchivedQuestion, at: Any) -> int:
    if isinstance(at, numbers.Real):
        return checked_integer(at, "at, a number of forecasts,", 1, len(question.values))
    if question.times is None:
        raise InputError(f"at is {shown(at)}, but the question has no times: give a number of forecasts")
    count = int(question.times.searchsorted(parse_time(at, "at"), side="right"))
    if not count:
        first = format_time(question.times.item(0))
        raise InputError(f"at is {shown(at)}, before the first forecast: give a time from {first} on")
    return count
