"""Multiple choice. Sums over options are exact, so that their order changes no bit."""

from collections.abc import Sequence
from math import exp, fsum
from typing import Any

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.general.log_odds import CLIP, clipped_logs
from kairosis_stream.core.general.pool import Pool, column_means, column_medians

_COMMUNITY_FLOOR = 0.001
# With many options the clip is lower, so that it adds no more than this to a forecast's sum.
_MOST_ADDED = 0.01


class ChoicePool(Pool):
    def log_odds(self, rows: Floats, weights: Ints, extremize: float) -> Any:
        """The normalised geometric mean, in which the log-odds between any two options are the crowd's mean."""
        floor = min(CLIP, _MOST_ADDED / rows.shape[1])
        means = column_means(clipped_logs(rows, False, floor), weights)
        return self.result([exp(extremize * mean) for mean in means.tolist()])

    def of_medians(self, medians: Floats, rows: Floats, weights: Ints) -> Any:
        # Every median is 0 when no option has the backing of half the crowd.
        return self.result(medians.tolist()) if medians.any() else self.mean(rows, weights)

    def result(self, centres: Sequence[float]) -> tuple[float, ...]:
        total = fsum(centres)
        return tuple(centre / total for centre in centres)


def community_choice(rows: Floats, weights: Ints) -> tuple[float, ...]:
    """Metaculus's rule: every option keeps a floor, and the medians above it share the rest."""
    excesses = [
        max(median - _COMMUNITY_FLOOR, 0.0) for median in column_medians(rows, weights, True).tolist()
    ]
    total, rest = fsum(excesses), 1 - _COMMUNITY_FLOOR * len(excesses)
    return tuple(
        _COMMUNITY_FLOOR + rest * excess / total if total else 1 / len(excesses) for excess in excesses
    )
