"""Kairosis's weights with the geometric prior in place of the posterior."""

from math import log1p

import numpy as np

from kairosis_stream.core.centres import select_median, weighted_mean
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
        return _centre(np.frombuffer(self._values), self._p, self._mean) if self._values else None


@kernel
def decay_weights(length: int, p: float) -> Ints:
    """The weights of the latest of `length` forecasts. Any that are left out have no weight."""
    step = log1p(-p)
    logs = np.empty(int(min(length, 1 + MASS_BITS * BIT / NAT / -step)), np.int64)
    for i in range(len(logs)):
        logs[i] = to_fixed((len(logs) - 1 - i) * step)
    return integer_weights(logs)


@kernel
def _centre(values: Floats, p: float, mean: bool) -> float:
    weights = decay_weights(len(values), p)
    latest = values[len(values) - len(weights) :]
    return weighted_mean(latest, weights) if mean else select_median(latest, weights, False)
