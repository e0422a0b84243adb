"""One question's state as a flat dict of features."""

import math

import numpy as np

from kairosis_stream.core.multi import SegmentPosterior
from kairosis_stream.core.posterior import Posterior
from kairosis_stream.events.types import Kind, Value

# The mean and standard deviation of a probability about which nothing is known.
_IGNORANCE = {"estimate": 0.5, "spread": math.sqrt(1 / 12)}


def summarise(kind: Kind, estimate: Value | None, posterior: Posterior | None) -> dict[str, float]:
    """Other kinds than binary have no neutral estimate, so theirs is left out until there is one."""
    features = dict(_IGNORANCE) if kind == "binary" else {}
    if isinstance(estimate, tuple):
        features |= {f"estimate_{i}": part for i, part in enumerate(estimate)}
    elif estimate is not None:
        features["estimate"] = estimate
    if posterior is None:
        return features | {"effective_count": 0.0, "since_change": 0.0}

    values, weights = posterior._weighted()
    shares = weights / weights.sum(dtype=np.float64)
    deviations = values - values[-1]  # Measured from a member, so that a unanimous crowd gives exactly 0.
    variances = shares @ (deviations - shares @ deviations) ** 2
    # Kairosis's first candidate is a change after the first forecast, and multi's is one before it.
    most = len(posterior) - (not isinstance(posterior, SegmentPosterior))
    return features | {
        "spread": math.sqrt(variances.sum() / variances.size),
        "effective_count": 1 / float(shares @ shares),
        "since_change": float(posterior.posterior() @ np.arange(most, most - len(posterior), -1.0)),
    }
