"""CDFs on a shared grid. Every point has the same weights, so a centre of CDFs never falls either."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.general.pool import Pool


class DistributionPool(Pool):
    def log_odds(self, rows: Floats, weights: Ints, extremize: float) -> Any:
        # The C library does not promise that log and exp never fall in the last bit.
        cdf = np.maximum.accumulate(super().log_odds(rows, weights, extremize))
        # The clip must not move mass past a bound that everyone holds to be closed.
        counted = rows[weights > 0]
        cdf[counted.max(axis=0) == 0] = 0
        cdf[counted.min(axis=0) == 1] = 1
        return self.result(cdf.tolist())

    def result(self, centres: Sequence[float]) -> tuple[float, ...]:
        return tuple(centres)
