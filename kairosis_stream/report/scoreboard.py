"""A backtest's result, arranged for the page's template."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

from kairosis_stream.backtest.comparison import Comparison
from kairosis_stream.backtest.display import counted, number
from kairosis_stream.backtest.intervals import Interval
from kairosis_stream.backtest.result import BacktestResult
from kairosis_stream.backtest.scores import BASELINE, CLIP, LOSSES, TITLES
from kairosis_stream.report.calibration import AXES, calibration_curves
from kairosis_stream.report.payload import brief

# A kind's leading loss, which the verdict and the table of questions go by.
_LEADING = {kind: next(iter(losses)) for kind, losses in LOSSES.items()}


def scoreboards(result: BacktestResult) -> list[dict[str, Any]]:
    """One for each kind of question."""
    estimates = result.estimates()
    return [
        {
            "kind": c.kind,
            "questions": counted(c.count, f"{c.kind} question"),
            "when": result._checkpoints.describe(),
            "verdict": c.verdict(),
            "benchmark": c.benchmark,
            "titles": [TITLES[score] for score in c.scores],
            "clip": CLIP if "log" in c.scores else None,
            "has_baseline": BASELINE in c.scores,
            **_table(c),
            "axes": AXES.get(c.kind),
            "curves": calibration_curves(estimates, c.kind) if c.kind in AXES else {},
        }
        for c in result._comparisons
    ]


def question_losses(result: BacktestResult, methods: Sequence[str]) -> dict[str, list[float | None]]:
    """Each scored question's leading loss, in the order of `methods`."""
    losses: dict[str, list[float | None]] = {}
    for row in result.question_scores().to_dict("records"):
        own = losses.setdefault(row["question_id"], [None] * len(methods))
        own[methods.index(row["method"])] = brief(row[_LEADING[row["kind"]]])
    return losses


def _table(comparison: Comparison) -> dict[str, Any]:
    """Best first. `zero` and each row's `bar` are places in percent, for a drawing of the differences."""
    differences = {m: comparison.difference(comparison.scores[0], m) for m in comparison.ranked()}
    ends = [0, *(x for d in differences.values() for x in (d.low, d.mean, d.high) if isfinite(x))]

    def place(value: float) -> float:
        return round(4 + 92 * (value - min(ends)) / (max(ends) - min(ends) or 1), 1)

    rows = [
        {
            "method": method,
            "scores": [_cell(comparison.mean(score, method), score) for score in comparison.scores],
            "difference": _cell(difference, sign="+"),
            "bar": [place(x if isfinite(x) else difference.mean) for x in (difference.low, difference.high)],
            "dot": place(difference.mean),
            "standing": comparison.standing(method),
        }
        for method, difference in differences.items()
    ]
    return {"rows": rows, "zero": place(0)}


def _cell(interval: Interval, score: str = "", sign: str = "") -> tuple[str, str]:
    """The mean, and the margin of its interval if it has one."""
    digits, margin = 2 if score == BASELINE else 4, interval.high - interval.mean
    mean = number(interval.mean, digits, sign).replace("-", "−")
    return mean, f"± {number(margin, digits)}" if isfinite(margin) else ""
