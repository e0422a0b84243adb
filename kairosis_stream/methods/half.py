"""The estimate of someone who knows nothing."""

from kairosis_stream.events.types import Forecast
from kairosis_stream.methods.base import Method


class Half(Method):
    __slots__ = ()

    def update(self, forecast: Forecast) -> None:
        pass

    def insert(self, position: int, forecast: Forecast) -> bool:
        return True

    def estimate(self, now: int | None) -> float:
        return 0.5
