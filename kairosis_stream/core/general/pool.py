"""Centres of weighted forecasts, taken column by column. Each kind of forecast makes its own result of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kairosis_stream.core.centres import select_median, weighted_mean
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.general.log_odds import CLIP, clipped_logs, logistic
from kairosis_stream.core.jit import kernel

# One line of the processor's cache.
_COLUMNS_AT_ONCE = 8


class Pool:
    """For forecasts that are single numbers. `rows` has one row a forecast, and `weights` one element."""

    def median(self, rows: Floats, weights: Ints, midpoint_at_tie: bool = False) -> Any:
        return self.of_medians(column_medians(rows, weights, midpoint_at_tie), rows, weights)

    def mean(self, rows: Floats, weights: Ints) -> Any:
        return self.result(column_means(rows, weights).tolist())

    def log_odds(self, rows: Floats, weights: Ints, extremize: float) -> Any:
        """The probability whose log-odds are `extremize` times the mean log-odds."""
        means = column_means(clipped_logs(rows, True, CLIP), weights)
        return self.result([logistic(extremize * mean) for mean in means.tolist()])

    def of_medians(self, medians: Floats, rows: Floats, weights: Ints) -> Any:
        return self.result(medians.tolist())

    def result(self, centres: Sequence[float]) -> Any:
        """A valid forecast from each column's centre."""
        return centres[0]


@kernel
def column_medians(rows: Floats, weights: Ints, midpoint_at_tie: bool) -> Floats:
    medians = np.empty(rows.shape[1])
    for first in range(0, len(medians), _COLUMNS_AT_ONCE):
        columns = _columns(rows, first)
        for c in range(len(columns)):
            medians[first + c] = select_median(columns[c], weights, midpoint_at_tie)
    return medians


@kernel
def column_means(rows: Floats, weights: Ints) -> Floats:
    means = np.empty(rows.shape[1])
    for first in range(0, len(means), _COLUMNS_AT_ONCE):
        columns = _columns(rows, first)
        for c in range(len(columns)):
            means[first + c] = weighted_mean(columns[c], weights)
    return means


@kernel
def _columns(rows: Floats, first: int) -> Floats:
    columns = np.empty((min(_COLUMNS_AT_ONCE, rows.shape[1] - first), len(rows)))
    for s in range(len(rows)):
        for c in range(len(columns)):
            columns[c, s] = rows[s, first + c]
    return columns
