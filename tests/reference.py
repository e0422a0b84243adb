"""Kairosis in plain SciPy, straight from its formulas. This file imports nothing from the package."""

import numpy as np
from scipy.special import gammaln, logsumexp


def bin_of(value, bins):
    edges = [k / bins for k in range(1, bins)] if isinstance(bins, int) else bins
    return sum(edge < value for edge in edges)


def dirichlet_categorical(counts, a):
    """One value for each row of counts."""
    bins, a = counts.shape[1], np.broadcast_to(a, len(counts))
    return (
        gammaln(bins * a)
        - bins * gammaln(a)
        + gammaln(counts + a[:, None]).sum(axis=1)
        - gammaln(counts.sum(axis=1) + bins * a)
    )


def log_posterior(values, p=0.1, lam=0.2, bins=5, alpha=1.0):
    members = np.zeros((len(values), bins if isinstance(bins, int) else len(bins) + 1))
    for row, value in zip(members, values, strict=True):
        row[bin_of(value, bins)] = 1
    earlier, r = members.cumsum(axis=0), np.arange(1, len(values) + 1)
    logs = (
        dirichlet_categorical(earlier, lam * r)
        + dirichlet_categorical(earlier[-1] - earlier, alpha)
        + (len(values) - r) * np.log1p(-p)
    )
    return logs - logsumexp(logs)


def weights(values, **settings):
    return np.exp(log_posterior(values, **settings)).cumsum()


def quantile(values, weights, level=0.5):
    order = np.argsort(values)
    cumulative = np.cumsum(np.asarray(weights)[order])
    return np.asarray(values)[order][np.argmax(cumulative > level * cumulative[-1])]


def is_median(estimate, values, weights, slack=1e-7):
    """Rounding may settle a near tie either way."""
    return quantile(values, weights, 0.5 - slack) <= estimate <= quantile(values, weights, 0.5 + slack)
