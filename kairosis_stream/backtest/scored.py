"""One question's estimates, and their scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kairosis_stream.archives.columns import Bools
from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.checkpoints import Stops
from kairosis_stream.backtest.scores import BASELINE, LOSSES, baseline_score
from kairosis_stream.core.checks import Floats


@dataclass(slots=True)
class ScoredQuestion:
    """Arrays have a row for each of `names`, and then a column for each stop.

    `means` and `early_means` average each score over the stops that are `shared`: those where every method has
    an estimate, so that all are scored on the same ones.
    """

    question: ArchivedQuestion
    stops: Stops
    names: tuple[str, ...]
    estimates: Floats
    shared: Bools
    losses: dict[str, Floats]
    means: dict[str, Floats] = field(default_factory=dict)
    early_means: dict[str, Floats] = field(default_factory=dict)

    def silent(self) -> list[str]:
        """The methods that lack an estimate at some stop."""
        return [name for name, rows in zip(self.names, self.estimates, strict=True) if np.isnan(rows).any()]


def score_question(question: ArchivedQuestion, stops: Stops, estimates: dict[str, Floats]) -> ScoredQuestion:
    """For a resolved question. It has no means if no stop is shared."""
    outcome: Any = question.outcome
    stacked = np.array(list(estimates.values()))
    losses = {score: rule(stacked, outcome) for score, rule in LOSSES[question.kind].items()}
    shared: Any = ~np.isnan(next(iter(losses.values()))).any(axis=0)
    scored = ScoredQuestion(question, stops, tuple(estimates), stacked, shared, losses)
    if not shared.any():
        return scored
    for score, table in losses.items():
        scored.means[score] = _average(table[:, shared], stops.weights[shared])
        scored.early_means[score] = _average(table[:, shared], stops.early_weights[shared])
    if "log" in losses and stops.scheduled > 0:
        points = baseline_score(losses["log"], stacked.shape[2] if stacked.ndim > 2 else 2)
        scored.means[BASELINE] = np.nansum(points * stops.weights, axis=1) / stops.scheduled
    return scored


def _average(table: Floats, weights: Floats) -> Floats:
    # A running sum has one order of addition, so a method's score does not depend on what it is compared with.
    averages: Floats = (table * weights).cumsum(axis=1)[:, -1] / weights.sum()
    return averages
