"""Metaculus's community prediction: each forecaster's standing forecast, with more weight on newer ones."""

from array import array
from math import sqrt

import numpy as np

from kairosis_stream.core.centres import select_median
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.fixed_point import NAT, mass
from kairosis_stream.core.jit import kernel
from kairosis_stream.events.times import EARLIEST, LATEST
from kairosis_stream.events.types import Forecast, Withdrawal
from kairosis_stream.methods.base import Method


class Standing:
    """When each forecast stops standing: at its expiry, or once its forecaster replaces or withdraws it."""

    __slots__ = ("_ends", "_latest")

    def __init__(self) -> None:
        self._ends = array("q")
        self._latest: dict[str, int] = {}

    def update(self, forecast: Forecast) -> None:
        if forecast.forecaster_id is not None:
            self.withdraw(forecast.forecaster_id)
            self._latest[forecast.forecaster_id] = len(self._ends)
        self._ends.append(LATEST if forecast.end_time is None else forecast.end_time)

    def withdraw(self, forecaster_id: str) -> None:
        if forecaster_id in self._latest:
            self._ends[self._latest[forecaster_id]] = EARLIEST

    def places(self, now: int | None) -> Ints:
        """The indices of the forecasts that stand at `now`, oldest first."""
        return _places(np.frombuffer(self._ends, np.int64), EARLIEST if now is None else min(now, LATEST - 1))


class Community(Method):
    __slots__ = ("_standing", "_values")

    def __init__(self) -> None:
        self._standing, self._values = Standing(), array("d")

    def update(self, forecast: Forecast) -> None:
        self._values.append(forecast.value)  # type: ignore[arg-type]
        self._standing.update(forecast)

    def withdraw(self, withdrawal: Withdrawal) -> None:
        self._standing.withdraw(withdrawal.forecaster_id)

    def estimate(self, now: int | None) -> float | None:
        places = self._standing.places(now)
        return _median(np.frombuffer(self._values), places) if len(places) else None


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
