"""What a sweep found."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kairosis_stream.backtest.display import Table, counted, number, paragraph, with_margin
from kairosis_stream.backtest.intervals import mean_interval
from kairosis_stream.backtest.result import json_number
from kairosis_stream.core.checks import Floats
from kairosis_stream.methods.settings import Settings

_SHOWN_ROWS, _SHOWN_COLUMNS = 12, 8


class Cell(NamedTuple):
    inverse_p: float
    lam: float
    brier: float


class SweepResult:
    """What `run_sweep` returns. `brier` has a row for each of `lam`, and a column for each of `inverse_p`.

    `best.brier` flatters the best cell, as the same questions picked it. `held_out` is the fair figure.
    """

    def __init__(
        self,
        inverse_p: Floats,
        lam: Floats,
        brier: Floats,
        questions: int,
        skipped: dict[str, int],
        held_out_losses: Floats,
        settings: Settings,
    ) -> None:
        self.inverse_p, self.lam, self.brier = inverse_p, lam, brier
        self.questions, self.skipped, self._settings = questions, skipped, settings
        picked, untuned = held_out_losses.T
        self._picked, self._untuned = mean_interval(picked), mean_interval(untuned)
        self._difference = mean_interval(picked - untuned)

    @property
    def best(self) -> Cell:
        row, column = np.unravel_index(self.brier.argmin(), self.brier.shape)
        return Cell(float(self.inverse_p[column]), float(self.lam[row]), float(self.brier[row, column]))

    @property
    def held_out(self) -> dict[str, float | None]:
        """The mean Brier score when each tenth of the questions gets the best cell of the other nine.

        `difference` is paired, from `untuned`: the score at the settings' own p and λ.
        """
        picked, difference = self._picked, self._difference
        figures = {
            "brier": picked.mean,
            "low": picked.low,
            "high": picked.high,
            "untuned": self._untuned.mean,
            "difference": difference.mean,
            "difference_low": difference.low,
            "difference_high": difference.high,
        }
        return {name: json_number(value) for name, value in figures.items()}

    @property
    def verdict(self) -> str:
        best, difference, settings = self.best, self._difference, self._settings
        found = f"The best cell is 1/p = {best.inverse_p:.4g}, λ = {best.lam:.4g}, at {number(best.brier)}."
        if self.questions < 2:
            return f"{found} With one question, none can be held out to check it."
        ending = "tuning helps" if difference.high < 0 else "tuning hurts" if difference.low > 0 else "a tie"
        return (
            f"{found} On questions that were not used to pick it, the best cell scores {number(self._picked.mean)}, "
            f"against {number(self._untuned.mean)} for 1/p = {1 / settings.p:.4g}, λ = {settings.lam:.4g}. "
            f"The difference is {with_margin(difference, sign='+')} at the 95% level: {ending}."
        )

    def to_frame(self) -> pd.DataFrame:
        """One row a cell."""
        inverse_p, lam = (axis.ravel() for axis in np.meshgrid(self.inverse_p, self.lam))
        return pd.DataFrame(
            {"inverse_p": inverse_p, "p": 1 / inverse_p, "lam": lam, "brier": self.brier.ravel()}
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "questions": self.questions,
            "skipped": dict(self.skipped),
            "best": self.best._asdict(),
            "held_out": self.held_out,
            "verdict": self.verdict,
            "inverse_p": self.inverse_p.tolist(),
            "lam": self.lam.tolist(),
            "brier": self.brier.tolist(),
        }

    def __repr__(self) -> str:
        return f"<Sweep of {counted(self.questions, 'question')}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return f"<div>{self._table().html()}{paragraph(self.verdict)}</div>"

    def _table(self) -> Table:
        best = self.best
        rows = _thinned(self.lam, best.lam, _SHOWN_ROWS)
        columns = _thinned(self.inverse_p, best.inverse_p, _SHOWN_COLUMNS)
        title = f"Mean Brier score of kairosis on {counted(self.questions, 'binary question')}."
        if len(rows) * len(columns) < self.brier.size:
            title += f" These are {len(rows) * len(columns)} of the {self.brier.size:,} cells, the best among them."
        return Table(
            title,
            ["λ \\ 1/p", *(f"{self.inverse_p[column]:.4g}" for column in columns)],
            [
                [f"{self.lam[row]:.4g}", *(number(self.brier[row, column]) for column in columns)]
                for row in rows
            ],
        )


def _thinned(axis: Floats, best: float, count: int) -> list[int]:
    """Places along an axis, closer together at its low end, where the score moves most."""
    if len(axis) <= count:
        return list(range(len(axis)))
    return sorted(
        {*(np.geomspace(1, len(axis), count).round().astype(int) - 1).tolist(), int(axis.searchsorted(best))}
    )
