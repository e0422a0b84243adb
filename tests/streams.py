"""Seeded streams of forecasts, for tests and benchmarks."""

import numpy as np


def steady(length, seed=0):
    return np.random.default_rng(seed).beta(6, 14, length)


def shifting(length, seed=0, every=500):
    """A crowd that moves to a new level at regular intervals."""
    random = np.random.default_rng(seed)
    levels = np.repeat(random.normal(0, 1.3, length // every + 1), every)[:length]
    return 1 / (1 + np.exp(-levels - random.normal(0, 0.4, length)))


def uniform(length, seed=0):
    return np.random.default_rng(seed).random(length)


def constant(length):
    return np.full(length, 0.3)


def balanced(length, jitter=0.0):
    """The worst stream for the bound, at the default settings: old and new candidates stay equally likely.

    A change explains a forecast better than the earlier side's model does, by a margin that depends on how
    concentrated the bins are. Here that margin equals the prior's cost of ln 0.9 a forecast, and the bins
    follow each other as evenly as they can, so that no candidate falls behind by chance either.
    """
    from scipy.optimize import brentq
    from scipy.special import xlogy

    def shares(top):
        return np.array([top, *[(1 - top) / 4] * 4])

    def margin(top):
        earlier = xlogy(shares(top) + 0.2, shares(top) + 0.2).sum() - np.log(0.2) - 2 * np.log(2)
        return xlogy(shares(top), shares(top)).sum() - earlier + np.log(0.9)

    phase = np.arange(length) * (5**0.5 - 1) / 2 % 1
    labels = shares(brentq(margin, 0.21, 0.99, xtol=1e-14)).cumsum().searchsorted(phase)
    return ((labels + 0.5) / 5).round(2) + jitter * (uniform(length) - 0.5)
