"""The incremental pass for weighted forecasts of one or more columns, such as options.

`labels[s, c]` is the bin of forecast s in column c, and `totals[c, k]` the shares in that column's bin k.
`logs[r, c]` is the column's log for the candidate just after forecast r, but for the terms that all columns
have in common: the prior, and the later side's denominator.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kairosis_stream.core.checks import Ints
from kairosis_stream.core.fixed_point import log_evidence, to_fixed
from kairosis_stream.core.general.shares import rising
from kairosis_stream.core.jit import kernel
from kairosis_stream.core.limits import WEIGHT_STEPS

Labels = NDArray[np.int16]
# So many rows stay in the processor's cache while each column takes its turn.
_STRETCH = 64


@kernel
def tally(totals: Ints, labels: Labels, shares: Ints, sign: int) -> None:
    for s in range(len(labels)):
        for c in range(labels.shape[1]):
            totals[c, labels[s, c]] += sign * shares[s]


@kernel
def advance(
    logs: Ints, labels: Labels, shares: Ints, then: Ints, now: Ints, table: Ints, alpha: float
) -> None:
    """Move candidates, whose own forecasts are unchanged, from the totals `then` to the totals `now`."""
    # For each bin whose total changed: its column, its label, its gain, and its shares after the candidate.
    changes, count = np.empty((now.size, 4), np.int64), 0
    for c in range(now.shape[0]):
        for k in range(now.shape[1]):
            if now[c, k] != then[c, k]:
                changes[count, 0], changes[count, 1] = c, k
                changes[count, 2], changes[count, 3] = now[c, k] - then[c, k], then[c, k]
                count += 1
    for start in range(0, len(logs), _STRETCH):
        for i in range(count):
            column, label, gain, later = np.uint64(changes[i, 0]), changes[i, 1], changes[i, 2], changes[i, 3]
            for r in range(np.uint64(start), np.uint64(min(start + _STRETCH, len(logs)))):
                later -= shares[r] * (labels[r, column] == label)
                logs[r, column] += rising(table, alpha, later + gain) - rising(table, alpha, later)
            changes[i, 3] = later


@kernel
def give_birth(
    logs: Ints, labels: Labels, shares: Ints, totals: Ints, first: int, table: Ints, alpha: float, lam: float
) -> None:
    """Make the candidates from index `first` on, going back from the newest."""
    earlier, later = np.empty(totals.shape[1]), np.empty(totals.shape[1], np.int64)
    for c in range(totals.shape[0]):
        for k in range(len(later)):
            earlier[k], later[k] = totals[c, k] / WEIGHT_STEPS, 0
        later_log = 0
        for r in range(len(logs) - 1, first - 1, -1):
            logs[r, c] = log_evidence(earlier, lam * (r + 1)) + later_log
            k = labels[r, c]
            later_log += rising(table, alpha, later[k] + shares[r]) - rising(table, alpha, later[k])
            earlier[k] -= shares[r] / WEIGHT_STEPS
            later[k] += shares[r]


@kernel
def combined(
    logs: Ints, shares: Ints, totals: Ints, bin_table: Ints, sum_table: Ints, alpha: float, p: float
) -> Ints:
    """Each candidate's log-posterior, from the column in which it beats "no change" by the most."""
    columns, bins = totals.shape
    no_change = np.zeros(columns, np.int64)
    for c in range(columns):
        for k in range(bins):
            no_change[c] += rising(bin_table, alpha, totals[c, k])
    result, later, prior_step = np.empty(len(logs), np.int64), 0, math.log1p(-p)
    for r in range(len(logs) - 1, -1, -1):
        best = logs[r, 0] - no_change[0]
        for c in range(1, columns):
            best = max(best, logs[r, c] - no_change[c])
        result[r] = best + to_fixed((len(logs) - 1 - r) * prior_step) - rising(sum_table, bins * alpha, later)
        later += shares[r]
    return result
