"""Every kind of question in plain NumPy and SciPy. Nothing here comes from the package."""

import math

import numpy as np
from scipy.special import expit, logit, softmax

from tests.reference import dirichlet_categorical


def quantile_edges(values, bins=5):
    return [sorted(values)[math.ceil(k * len(values) / bins) - 1] for k in range(1, bins)]


def posterior(values, weights=None, edges=(0.2, 0.4, 0.6, 0.8), p=0.1, lam=0.2, alpha=1.0):
    """For each candidate, the largest of the columns' Bayes factors against no change, times the prior."""
    length = len(values)
    weights = np.ones(length) if weights is None else np.asarray(weights)
    factors, r = [], np.arange(1, length + 1)
    for column in np.reshape(values, (length, -1)).T:
        members = np.eye(len(edges) + 1)[(np.array(edges) < column[:, None]).sum(axis=1)] * weights[:, None]
        earlier = members.cumsum(axis=0)
        change = dirichlet_categorical(earlier, lam * r) + dirichlet_categorical(earlier[-1] - earlier, alpha)
        factors.append(change - dirichlet_categorical(earlier[-1:], alpha))
    return softmax(np.max(factors, axis=0) + (length - r) * np.log(1 - p))


def median(values, weights, midpoint=False):
    """Column by column. With `midpoint`, an exact tie takes the middle."""
    values = np.asarray(values)
    if values.ndim == 2:
        return np.array([median(column, weights, midpoint) for column in values.T])
    order = values.argsort()
    cumulative = np.cumsum(np.asarray(weights)[order])
    upper = values[order[np.argmax(cumulative > cumulative[-1] / 2)]]
    return (values[order[np.argmax(cumulative >= cumulative[-1] / 2)]] + upper) / 2 if midpoint else upper


def mean_log_odds(values, weights, kind, extremize=1.0):
    if kind == "choice":
        floor = min(0.001, 0.01 / np.shape(values)[1])
        return softmax(extremize * np.average(np.log(np.clip(values, floor, 0.999)), axis=0, weights=weights))
    return expit(extremize * np.average(logit(np.clip(values, 0.001, 0.999)), axis=0, weights=weights))


def community(values, kind):
    """Of the standing forecasts, oldest first."""
    count = len(values)
    weights = np.ones(count) if count <= 2 else np.exp(np.sqrt(np.arange(1, count + 1)) - np.sqrt(count))
    if kind == "distribution":
        return np.average(values, axis=0, weights=weights)
    medians = median(values, weights, midpoint=True)
    if kind != "choice":
        return medians
    excess = np.maximum(medians, 0.001) - 0.001
    if not excess.any():
        return np.full(len(excess), 1 / len(excess))
    return 0.001 + (1 - 0.001 * len(excess)) * excess / excess.sum()


def estimate(name, kind, values, weights=None):
    """Any method with its default settings, where each forecast has a forecaster of its own."""
    values, length = np.asarray(values), len(values)
    if name == "community":
        return community(values, kind)
    weighting, _, centre = name.partition("-") if name != "mean" else ("median", "", "mean")
    if weighting == "kairosis":
        edges = quantile_edges(values) if kind == "continuous" else (0.2, 0.4, 0.6, 0.8)
        by_place = posterior(values, weights, edges).cumsum() * (
            1 if weights is None else np.asarray(weights)
        )
    elif weighting == "decay":
        by_place = np.cumsum(0.9 ** np.arange(length)[::-1])
    else:
        by_place = 1.0 * (np.arange(length) >= (4 * length // 5 if weighting == "recent" else 0))
    if centre == "logodds":
        return mean_log_odds(values, by_place, kind)
    result = median(values, by_place, midpoint=weighting in ("median", "recent"))
    if centre == "mean" or (kind == "choice" and not result.any()):
        result = np.average(values, axis=0, weights=by_place)
    return result / result.sum() if kind == "choice" else result
