"""The base of the methods that look at nothing but the forecasts' values, in order."""

from array import array
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from kairosis_stream.core.checks import Floats
from kairosis_stream.events.types import Forecast
from kairosis_stream.methods.base import Method

_value = attrgetter("value")


def values_of(forecasts: Sequence[Forecast]) -> Floats:
    """The values of forecasts that are single numbers."""
    return np.fromiter(map(_value, forecasts), np.float64, len(forecasts))


class ValuesMethod(Method):
    __slots__ = ("_values",)

    def __init__(self) -> None:
        self._values = array("d")

    def update(self, forecast: Forecast) -> None:
        self._values.append(_value(forecast))

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        self._values.extend(map(_value, forecasts))

    def insert(self, position: int, forecast: Forecast) -> bool:
        self._values.insert(position, _value(forecast))
        return True
