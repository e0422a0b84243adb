"""The two functions of the Spark extra, and the rows that each makes from an archive."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from kairosis_stream.archives.archive import Archive
from kairosis_stream.backtest.checkpoints import checked_checkpoints
from kairosis_stream.backtest.entrants import LEARNER, Methods, checked_entrants, column_names
from kairosis_stream.backtest.estimates import estimate_now
from kairosis_stream.backtest.plan import Plan, checked_settings
from kairosis_stream.backtest.scores import TITLES
from kairosis_stream.errors import InputError
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.table import MethodChoice, check_method
from kairosis_stream.spark.groups import map_archives

_GROUPS = 200
_TEXT, _COUNT, _NUMBER = pa.string(), pa.int64(), pa.float64()
_ESTIMATES = pa.schema(
    {
        "question_id": _TEXT,
        "kind": _TEXT,
        "n": _COUNT,
        "estimate": _NUMBER,
        "estimate_list": pa.list_(_NUMBER),
    }
)
_SCORES = pa.schema(
    {
        "question_id": _TEXT,
        "title": _TEXT,
        "kind": _TEXT,
        "outcome": _NUMBER,
        "checkpoints": _COUNT,
        "method": _TEXT,
    }
    | dict.fromkeys(TITLES, _NUMBER)
    | {"skipped": _TEXT}
)


def aggregate(
    forecasts: DataFrame,
    questions: DataFrame | None = None,
    method: MethodChoice = "kairosis",
    *,
    settings: Settings | None = None,
    order_by: str | None = None,
    groups: int = _GROUPS,
    **reading: Any,
) -> DataFrame:
    """Each question's estimate now: `question_id`, `kind`, `n`, and `estimate` or, for a list, `estimate_list`.

    Equal times keep the order of the column `order_by`, or else the DataFrame's. Questions are hashed into
    `groups`, each of which must fit in an executor's memory. Other keywords go to `read_archive`.
    """
    check_method(method)
    rows_of = partial(_estimate_rows, method=method, settings=checked_settings(settings))
    return map_archives(rows_of, _ESTIMATES, forecasts, questions, order_by, groups, reading)


def question_scores(
    forecasts: DataFrame,
    questions: DataFrame | None = None,
    methods: Methods | None = None,
    *,
    aggregate_columns: str | Sequence[str] = (),
    settings: Settings | None = None,
    checkpoints: Iterable[Any] | None = None,
    time_averaged: bool = False,
    order_by: str | None = None,
    groups: int = _GROUPS,
    **reading: Any,
) -> DataFrame:
    """The rows of `run_backtest(...).question_scores()`, with a column for every score.

    A question that is not scored gets one row, with the reason in `skipped`. `adaptive` runs only with
    `Settings(calibration=...)`, since executors cannot learn from each other's outcomes.
    """
    settings, entrants = checked_settings(settings), checked_entrants(methods, aggregate_columns)
    if settings.calibration is None and LEARNER in entrants.values():
        if methods is not None:
            raise InputError(
                f"{LEARNER} cannot learn on Spark: run `kairosis train` on earlier questions, "
                "and pass settings=Settings(calibration=Calibration.load(path))"
            )
        del entrants[LEARNER]
    plan = Plan(entrants, checked_checkpoints(checkpoints, time_averaged), settings)
    reading = {"extra": column_names(entrants), **reading}
    return map_archives(
        partial(_score_rows, plan=plan), _SCORES, forecasts, questions, order_by, groups, reading
    )


def _estimate_rows(archive: Archive, method: MethodChoice, settings: Settings) -> list[dict[str, Any]]:
    rows = []
    for question in archive:
        estimate = estimate_now(question, method, settings)
        column = "estimate" if question.values.ndim == 1 else "estimate_list"
        rows.append(
            {"question_id": question.id, "kind": question.kind, "n": len(question.values), column: estimate}
        )
    return rows


def _score_rows(archive: Archive, plan: Plan) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for question in archive:
        facts = {
            "question_id": question.id,
            "title": question.title,
            "kind": question.kind,
            "outcome": question.outcome,
        }
        scored = plan.score(question, plan.estimate(question))
        if isinstance(scored, str) or not scored.means:
            rows.append(facts | {"skipped": scored if isinstance(scored, str) else "no_estimate"})
            continue
        for i, method in enumerate(scored.names):
            if method in plan.entrants:
                scores = {score: means.item(i) for score, means in scored.means.items()}
                rows.append(facts | scores | {"checkpoints": int(scored.shared.sum()), "method": method})
    return rows
