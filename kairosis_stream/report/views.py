"""A chart has one number a forecast. A view says which, for each kind of question."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.core.changes import Change
from kairosis_stream.core.checks import Floats
from kairosis_stream.crowd.changes import find_changes

_QUANTILES = {"Median": 0.5, "10th percentile": 0.1, "90th percentile": 0.9}
# A value further from the middle 90% than this many times its width would flatten the chart.
_FENCE = 3


@dataclass(frozen=True)
class View:
    """`read` gives one number for each forecast or estimate. `outcome` is on the same scale."""

    label: str
    read: Callable[[Floats], Floats]
    outcome: float | None
    limits: tuple[float, float] = (0, 1)

    def count_beyond(self, values: Floats) -> int:
        """How many forecasts lie outside the limits."""
        numbers = self.read(values)
        return int(((numbers < self.limits[0]) | (numbers > self.limits[1])).sum())

    def changes(self, question: ArchivedQuestion) -> list[Change]:
        if question.values.ndim == 1:
            return find_changes(question)
        values = self.read(question.values).clip(0, 1)
        kind = "binary" if question.kind == "choice" else "continuous"
        return find_changes(replace(question, kind=kind, values=values))  # type: ignore[arg-type]


def views_of(question: ArchivedQuestion) -> list[View]:
    """For a question that has forecasts. The most telling view comes first."""
    outcome = question.outcome
    if question.kind == "binary":
        return [View("Probability", np.asarray, outcome)]
    if question.kind == "continuous":
        return [View("Value", np.asarray, outcome, _limits(question.values, outcome))]
    if question.kind == "choice":
        return [option_view(question, option) for option in _leading_options(question)]
    place = None if outcome is None else min(max(outcome, 0), 1)
    return [
        View(f"{name}, as a share of the range", partial(_quantiles, level=level), place)
        for name, level in _QUANTILES.items()
    ]


def option_view(question: ArchivedQuestion, option: int) -> View:
    won = None if question.outcome is None else float(question.outcome == option)
    return View(f"Probability of {option_name(question, option)}", lambda rows: rows[:, option], won)


def option_name(question: ArchivedQuestion, option: int) -> str:
    return question.options[option] if question.options else f"option {option}"


def outcome_words(question: ArchivedQuestion) -> str:
    outcome = question.outcome
    if outcome is None:
        return "market price" if question.status == "mkt" else question.status
    if question.kind == "binary":
        return "yes" if outcome else "no"
    if question.kind == "choice":
        return option_name(question, int(outcome))
    if question.kind == "distribution" and not 0 <= outcome <= 1:
        return "below the range" if outcome < 0 else "above the range"
    return f"{outcome:.6g}"


def _leading_options(question: ArchivedQuestion) -> list[int]:
    """The outcome, and then the others by their mean probability."""
    ranked: list[int] = np.argsort(-question.values.mean(axis=0), kind="stable").tolist()
    return sorted(ranked, key=lambda option: option != question.outcome)


def _quantiles(cdfs: Floats, level: float) -> Floats:
    """Where each CDF passes `level` on its 0-1 axis, or the end beyond which it does."""
    steps, rows = cdfs.shape[1] - 1, np.arange(len(cdfs))
    step = ((cdfs < level).sum(axis=1) - 1).clip(0, steps - 1)
    left, right = cdfs[rows, step], cdfs[rows, step + 1]
    within = (level - left) / np.maximum(right - left, 1e-300)
    places: Floats = (step + within.clip(0, 1)) / steps
    return places


def _limits(values: Floats, outcome: float | None) -> tuple[float, float]:
    low, high = np.quantile(values, [0.05, 0.95], method="nearest").tolist()
    reach = _FENCE * (high - low) or np.inf
    kept = values[(values >= low - reach) & (values <= high + reach)]
    ends = [kept.min().item(), kept.max().item(), *([] if outcome is None else [outcome])]
    return min(ends), max(ends)
