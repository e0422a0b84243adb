"""`adaptive` as a method, for binary questions."""

from collections.abc import Sequence
from math import isnan

import numpy as np

from kairosis_stream.core.checks import Floats
from kairosis_stream.core.model import capacity_for
from kairosis_stream.events.times import EARLIEST, LATEST, moment_of
from kairosis_stream.events.types import Forecast, Value, Withdrawal
from kairosis_stream.methods.adaptive.calibration import Calibration
from kairosis_stream.methods.adaptive.scratch import signals_from_scratch
from kairosis_stream.methods.adaptive.signals import ROW, Signals, calibrated
from kairosis_stream.methods.adaptive.standing import append_many, estimate_at, place, signals_at
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.values import values_of

# Between calls of this size, Ctrl-C is noticed.
_CHUNK = 2**12
_VERIFIED = ("log-odds signal", "revision signal", "staleness signal", "estimate")


class Adaptive(Method):
    """The estimate follows from one question's events and a fixed calibration. No other setting acts on it."""

    __slots__ = ("_coefficients", "_latest", "_length", "_numbers", "_rows", "_withdrawn", "_withdrawn_at")

    def __init__(self, settings: Settings) -> None:
        self._coefficients = (settings.calibration or Calibration())._coefficients()
        self._rows, self._latest, self._length = np.empty(0, ROW), np.empty(0, np.int64), 0
        self._numbers: dict[str | None, int] = {None: -1}
        # Each forecaster's last withdrawal: how many of their forecasts came before it, and its time.
        self._withdrawn: dict[str, int] = {}
        self._withdrawn_at: dict[str, int] = {}

    def update(self, forecast: Forecast) -> None:
        self._place(self._length, forecast)

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        if len(forecasts) == 1:
            self._place(self._length, forecasts[0])
        else:
            self._append(forecasts, tracing=False)

    def trace(self, forecasts: Sequence[Forecast]) -> list[Value | None]:
        estimates: list[Value | None] = []
        for start in range(0, len(forecasts), _CHUNK):
            chunk = self._append(forecasts[start : start + _CHUNK], tracing=True).tolist()
            estimates += [None if isnan(estimate) else estimate for estimate in chunk]
        return estimates

    def insert(self, position: int, forecast: Forecast) -> bool:
        self._place(position, forecast)
        name = forecast.forecaster_id
        if name is not None and moment_of(forecast.time) < self._withdrawn_at.get(name, EARLIEST):
            self._rows[position]["end"] = EARLIEST
            self._withdrawn[name] += 1
        return True

    def withdraw(self, withdrawal: Withdrawal) -> None:
        """A late withdrawal is void if its forecaster has forecast or withdrawn since."""
        name, time, posts = withdrawal.forecaster_id, moment_of(withdrawal.time), 0
        if time < self._withdrawn_at.get(name, EARLIEST):
            return
        if name in self._numbers:
            row = self._rows[self._latest[self._numbers[name]]]
            if time < moment_of(int(row["time"])):
                return
            row["end"], posts = EARLIEST, int(row["posts"])
        self._withdrawn[name], self._withdrawn_at[name] = posts, time

    def insert_withdrawal(self, withdrawal: Withdrawal) -> bool:
        self.withdraw(withdrawal)
        return True

    def estimate(self, now: int | None) -> float | None:
        estimate = estimate_at(self._rows, self._length, moment_of(now), self._coefficients)
        return None if isnan(estimate) else estimate

    def signals(self, now: int | None) -> Signals:
        """What the calibration multiplies: NaN where no forecast stands."""
        return signals_at(self._rows, self._length, moment_of(now))

    def verify(self, forecasts: Sequence[Forecast], now: int | None) -> str | None:
        signals = signals_from_scratch(forecasts, self._withdrawn, moment_of(now))
        scratch = (*signals, calibrated(signals, self._coefficients))
        streamed = (
            *self.signals(now),
            estimate_at(self._rows, self._length, moment_of(now), self._coefficients),
        )
        for name, ours, theirs in zip(_VERIFIED, streamed, scratch, strict=True):
            if ours != theirs and not (isnan(ours) and isnan(theirs)):
                return f"the {name} is {ours} streamed, {theirs} in batch"
        return None

    def _place(self, position: int, forecast: Forecast) -> None:
        if self._length == len(self._rows):
            self._reserve(1)
        place(
            self._rows,
            self._latest,
            self._length,
            position,
            forecast.value,  # type: ignore[arg-type]
            forecast.weight,
            EARLIEST if forecast.time is None else forecast.time,
            LATEST if forecast.end_time is None else forecast.end_time,
            self._numbers.setdefault(forecast.forecaster_id, len(self._numbers) - 1),
        )
        self._length += 1

    def _append(self, forecasts: Sequence[Forecast], tracing: bool) -> Floats:
        self._reserve(len(forecasts))
        numbers, length = self._numbers, self._length
        columns = (
            values_of(forecasts),
            np.array([f.weight for f in forecasts], np.float64),
            np.array([EARLIEST if f.time is None else f.time for f in forecasts], np.int64),
            np.array([LATEST if f.end_time is None else f.end_time for f in forecasts], np.int64),
            np.array([numbers.setdefault(f.forecaster_id, len(numbers) - 1) for f in forecasts], np.int64),
        )
        self._length += len(forecasts)
        return append_many(self._rows, self._latest, length, columns, self._coefficients, tracing)

    def _reserve(self, more: int) -> None:
        if self._length + more > len(self._rows):
            capacity = capacity_for(self._length + more)
            rows, latest = np.zeros(capacity, ROW), np.full(capacity, -1, np.int64)
            rows[: self._length], latest[: self._length] = (
                self._rows[: self._length],
                self._latest[: self._length],
            )
            self._rows, self._latest = rows, latest
