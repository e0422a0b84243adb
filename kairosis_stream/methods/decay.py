"""Kairosis's weights with the geometric prior in place of the posterior."""

from math import log1p
from typing import Any

import numpy as np

from kairosis_stream.core.centres import median_near, weighted_mean
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.fixed_point import BIT, MASS_BITS, NAT, integer_weights, to_fixed
from kairosis_stream.core.jit import kernel
from kairosis_stream.methods.values import ValuesMethod


class Decay(ValuesMethod):
    __slots__ = ("_mean", "_p")

    def __init__(self, p: float, mean: bool) -> None:
        super().__init__()
        self._p, self._mean = p, mean

    def estimate(self, now: int | None) -> float | None:
        if not self._values:
            return None
        return float(_centres(np.frombuffer(self._values), len(self._values) - 1, self._p, self._mean)[0])

    def _estimates_after(self, values: Floats, done: int) -> list[Any]:
        return list(_centres(values, done, self._p, self._mean).tolist())


@kernel
def decay_weights(length: int, p: float) -> Ints:
    """The weights of the latest of `length` forecasts. Any that are left out have no weight."""
    step = log1p(-p)
    logs = np.empty(int(min(length, 1 + MASS_BITS * BIT / NAT / -step)), np.int64)
    for i in range(len(logs)):
        logs[i] = to_fixed((len(logs) - 1 - i) * step)
    return integer_weights(logs)


@kernel
def _centres(values: Floats, done: int, p: float, mean: bool) -> Floats:
    centres, weights, centre = np.empty(len(values) - done), np.empty(0, np.int64), 0.0
    for length in range(done + 1, len(values) + 1):
        # Once the oldest forecasts have no weight, the weights stay as they are.
        if len(weights) == 0 or len(weights) == length - 1:
            weights = decay_weights(length, p)
        latest = values[length - len(weights) : length]
        centre = weighted_mean(latest, weights) if mean else median_near(latest, weights, False, centre)
        centres[length - done - 1] = centre
    return centres
