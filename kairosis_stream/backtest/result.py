"""What a backtest found."""

from collections.abc import Callable, Mapping, Sequence
from math import isfinite
from typing import Any

import pandas as pd

from kairosis_stream.backtest.checkpoints import Checkpoints
from kairosis_stream.backtest.comparison import Comparison
from kairosis_stream.backtest.display import counted, paragraph, score_table
from kairosis_stream.backtest.frames import checkpoint_frame, question_frame
from kairosis_stream.backtest.scored import ScoredQuestion
from kairosis_stream.backtest.scores import CLIP
from kairosis_stream.events.types import Kind


class BacktestResult:
    """What `run_backtest` returns. Each kind of question is scored apart, and binary ones come first.

    `skipped` counts the questions that were not scored, by reason. `notes` says what else was left out.
    """

    def __init__(
        self,
        questions: Mapping[Kind, Sequence[ScoredQuestion]],
        comparisons: Sequence[Comparison],
        checkpoints: Checkpoints,
        skipped: Mapping[str, int],
        notes: Sequence[str],
    ) -> None:
        self._questions, self._comparisons, self._checkpoints = questions, comparisons, checkpoints
        self.skipped, self.notes = dict(skipped), tuple(notes)

    @property
    def benchmark(self) -> str:
        return self._comparisons[0].benchmark

    @property
    def verdict(self) -> str:
        """Which methods beat the benchmark, and which cannot be told apart."""
        if len(self._comparisons) == 1:
            return self._comparisons[0].verdict()
        return " ".join(f"{c.kind.capitalize()} questions: {c.verdict()}" for c in self._comparisons)

    def to_frame(self) -> pd.DataFrame:
        """One row a kind, score and method: the mean, the difference from the benchmark, and the skill."""
        return pd.DataFrame(
            {
                "kind": c.kind,
                "score": score,
                "method": method,
                "questions": c.count,
                **c.figures(score, method),
            }
            for c in self._comparisons
            for score in c.scores
            for method in c.methods
        )

    def question_scores(self) -> pd.DataFrame:
        """One row a question and method, with a column for each score."""
        return self._joined(question_frame)

    def estimates(self) -> pd.DataFrame:
        """One row a question, checkpoint and method, with the estimate and its scores."""
        return self._joined(checkpoint_frame)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. The top level repeats the first of `kinds`."""
        kinds = {comparison.kind: _kind_fields(comparison) for comparison in self._comparisons}
        return {
            "kind": self._comparisons[0].kind,
            **_kind_fields(self._comparisons[0]),
            "kinds": kinds,
            "checkpoints": self._checkpoints.labels(),
            "time_averaged": self._checkpoints.time_averaged,
            "log_clip": CLIP,
            "skipped": dict(self.skipped),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        total = sum(comparison.count for comparison in self._comparisons)
        return f"<Backtest of {counted(total, 'question')}. {self.verdict}>"

    def _repr_html_(self) -> str:
        when = self._checkpoints.describe()
        parts = [score_table(c, when).html() + paragraph(c.verdict()) for c in self._comparisons]
        return f"<div>{''.join([*parts, *map(paragraph, self.notes)])}</div>"

    def _joined(self, frame_of: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        frames = [frame_of(self._questions[c.kind], c.methods) for c in self._comparisons]
        return pd.concat(frames, ignore_index=True)


def json_number(value: float) -> float | None:
    return value if isfinite(value) else None


def _kind_fields(comparison: Comparison) -> dict[str, Any]:
    methods = {}
    for method in comparison.methods:
        details = {
            score: {name: json_number(value) for name, value in comparison.figures(score, method).items()}
            for score in comparison.scores
        }
        means = {score: figures.pop("mean") for score, figures in details.items()}
        methods[method] = {**means, "standing": comparison.standing(method), "details": details}
    return {
        "questions": comparison.count,
        "benchmark": comparison.benchmark,
        "verdict": comparison.verdict(),
        "methods": methods,
    }
