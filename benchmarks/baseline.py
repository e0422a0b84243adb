"""Kairosis as a NumPy and SciPy user would write it: vectorised, and recomputed for each estimate."""

import numpy as np
from scipy.special import gammaln


def kairosis_median(values, p=0.1, lam=0.2, bins=5):
    length = len(values)
    labels = np.searchsorted(np.arange(1, bins) / bins, values)
    earlier = np.cumsum(labels[:, None] == np.arange(bins), axis=0)
    later = earlier[-1] - earlier
    r = np.arange(1, length + 1)
    a = lam * r
    logs = (
        gammaln(bins * a)
        - bins * gammaln(a)
        + gammaln(earlier + a[:, None]).sum(axis=1)
        - gammaln(r + bins * a)
        + gammaln(later + 1.0).sum(axis=1)
        - gammaln(length - r + bins)
        + (length - r) * np.log1p(-p)
    )
    weights = np.cumsum(np.exp(logs - logs.max()))
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return values[order[np.searchsorted(cumulative, cumulative[-1] / 2, side="right")]]


def kairosis_medians(values):
    return np.array([kairosis_median(values[:length]) for length in range(1, len(values) + 1)])
