"""Kairosis as a method, for binary questions."""

from collections.abc import Sequence

from kairosis_stream.core.batch import batch_of
from kairosis_stream.core.posterior import Posterior, first_difference
from kairosis_stream.core.updater import Kairosis
from kairosis_stream.events.types import Forecast, Value
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.values import values_of


class KairosisMethod(Method):
    __slots__ = ("_full_pass_twin", "_mean", "_settings", "_updater")

    def __init__(self, settings: Settings, mean: bool) -> None:
        self._settings, self._mean = settings, mean
        self._updater = self._new_updater(settings.full_pass)
        self._full_pass_twin: Kairosis | None = None

    def update(self, forecast: Forecast) -> None:
        self._updater.update(forecast.value)  # type: ignore[arg-type]

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        self._updater.extend(values_of(forecasts))

    def trace(self, forecasts: Sequence[Forecast]) -> list[Value | None]:
        if self._mean:
            return super().trace(forecasts)
        medians: list[Value | None] = self._updater.update_many(values_of(forecasts)).tolist()
        return medians

    def insert(self, position: int, forecast: Forecast) -> bool:
        self._updater.insert(position, forecast.value)  # type: ignore[arg-type]
        self._full_pass_twin = None
        return True

    def estimate(self, now: int | None) -> float | None:
        return self._updater.mean() if self._mean else self._updater.median()

    def posterior(self) -> Posterior:
        return self._updater

    def verify(self, forecasts: Sequence[Forecast], now: int | None) -> str | None:
        values = values_of(forecasts)
        scratch = batch_of(values, self._updater._model)
        if difference := first_difference(self._updater, scratch):
            return difference
        if self._full_pass_twin is None:
            self._full_pass_twin = self._new_updater(full_pass=True)
            self._full_pass_twin.extend(values[:-1])
        for value in values[len(self._full_pass_twin) :].tolist():
            self._full_pass_twin.update(value)
        difference = first_difference(self._full_pass_twin, scratch)
        return difference and f"{difference} (the full pass)"

    def _new_updater(self, full_pass: bool) -> Kairosis:
        settings = self._settings
        return Kairosis(settings.p, settings.lam, settings.bins, settings.alpha, full_pass=full_pass)
