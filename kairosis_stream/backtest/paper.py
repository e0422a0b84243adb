"""The paper's Table 1 three ways: as printed, by the authors' procedure, and without look-ahead."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kairosis_stream.archives.archive import Archive
from kairosis_stream.backtest.display import Table, with_error
from kairosis_stream.backtest.intervals import mean_interval, skills
from kairosis_stream.backtest.published import METHODS
from kairosis_stream.backtest.run import run_backtest
from kairosis_stream.backtest.scores import binary_log_loss, squared_error
from kairosis_stream.core.checks import Floats
from kairosis_stream.errors import InputError

COLUMNS = {
    "brier": "Brier score",
    "brier_skill": "Brier skill",
    "brier_skill_weighted": "3:2:1",
    "log_skill": "log skill",
    "log_skill_weighted": "3:2:1",
}
# Each method's means and standard errors, in the order of COLUMNS.
TableOne = Mapping[str, Sequence[tuple[float, float]]]

# From Hassoun, Powell and MacKay (2025), who print the Brier score with a minus sign.
PRINTED_QUESTIONS = 650
PRINTED: TableOne = {
    "median": [(0.143, 0.006), (0.0, 0.0), (0.0, 0.0), (0.0, 0.0), (0.0, 0.0)],
    "mean": [(0.147, 0.005), (-0.657, 0.136), (-0.652, 0.135), (-0.199, 0.022), (-0.198, 0.022)],
    "kairosis": [(0.137, 0.006), (0.060, 0.009), (0.054, 0.009), (0.046, 0.006), (0.042, 0.006)],
    "kairosis-mean": [(0.140, 0.005), (-0.540, 0.134), (-0.545, 0.133), (-0.139, 0.022), (-0.143, 0.022)],
    "recent": [(0.143, 0.006), (-0.135, 0.067), (-0.159, 0.069), (-0.011, 0.015), (-0.023, 0.015)],
    "recent-mean": [(0.144, 0.005), (-0.694, 0.347), (-0.726, 0.357), (-0.146, 0.029), (-0.157, 0.030)],
    "decay": [(0.151, 0.006), (-0.211, 0.034), (-0.252, 0.038), (-0.040, 0.015), (-0.061, 0.017)],
    "decay-mean": [(0.149, 0.006), (-0.447, 0.075), (-0.476, 0.077), (-0.124, 0.018), (-0.138, 0.019)],
    "half": [(0.250, 0.0), (-18.658, 5.681), (-18.525, 5.677), (-2.170, 0.198), (-2.154, 0.197)],
}


def fair_estimates(archive: Archive, jobs: int | None = None) -> tuple[pd.DataFrame, Sequence[str]]:
    """The backtest's estimates, laid out as `published_estimates`, and its notes."""
    result = run_backtest(archive, methods=METHODS, jobs=jobs)
    rows = result.estimates().query("kind == 'binary'").astype({"estimate": float})
    if rows.empty:
        raise InputError("Table 1 is for binary questions, and none can be scored: use kairosis backtest")
    wide = rows.pivot(index=["question_id", "fraction", "outcome"], columns="method", values="estimate")
    return wide.reset_index().eval("weight = 4 - 4 * fraction"), result.notes  # type: ignore[return-value]


def table_one(estimates: pd.DataFrame) -> TableOne:
    """Losses are averaged within each question, and skill is taken from those averages."""
    questions, outcomes = pd.factorize(estimates["question_id"])[0], estimates["outcome"].to_numpy()
    weightings = (np.ones(len(estimates)), estimates["weight"].to_numpy(float))

    def losses(method: str) -> list[Floats]:
        given = np.where(outcomes == 1, estimates[method], 1 - estimates[method])
        return [
            np.bincount(questions, rule(given, 1) * weights) / np.bincount(questions, weights)
            for rule in (squared_error, binary_log_loss)
            for weights in weightings
        ]

    def row(own: list[Floats]) -> list[tuple[float, float]]:
        intervals = map(mean_interval, [own[0], *map(skills, own, losses("median"))])
        return [(interval.mean, interval.error) for interval in intervals]

    return {method: row(losses(method)) for method in METHODS}


def as_text(title: str, table: TableOne) -> Table:
    rows = [[method, *(with_error(*cell) for cell in cells)] for method, cells in table.items()]
    return Table(title, ["method", *COLUMNS.values()], rows)


def as_fields(questions: int, table: TableOne) -> dict[str, Any]:
    names = [name for column in COLUMNS for name in (column, f"{column}_error")]
    methods = {
        method: dict(zip(names, np.ravel(cells).tolist(), strict=True)) for method, cells in table.items()
    }
    return {"questions": questions, "methods": methods}
