"""Calibration: how often things happened, against how likely a method said they were."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kairosis_stream.core.checks import Floats
from kairosis_stream.core.model import checked_edges
from kairosis_stream.events.types import Kind

# With fewer questions, ten bins would hold too few to say anything.
_TEN_BINS_FROM = 200
_LEVELS = np.arange(1, 10) / 10

# The two axes' labels. A point forecast states no probability, so continuous questions have no curve.
AXES: dict[Kind, tuple[str, str]] = {
    "binary": ("Estimated probability", "Share that came true"),
    "choice": ("Estimated probability of an option", "Share that came true"),
    "distribution": ("Quantile of the estimate", "Share of outcomes below it"),
}


class Point(NamedTuple):
    stated: float
    observed: float
    estimates: int


def calibration_curves(estimates: pd.DataFrame, kind: Kind) -> dict[str, list[Point]]:
    """From `BacktestResult.estimates()`. Every question counts equally, as it does in the scores."""
    own = estimates[estimates["kind"] == kind]
    bins = 10 if own["question_id"].nunique() >= _TEN_BINS_FROM else 5
    return {
        str(method): _coverage(rows) if kind == "distribution" else _binned(*_events(rows, kind), bins)
        for method, rows in own.groupby("method", sort=False)
    }


def _events(rows: pd.DataFrame, kind: Kind) -> tuple[Floats, Floats, Floats]:
    """Each stated probability, whether it came true, and its weight. An option is an event of its own."""
    outcomes, shares = rows["outcome"].to_numpy(float), rows["share"].to_numpy(float)
    if kind == "binary":
        return rows["estimate"].to_numpy(float), outcomes, shares
    widths = rows["estimate"].map(len).to_numpy(np.int64)
    options = np.concatenate([np.arange(width) for width in widths])
    came_true = (options == outcomes.repeat(widths)).astype(float)
    return np.concatenate(rows["estimate"].tolist()), came_true, shares.repeat(widths)


def _binned(stated: Floats, came_true: Floats, shares: Floats, bins: int) -> list[Point]:
    labels = np.array(checked_edges(bins)).searchsorted(stated)
    groups = (labels == label for label in np.unique(labels))
    return [
        Point(_mean(stated[group], shares[group]), _mean(came_true[group], shares[group]), int(group.sum()))
        for group in groups
    ]


def _coverage(rows: pd.DataFrame) -> list[Point]:
    low, high = np.array(list(map(_outcome_levels, rows["estimate"], rows["outcome"]))).T
    shares, spread = rows["share"].to_numpy(float), np.maximum(high - low, 1e-300)
    return [
        Point(level, _mean(((level - low) / spread).clip(0, 1), shares), len(rows))
        for level in _LEVELS.tolist()
    ]


def _outcome_levels(cdf: Any, outcome: float) -> tuple[float, float]:
    """The CDF at the outcome. Beyond the range it is unknown, and taken to be anywhere in that tail."""
    if outcome < 0:
        return 0, cdf[0]
    if outcome > 1:
        return cdf[-1], 1
    level = float(np.interp(outcome, np.linspace(0, 1, len(cdf)), cdf))
    return level, level


def _mean(values: Floats, weights: Floats) -> float:
    return float(np.average(values, weights=weights))
