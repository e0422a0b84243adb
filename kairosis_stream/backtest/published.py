"""The procedure behind Table 1 of Hassoun, Powell and MacKay (2025), as their stored results show it.

It looks ahead, and it departs from the paper's text in other ways (docs/paper.md). It serves only to reproduce
that table, and shares nothing with the methods.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kairosis_stream.archives.read import AuthorsRows
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.events.times import DAY

METHODS = (
    "median",
    "mean",
    "kairosis",
    "kairosis-mean",
    "recent",
    "recent-mean",
    "decay",
    "decay-mean",
    "half",
)
_BINS, _P, _LAM = 5, 0.1, 0.3
_QUARTERS = (1, 2, 3)


def published_estimates(questions: Sequence[AuthorsRows]) -> pd.DataFrame:
    """One row a resolved question and checkpoint, with a column for each method.

    `n` counts the rows that the methods use, and `later` those of them that were made after the checkpoint.
    """
    rows = []
    for question in questions:
        if question.outcome is None:
            continue
        labels = pd.cut(question.values, _BINS, labels=False)
        for quarter in _QUARTERS:
            checkpoint = _checkpoint(question, quarter)
            # The index of the last row in time is used as a count, and the rows are not in time order.
            n = int(np.flatnonzero(question.times <= checkpoint).max(initial=0))
            if n:
                later = int((question.times[:n] > checkpoint).sum())
                estimates = _estimates(question.values[:n], labels[:n])
                rows.append((question.id, quarter / 4, 4 - quarter, question.outcome, n, later, *estimates))
    return pd.DataFrame(
        rows, columns=["question_id", "fraction", "weight", "outcome", "n", "later", *METHODS]
    )


def _checkpoint(question: AuthorsRows, quarter: int) -> int:
    whole_days = (int(question.times.max()) - question.publish_wall_time) // DAY
    return question.publish_wall_time + whole_days * DAY * quarter // 4


def _estimates(values: Floats, labels: Ints) -> tuple[float, ...]:
    log_prior = np.arange(len(values) - 1, -1, -1) * np.log1p(-_P)
    return (
        *_plain_centres(values),
        *_weighted_centres(values, log_prior + _log_likelihoods(labels)),
        *_plain_centres(values[4 * len(values) // 5 :]),
        *_weighted_centres(values, log_prior),
        0.5,
    )


def _log_likelihoods(labels: Ints) -> Floats:
    """Candidate j of i puts min(j + 1, i) rows before the change, and the pseudo-count there is 0.3·i for all."""
    running = np.cumsum(labels[:, None] == np.arange(_BINS), axis=0)
    earlier = np.concatenate([running[1:], running[-1:]])
    return _log_evidence(earlier, _LAM * len(labels)) + _log_evidence(running[-1] - earlier, 1.0)


def _log_evidence(counts: Ints, pseudo_count: float) -> Floats:
    steps = np.arange(len(counts))
    in_bin, in_all = (np.cumsum(np.log(np.append(1, k * pseudo_count + steps))) for k in (1, _BINS))
    logs: Floats = in_bin[counts].sum(axis=1) - in_all[counts.sum(axis=1)]
    return logs


def _plain_centres(values: Floats) -> tuple[float, float]:
    return float(np.median(values)), float(values.mean())


def _weighted_centres(values: Floats, logs: Floats) -> tuple[float, float]:
    weights = np.cumsum(np.exp(logs - logs.max()))
    order = values.argsort(kind="stable")
    cumulative = weights[order].cumsum()
    median = values[order[cumulative.searchsorted(cumulative[-1] / 2, side="right")]]
    return float(median), float((weights * values).sum() / weights.sum())
