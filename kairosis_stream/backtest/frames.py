"""Scored questions as DataFrames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kairosis_stream.archives.columns import NO_TIME, as_dates, objects
from kairosis_stream.backtest.scored import ScoredQuestion


def question_frame(questions: Sequence[ScoredQuestion], methods: Sequence[str]) -> pd.DataFrame:
    """One row a question and method, for questions of one kind. `methods` are the first of their names."""
    width = len(methods)
    columns = _facts(questions, width) | {
        "checkpoints": np.repeat([q.shared.sum() for q in questions], width),
        "method": np.tile(objects(methods), len(questions)),
    }
    scores = {s: np.concatenate([q.means[s][:width] for q in questions]) for s in questions[0].means}
    return pd.DataFrame(columns | scores)


def checkpoint_frame(questions: Sequence[ScoredQuestion], methods: Sequence[str]) -> pd.DataFrame:
    """One row a question, scored checkpoint and method."""
    width = len(methods)

    def by_stop(parts: list[Any]) -> Any:
        return np.concatenate([part[q.shared] for part, q in zip(parts, questions, strict=True)]).repeat(
            width
        )

    def by_cell(table: Any, question: ScoredQuestion) -> Any:
        cells = table[:width, question.shared].swapaxes(0, 1).reshape(-1, *table.shape[2:])
        return cells if cells.ndim == 1 else objects(list(map(tuple, cells.tolist())))

    sizes = np.array([q.shared.sum() for q in questions])
    times = [np.where(q.question.times is None, NO_TIME, q.stops.moments) for q in questions]
    columns = _facts(questions, sizes * width) | {
        "fraction": by_stop([q.stops.fractions for q in questions]),
        "time": as_dates(by_stop(times)),
        "share": by_stop([q.stops.weights / q.stops.weights[q.shared].sum() for q in questions]),
        "n": by_stop([q.stops.counts for q in questions]),
        "method": np.tile(objects(methods), sizes.sum()),
        "estimate": np.concatenate([by_cell(q.estimates, q) for q in questions]),
    }
    del columns["title"]
    scores = {s: np.concatenate([by_cell(q.losses[s], q) for q in questions]) for s in questions[0].losses}
    return pd.DataFrame(columns | scores)


def _facts(questions: Sequence[ScoredQuestion], repeats: Any) -> dict[str, Any]:
    facts = {
        "question_id": objects([q.question.id for q in questions]),
        "title": objects([q.question.title for q in questions]),
        "kind": objects([q.question.kind for q in questions]),
        "outcome": np.array([q.question.outcome for q in questions], dtype=np.float64),
    }
    return {name: column.repeat(repeats) for name, column in facts.items()}
