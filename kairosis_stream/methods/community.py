"""Metaculus's community prediction: each forecaster's standing forecast, with more weight on newer ones."""

from array import array
from collections.abc import Sequence
from math import isnan, sqrt

import numpy as np

from kairosis_stream.core.centres import median_near, select_median
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.fixed_point import NAT, mass
from kairosis_stream.core.jit import kernel
from kairosis_stream.events.times import EARLIEST, LATEST, moment_of
from kairosis_stream.events.types import Forecast, Value, Withdrawal
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.values import is_long_run, values_of


class Standing:
    """When each forecast stops standing: at its expiry, or once its forecaster replaces or withdraws it."""

    __slots__ = ("_ends", "_latest")

    def __init__(self) -> None:
        self._ends = array("q")
        self._latest: dict[str, int] = {}

    def update(self, forecast: Forecast) -> int:
        """Take a forecast, and return the index of the one that it replaces, or −1."""
        replaced = -1
        if forecast.forecaster_id is not None:
            replaced = self._latest.get(forecast.forecaster_id, -1)
            self._latest[forecast.forecaster_id] = len(self._ends)
        if replaced >= 0:
            self._ends[replaced] = EARLIEST
        self._ends.append(_end(forecast))
        return replaced

    def withdraw(self, forecaster_id: str) -> None:
        if forecaster_id in self._latest:
            self._ends[self._latest[forecaster_id]] = EARLIEST

    def places(self, now: int | None) -> Ints:
        """The indices of the forecasts that stand at `now`, oldest first."""
        return _places(np.frombuffer(self._ends, np.int64), moment_of(now))


class Community(Method):
    __slots__ = ("_standing", "_values")

    def __init__(self) -> None:
        self._standing, self._values = Standing(), array("d")

    def update(self, forecast: Forecast) -> None:
        self._values.append(forecast.value)  # type: ignore[arg-type]
        self._standing.update(forecast)

    def trace(self, forecasts: Sequence[Forecast]) -> list[Value | None]:
        if not is_long_run(len(forecasts), len(self._values)):
            return super().trace(forecasts)
        ends = np.array([*self._standing._ends, *map(_end, forecasts)])
        replaced = np.array([self._standing.update(forecast) for forecast in forecasts])
        self._values.frombytes(values_of(forecasts).tobytes())
        moments = np.array([moment_of(forecast.time) for forecast in forecasts])
        medians = _medians(np.frombuffer(self._values), ends, replaced, moments).tolist()
        return [None if isnan(median) else median for median in medians]

    def withdraw(self, withdrawal: Withdrawal) -> None:
        self._standing.withdraw(withdrawal.forecaster_id)

    def estimate(self, now: int | None) -> float | None:
        places = self._standing.places(now)
        return _median(np.frombuffer(self._values), places) if len(places) else None


def _end(forecast: Forecast) -> int:
    return LATEST if forecast.end_time is None else forecast.end_time


@kernel
def rank_weights(count: int) -> Ints:
    """exp(√i − √N) for the ranks i = 1..N, or equal weights when N ≤ 2."""
    weights = np.ones(count, np.int64)
    if count > 2:
        for i in range(count):
            weights[i] = mass(int((sqrt(count) - sqrt(i + 1)) * NAT))
    return weights


@kernel
def _places(ends: Ints, now: int) -> Ints:
    places, count = np.empty(len(ends), np.int64), 0
    for i in range(len(ends)):
        places[count] = i
        count += now < ends[i]
    return places[:count]


@kernel
def _median(values: Floats, places: Ints) -> float:
    return select_median(values[places], rank_weights(len(places)), True)


@kernel
def _medians(values: Floats, ends: Ints, replaced: Ints, moments: Ints) -> Floats:
    """The median after each of the latest forecasts, or NaN where none stands."""
    medians, median = np.full(len(moments), np.nan), 0.0
    for i in range(len(moments)):
        if replaced[i] >= 0:
            ends[replaced[i]] = EARLIEST
        places = _places(ends[: len(ends) - len(moments) + i + 1], moments[i])
        if len(places):
            medians[i] = median = median_near(values[places], rank_weights(len(places)), True, median)
    return medians
