"""One question's estimates at chosen moments, from a crowd that has seen nothing later."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.checkpoints import forecast_clock, withdrawal_clock
from kairosis_stream.backtest.entrants import Column, Entrant
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.crowd.crowd import Crowd
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Event, Forecast, Kind, Value, Withdrawal
from kairosis_stream.events.wire import checked_value
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.table import MethodChoice, create_method

# With more moments than one in this many events, an estimate after every event is the quicker way.
_DENSE = 4


def estimates_at(
    question: ArchivedQuestion, entrants: Mapping[str, Entrant], moments: Ints, settings: Settings
) -> dict[str, Floats]:
    """Each method's estimates, one row a moment, and NaN where it has none.

    `moments` are rising times or, without times, numbers of forecasts. None lies before the first forecast.
    """
    choices = {name: entrant for name, entrant in entrants.items() if not isinstance(entrant, Column)}
    rows = _through_a_crowd(question, list(choices.values()), moments, settings) if choices else []
    found = {name: [row[i] for row in rows] for i, name in enumerate(choices)}
    estimates = {}
    for name, entrant in entrants.items():
        raw = _from_column(question, entrant.name, moments) if isinstance(entrant, Column) else found[name]
        estimates[name] = _array(raw if isinstance(entrant, str) else _checked(raw, name, question), question)
    return estimates


def estimate_now(question: ArchivedQuestion, method: MethodChoice, settings: Settings) -> Value | None:
    """The estimate at the question's latest event, or at its close."""
    crowd = Crowd(method, settings)
    crowd.update_many(question.events(), estimates=False)
    return crowd[question.id].estimate() if question.id in crowd else None


class _Panel(Method):
    """Several methods as one, so that the crowd keeps one history for them all. An estimate is a tuple."""

    def __init__(self, choices: Sequence[MethodChoice], kind: Kind, settings: Settings) -> None:
        self._methods = [create_method(choice, kind, settings) for choice in choices]

    def update(self, forecast: Forecast) -> None:
        for method in self._methods:
            method.update(forecast)

    def withdraw(self, withdrawal: Withdrawal) -> None:
        for method in self._methods:
            method.withdraw(withdrawal)

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        for method in self._methods:
            method.update_many(forecasts)

    def trace(self, forecasts: Sequence[Forecast]) -> list[Any]:
        return list(zip(*(method.trace(forecasts) for method in self._methods), strict=True))

    def estimate(self, now: int | None) -> Any:
        return tuple(method.estimate(now) for method in self._methods)


def _through_a_crowd(
    question: ArchivedQuestion, choices: Sequence[MethodChoice], moments: Ints, settings: Settings
) -> list[Any]:
    if not len(moments):
        return []
    crowd = Crowd(lambda: _Panel(choices, question.kind, settings), settings)
    events, clock = _events(question)
    ends = clock.searchsorted(moments, side="right").tolist()
    dense = _DENSE * len(moments) > ends[-1]
    # Between events something may expire, so there the method is asked about the moment itself.
    pauses = (clock[np.array(ends) - 1] != moments) | (not dense)
    pauses[-1] = True
    after_each: list[Any] = []
    asked, done = {}, 0
    for i in np.flatnonzero(pauses).tolist():
        after_each += crowd.update_many(events[done : ends[i]], estimates=dense)
        panel: Any = crowd[question.id].method
        asked[i], done = panel.estimate(None if question.times is None else moments.item(i)), ends[i]
    return [asked[i] if i in asked else after_each[end - 1] for i, end in enumerate(ends)]


def _events(question: ArchivedQuestion) -> tuple[list[Event], Ints]:
    """The forecasts and withdrawals with their moments. The outcome never reaches a method."""
    clock = forecast_clock(question)
    if question._withdrawals:
        clock = np.insert(clock, [w.position for w in question._withdrawals], withdrawal_clock(question))
    return question.events()[: len(clock)], clock


def _from_column(question: ArchivedQuestion, name: str, moments: Ints) -> list[Any]:
    """The latest cell that is not blank, at each moment."""
    if name not in question.extra:
        raise InputError(f"the archive has no column {shown(name)}: read it with extra=[{shown(name)}]")
    cells = question.extra[name]
    if cells.dtype == object:
        filled = np.flatnonzero([cell is not None and not _is_nan(cell) for cell in cells])
    else:
        filled = np.flatnonzero(~np.isnan(cells).reshape(len(cells), -1).all(axis=1))
    seen = forecast_clock(question)[filled].searchsorted(moments, side="right")
    return [cells[filled[count - 1]] if count else None for count in seen.tolist()]


def _is_nan(cell: Any) -> bool:
    return isinstance(cell, float) and cell != cell


def _checked(estimates: Sequence[Any], name: str, question: ArchivedQuestion) -> list[Any]:
    try:
        checked = [None if raw is None else checked_value(raw, question.kind) for raw in estimates]
        for value in checked:
            if isinstance(value, tuple) and len(value) != question.values.shape[1]:
                raise InputError(f"it has {len(value)} numbers: give {question.values.shape[1]}")
    except InputError as error:
        raise InputError(
            f"question {shown(question.id)}: {shown(name)} has a bad estimate: {error}"
        ) from None
    return checked


def _array(estimates: Sequence[Any], question: ArchivedQuestion) -> Floats:
    shape = question.values.shape[1:]
    if shape:
        estimates = [(np.nan,) * shape[0] if estimate is None else estimate for estimate in estimates]
    return np.array(estimates, dtype=np.float64).reshape(len(estimates), *shape)
