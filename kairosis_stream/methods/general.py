"""Kairosis as a method for any kind of forecast, weighted or not, and the choice of its centre."""

from collections.abc import Callable, Sequence
from operator import methodcaller

import numpy as np

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.general.pool import Pool
from kairosis_stream.core.general.stream import Stream
from kairosis_stream.core.posterior import Posterior, first_difference
from kairosis_stream.events.types import Forecast, Value
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.values import shares_of

Centre = Callable[[Posterior], Value | None]
MEDIAN: Centre = methodcaller("median")
MEAN: Centre = methodcaller("mean")


def mean_log_odds(posterior: Posterior, pool: Pool, extremize: float) -> Value | None:
    values, weights = posterior._weighted()
    return pool.log_odds(values.reshape(len(values), -1), weights, extremize) if len(values) else None


def rows_of(forecasts: Sequence[Forecast]) -> Floats:
    """One row for each of one or more forecasts."""
    return np.array([forecast.value for forecast in forecasts], np.float64).reshape(len(forecasts), -1)


def centre_difference(centre: Centre, stream: Posterior, scratch: Posterior) -> str | None:
    """Like `first_difference`, which has compared the medians, for any other centre."""
    if centre is MEDIAN or centre(stream) == centre(scratch):
        return None
    return f"the estimate is {centre(stream)} streamed, {centre(scratch)} in batch"


class GeneralKairosis(Method):
    __slots__ = ("_centre", "_stream")

    def __init__(self, stream: Stream, centre: Centre) -> None:
        self._stream, self._centre = stream, centre

    def update(self, forecast: Forecast) -> None:
        self.insert(len(self._stream), forecast)

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        if forecasts:
            self._stream._insert(len(self._stream), *_unpacked(forecasts))

    def insert(self, position: int, forecast: Forecast) -> bool:
        self._stream._insert(position, *_unpacked([forecast]))
        return True

    def estimate(self, now: int | None) -> Value | None:
        return self._centre(self._stream)

    def posterior(self) -> Posterior:
        return self._stream

    def verify(self, forecasts: Sequence[Forecast], now: int | None) -> str | None:
        stream = self._stream
        if not forecasts:
            return f"the stream holds {len(stream)} forecasts, and batch 0" if len(stream) else None
        scratch = stream._from_scratch(*_unpacked(forecasts))
        return first_difference(stream, scratch) or centre_difference(self._centre, stream, scratch)


def _unpacked(forecasts: Sequence[Forecast]) -> tuple[Floats, Ints]:
    return rows_of(forecasts), shares_of(forecasts)
