"""The weights of the standing forecasts, oldest first.

The change-point model is Kairosis's with its usual settings, but for a flat prior over the place of the change:
recency weights already do the geometric prior's job. It sees one forecast a forecaster, so posting again
cannot pass for a change in the crowd.
"""

import numpy as np

from kairosis_stream.core.checks import Floats
from kairosis_stream.core.jit import kernel

# Older standing forecasts would hold about 2% of the recency weight, and leaving them out bounds the cost.
WINDOW = 128
# A forecaster's weight grows with the turns that they have taken, up to this many.
MAX_TURNS = 4
# Nobody holds more than one share in this many, which is what the interquartile mean discards on each side.
SHARES = 4

_BINS, _LAM = 5, 0.2
_EDGES = np.arange(1, _BINS) / _BINS
_COUNTS = np.arange(WINDOW)
_RECENCY = np.exp(np.sqrt(_COUNTS + 1.0))


def _rising(starts: Floats, scales: Floats) -> Floats:
    """Row i, column n holds the rising factorial of starts[i] with n factors, over scales[i]ⁿ."""
    factors = (starts[:, None] + _COUNTS) / scales[:, None]
    return np.hstack((np.ones((len(starts), 1)), factors.cumprod(axis=1)))


# In a window this short, the Dirichlet-categorical terms fit in floats, and need no logarithms.
_PSEUDO_COUNTS = _LAM * (_COUNTS + 1.0)
_EARLIER = _rising(_PSEUDO_COUNTS, _PSEUDO_COUNTS)
_EARLIER_SCALE = 1 / _rising(_BINS * _PSEUDO_COUNTS, _PSEUDO_COUNTS)[_COUNTS, _COUNTS + 1]
_LATER, _LATER_TOTAL = _rising(np.array([1.0, _BINS]), np.ones(2))
_LATER_SCALE = 1 / _LATER_TOTAL


@kernel
def change_weights(values: Floats) -> Floats:
    """For each forecast, the posterior mass of a change up to its own place. They are not normalised."""
    count = len(values)
    labels, earlier, later = (
        np.zeros(count, np.uint64),
        np.zeros(_BINS, np.uint64),
        np.zeros(_BINS, np.uint64),
    )
    for i in range(count):
        for k in range(_BINS - 1):
            labels[i] += np.uint64(_EDGES[k] < values[i])
    for i in range(count):
        later[labels[i]] += np.uint64(1)
    weights, mass = np.empty(count), 0.0
    for i in range(count):
        earlier[labels[i]] += np.uint64(1)
        later[labels[i]] -= np.uint64(1)
        before, after = _EARLIER_SCALE[i], _LATER_SCALE[count - 1 - i]
        for k in range(_BINS):
            before *= _EARLIER[i, earlier[k]]
            after *= _LATER[later[k]]
        mass += before * after
        weights[i] = mass
    return weights


@kernel
def favour_recent(weights: Floats) -> None:
    """Multiply by the community prediction's exp(√rank)."""
    for i in range(len(weights)):
        weights[i] *= _RECENCY[i]


@kernel
def cap_shares(weights: Floats) -> None:
    """Lower the largest weights until none is more than a quarter of the total. Four or fewer become equal."""
    if len(weights) <= SHARES:
        weights[:] = 1.0
        return
    ceiling, capped = weights.sum() / SHARES, 0
    while True:
        above, rest = 0, 0.0
        for weight in weights:
            above += weight > ceiling
            rest += 0.0 if weight > ceiling else weight
        if not capped < above < SHARES:
            break
        ceiling, capped = rest / (SHARES - above), above
    for i in range(len(weights)):
        weights[i] = min(weights[i], ceiling)
