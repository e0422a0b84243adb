"""Forecast weights, held as whole numbers of sixteenths, or shares, so that the terms can still be tabulated."""

from functools import lru_cache

import numpy as np

from kairosis_stream.core.checks import Ints
from kairosis_stream.core.fixed_point import log_rising, mass, weight_shift
from kairosis_stream.core.jit import bare_part, kernel
from kairosis_stream.core.limits import WEIGHT_STEPS

# A table of this many whole counts takes 16 MB. Past it, terms are computed, which gives the same bits.
_MAX_TABULATED = 2**17


def rising_table(pseudo_count: float, shares: int) -> Ints:
    """The table for `rising`, for counts of up to `shares`."""
    return _shared_table(pseudo_count, min(1 << (shares // WEIGHT_STEPS | 255).bit_length(), _MAX_TABULATED))


@bare_part
def rising(table: Ints, pseudo_count: float, shares: int) -> int:
    """lnΓ(a + n) − lnΓ(a), for the pseudo-count a and a count n of so many `shares`."""
    whole, rest = np.uint64(shares) // np.uint64(WEIGHT_STEPS), np.uint64(shares) % np.uint64(WEIGHT_STEPS)
    if whole < np.uint64(table.shape[1]):
        return int(table[rest, whole])
    return log_rising(pseudo_count, shares / WEIGHT_STEPS)


@kernel
def shared_weights(logs: Ints, shares: Ints) -> Ints:
    """The mass up to each forecast, times its own weight. With weights of 1, this is `integer_weights`."""
    weights = np.empty(len(logs), np.int64)
    best, total_mass, total_shares = np.iinfo(np.int64).min, 0, 0
    for r in range(len(logs)):
        best = max(best, logs[r])
        total_shares += shares[r]
    for r in range(len(logs)):
        weights[r] = mass(best - logs[r])  # Apart from the running total, so that it vectorises.
    for r in range(len(logs)):
        total_mass += weights[r]
        weights[r] = total_mass * shares[r] // WEIGHT_STEPS
    shift = weight_shift(total_mass, -(-total_shares // WEIGHT_STEPS))
    for r in range(len(logs)):
        weights[r] >>= shift
    return weights


@lru_cache(maxsize=32)
def _shared_table(pseudo_count: float, counts: int) -> Ints:
    return _tabulated(pseudo_count, counts)


@kernel
def _tabulated(pseudo_count: float, counts: int) -> Ints:
    # One row for each fraction, so that whole weights read neighbouring entries.
    table = np.empty((WEIGHT_STEPS, counts), np.int64)
    for rest in range(WEIGHT_STEPS):
        for whole in range(counts):
            table[rest, whole] = log_rising(pseudo_count, whole + rest / WEIGHT_STEPS)
    return table
