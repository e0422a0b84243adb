"""From the standing forecasts to three signals, and from those to the estimate."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kairosis_stream.core.centres import select_median
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.jit import kernel
from kairosis_stream.events.times import DAY
from kairosis_stream.methods.adaptive.weights import cap_shares, change_weights, favour_recent

# A forecaster's turn is a run of their forecasts that nobody else's interrupts.
ROW = np.dtype(
    [
        ("value", np.float64),
        ("weight", np.float64),
        ("time", np.int64),
        ("end", np.int64),  # its expiry, or EARLIEST once it is replaced or withdrawn
        ("log_odds", np.float64),
        ("forecaster", np.int32),  # a number from 0, or −1 for none
        ("replaces", np.int32),  # the forecaster's previous row, or −1
        ("last_turn", np.int32),  # the last row of the forecaster's previous turn, or −1
        ("link", np.int32),  # an earlier row, such that none in between stands
        ("posts", np.int32),  # the forecaster's forecasts so far
        ("turns", np.int16),  # the forecaster's turns so far, up to MAX_TURNS
        ("move", np.int16),  # the sign of the change since the forecaster's previous turn
    ]
)
Rows = NDArray[Any]
# The consensus's log-odds, the net share of forecasters who last moved up, and the forecasts' staleness.
Signals = tuple[float, float, float]

_CLIP = 0.001
_MONTH = 30.0 * DAY
_WEIGHT_UNITS = 2.0**50
# Estimates are rounded to 12 places, so that a crowd that agrees on 0.3 gets 0.3 back from its log-odds.
_PLACES = 1e12


@kernel
def log_odds(value: float) -> float:
    value = min(max(value, _CLIP), 1 - _CLIP)
    return math.log(value / (1 - value))


@kernel
def calibrated(signals: Signals, coefficients: tuple[float, float, float]) -> float:
    total = coefficients[0] * signals[0] + coefficients[1] * signals[1] + coefficients[2] * signals[2]
    return float(np.rint(_PLACES / (1 + np.exp(-total))) / _PLACES)


@kernel
def signals_of(rows: Rows, places: Ints, now: int) -> Signals:
    """The signals of the rows at `places`, oldest first. They are NaN if there are none."""
    if not len(places):
        return np.nan, np.nan, np.nan
    values = np.empty(len(places))
    for i in range(len(places)):
        values[i] = rows[places[i]]["value"]
    weights = change_weights(values)
    favour_recent(weights)
    for i in range(len(places)):
        weights[i] *= rows[places[i]]["turns"]
    cap_shares(weights)
    return weighted_signals(rows, places, weights, now)


@kernel
def weighted_signals(rows: Rows, places: Ints, weights: Floats, now: int) -> Signals:
    """A forecast's own weight is the platform's judgement, so it comes after the cap on shares."""
    odds, total, moves, ages = np.empty(len(places)), 0.0, 0.0, 0.0
    for i in range(len(places)):
        row = rows[places[i]]
        odds[i] = row["log_odds"]
        weights[i] *= row["weight"]
        total += weights[i]
        moves += weights[i] * row["move"]
        ages += weights[i] * (float(now) - float(row["time"]))
    return _interquartile_mean(odds, weights, total), moves / total, math.log1p(ages / total / _MONTH)


@kernel
def _interquartile_mean(values: Floats, weights: Floats, total: float) -> float:
    """The mean of the middle half of the weight."""
    count, scale = len(values), _WEIGHT_UNITS / total
    padded, units = np.empty(count + 1), np.empty(count + 1, np.int64)
    for i in range(count):
        padded[i], units[i] = values[i], int(weights[i] * scale)
    # With half as much weight again at one end, the median is a quartile.
    units[count] = int(_WEIGHT_UNITS / 2)
    padded[count] = -np.inf
    low = select_median(padded, units, False)
    padded[count] = np.inf
    high = select_median(padded, units, False)
    clamped = 0.0
    for i in range(count):
        clamped += weights[i] * min(max(values[i], low), high)
    return min(max(2 * clamped / total - (low + high) / 2, low), high)
