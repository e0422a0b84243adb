"""The many-changes model by brute force: every segmentation, in floats, with nothing from the package."""

from itertools import combinations, pairwise
from math import exp, lgamma, log

import numpy as np


def log_segment(labels, weights, bins, alpha):
    counts = np.bincount(labels, weights, bins)
    inside = sum(lgamma(count + alpha) - lgamma(alpha) for count in counts)
    return inside + lgamma(bins * alpha) - lgamma(bins * alpha + counts.sum())


def segmentations(values, weights, p, alpha, bins):
    """The posterior probability of each tuple of changes, where a change is the number of forecasts before it."""
    labels, length = [sum(k / bins < value for k in range(1, bins)) for value in values], len(values)
    segments = {
        (a, b): log_segment(labels[a:b], weights[a:b], bins, alpha)
        for a, b in combinations(range(length + 1), 2)
    }
    logs = {
        cuts: sum(map(segments.get, pairwise((0, *cuts, length))))
        + n * log(p)
        + (length - 1 - n) * log(1 - p)
        for n in range(length)
        for cuts in combinations(range(1, length), n)
    }
    best = max(logs.values())
    total = sum(exp(value - best) for value in logs.values())
    return {cuts: exp(value - best) / total for cuts, value in logs.items()}


def start_posterior(values, weights, p, alpha, bins):
    posterior = np.zeros(len(values))
    for cuts, probability in segmentations(values, weights, p, alpha, bins).items():
        posterior[cuts[-1] if cuts else 0] += probability
    return posterior
