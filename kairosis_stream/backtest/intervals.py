"""Means over questions, with Student's 95% interval."""

from functools import cache
from math import atan, cos, nan, pi, sin, sqrt
from typing import NamedTuple

import numpy as np

from kairosis_stream.core.checks import Floats

LEVEL = 0.95
# Beyond this, the factor changes only in its fifth digit.
_MANY_DEGREES = 10_000


class Interval(NamedTuple):
    """The bounds and the standard error are NaN for fewer than two questions."""

    mean: float
    low: float
    high: float
    error: float


# A skill can overflow, where the reference is all but perfect. It then shows as infinite, or as missing.
@np.errstate(over="ignore", invalid="ignore")
def mean_interval(samples: Floats) -> Interval:
    """
    >>> [round(part, 3) for part in mean_interval(np.array([1.0, 2.0, 3.0]))]
    [2.0, -0.484, 4.484, 0.577]
    """
    if len(samples) < 2:
        return Interval(float(samples[0]) if len(samples) else nan, nan, nan, nan)
    # Scaled, since the squares of squared errors can overflow.
    scale = float(np.abs(samples).max()) or 1.0
    mean, error = float(samples.mean()), float((samples / scale).std(ddof=1)) * scale / sqrt(len(samples))
    margin = error * student_factor(min(len(samples) - 1, _MANY_DEGREES))
    return Interval(mean, mean - margin, mean + margin, error)


@np.errstate(over="ignore")
def skills(losses: Floats, reference: Floats) -> Floats:
    """1 − loss / the reference's loss, for the questions where the reference's loss is not zero."""
    kept = reference > 0
    return 1 - losses[kept] / reference[kept]


@cache
def student_factor(degrees: int) -> float:
    """The t that holds `LEVEL` of Student's distribution between −t and t. SciPy is too large to need for this."""
    low, high = 0.0, 16.0
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if _central_mass(middle, degrees) < LEVEL else (low, middle)
    return high


def _central_mass(t: float, degrees: int) -> float:
    """The finite series for a whole number of degrees of freedom."""
    angle, odd = atan(t / sqrt(degrees)), degrees % 2
    k = np.arange(2 + odd, degrees - 1, 2)
    series = 1 + float(np.cumprod((k - 1) / k * cos(angle) ** 2).sum())
    if not odd:
        return sin(angle) * series
    return 2 / pi * (angle + (sin(angle) * cos(angle) * series if degrees > 1 else 0))
