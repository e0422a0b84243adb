"""The comparison methods, for forecasts that are several numbers: options, or the points of a CDF."""

from collections.abc import Callable, Sequence

import numpy as np

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.general.rows import Rows, check_size
from kairosis_stream.events.types import Forecast, Value, Withdrawal
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.community import Standing, rank_weights
from kairosis_stream.methods.equal import recent_start
from kairosis_stream.methods.general import rows_of

# From a number of forecasts to the weights of the latest. Any that are left out have no weight.
Weighting = Callable[[int], Ints]
RowCentre = Callable[[Floats, Ints], Value]


def equal_weights(length: int) -> Ints:
    return np.ones(length, np.int64)


def recent_weights(length: int) -> Ints:
    return equal_weights(length - recent_start(length))


class VectorsByPlace(Method):
    """A forecast's weight depends on its place in the order alone."""

    __slots__ = ("_centre", "_rows", "_weighting")

    def __init__(self, weighting: Weighting, centre: RowCentre) -> None:
        self._weighting, self._centre, self._rows = weighting, centre, Rows(np.float64)

    def update(self, forecast: Forecast) -> None:
        _store(self._rows, len(self._rows.array), [forecast])

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        _store(self._rows, len(self._rows.array), forecasts)

    def insert(self, position: int, forecast: Forecast) -> bool:
        _store(self._rows, position, [forecast])
        return True

    def estimate(self, now: int | None) -> Value | None:
        rows = self._rows.array
        if not len(rows):
            return None
        weights = self._weighting(len(rows))
        return self._centre(rows[len(rows) - len(weights) :], weights)


class VectorCommunity(Method):
    __slots__ = ("_centre", "_rows", "_standing")

    def __init__(self, centre: RowCentre) -> None:
        self._centre, self._rows, self._standing = centre, Rows(np.float64), Standing()

    def update(self, forecast: Forecast) -> None:
        self.update_many([forecast])

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        _store(self._rows, len(self._rows.array), forecasts)
        for forecast in forecasts:
            self._standing.update(forecast)

    def withdraw(self, withdrawal: Withdrawal) -> None:
        self._standing.withdraw(withdrawal.forecaster_id)

    def estimate(self, now: int | None) -> Value | None:
        places = self._standing.places(now)
        return self._centre(self._rows.array[places], rank_weights(len(places))) if len(places) else None


class Flat(Method):
    """The estimate of someone who knows nothing: equal options, or a CDF that is a straight line."""

    __slots__ = ("_cumulative", "_width")

    def __init__(self, cumulative: bool) -> None:
        self._cumulative, self._width = cumulative, 0

    def update(self, forecast: Forecast) -> None:
        self._width = np.size(forecast.value)

    def insert(self, position: int, forecast: Forecast) -> bool:
        self.update(forecast)
        return True

    def estimate(self, now: int | None) -> Value | None:
        width = self._width
        return tuple(i / (width - 1) if self._cumulative else 1 / width for i in range(width)) or None


def _store(rows: Rows, position: int, forecasts: Sequence[Forecast]) -> None:
    if forecasts:
        check_size(len(rows.array) + len(forecasts), np.size(forecasts[0].value))
        rows.insert(position, rows_of(forecasts))
