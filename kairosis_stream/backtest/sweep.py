"""The Brier score of `kairosis` over a grid of p and λ, without look-ahead."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.archives.read import archive_of
from kairosis_stream.backtest.checkpoints import Checkpoints, checked_checkpoints, forecast_clock
from kairosis_stream.backtest.estimates import estimates_at
from kairosis_stream.backtest.grid import grid_medians
from kairosis_stream.backtest.parallel import Progress, map_questions
from kairosis_stream.backtest.plan import checked_settings
from kairosis_stream.backtest.scores import squared_error
from kairosis_stream.backtest.skipped import nothing_to_score, reason_to_skip
from kairosis_stream.backtest.sweep_result import SweepResult
from kairosis_stream.core.checks import Floats, checked_numbers
from kairosis_stream.core.limits import MAX_PSEUDO_COUNT, MIN_PSEUDO_COUNT
from kairosis_stream.errors import InputError
from kairosis_stream.methods.settings import Settings

MAX_AXIS = 500
_FOLDS = 10
_MIN_INVERSE_P, _MAX_INVERSE_P = 1.00001, 1e300
# Questions go through in groups, so that memory holds at most this many losses.
_MAX_LOSSES = 2**23


def run_sweep(
    source: Any,
    questions: Any = None,
    inverse_p: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    *,
    settings: Settings | None = None,
    checkpoints: Iterable[Any] | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> SweepResult:
    """Backtest `kairosis` on the binary questions for every pair of 1/p and λ.

    The default grid is the paper's: 50 even steps of 1/p from 2 to 200, and of λ from 0.1 to 10. `settings`
    gives the bins and α′, and the p and λ that the best cell is compared with. The rest is as in `run_backtest`.

    >>> from kairosis_stream import simulate
    >>> run_sweep(simulate(), inverse_p=[5, 10, 20], lam=[0.2, 1]).brier.shape
    (2, 3)
    """
    inverse_ps = _axis(
        np.linspace(2, 200, 50) if inverse_p is None else inverse_p, "1/p", _MIN_INVERSE_P, _MAX_INVERSE_P
    )
    lams = _axis(np.linspace(0.1, 10, 50) if lam is None else lam, "λ", MIN_PSEUDO_COUNT, MAX_PSEUDO_COUNT)
    grid = _Grid(1 / inverse_ps, lams, checked_checkpoints(checkpoints), checked_settings(settings))
    scorable, skipped = _scorable(archive_of(source, questions, **reading), grid.checkpoints)
    if progress:
        progress(skipped.total())
    count = min(_FOLDS, len(scorable))
    folds = [scorable[len(scorable) * i // count : len(scorable) * (i + 1) // count] for i in range(count)]
    sums = np.array([_summed(grid, fold, jobs, progress) for fold in folds])
    held_out = _held_out(grid, folds, sums) if count > 1 else np.empty((0, 2))
    brier = sums.sum(axis=0) / len(scorable)
    return SweepResult(inverse_ps, lams, brier, len(scorable), dict(skipped), held_out, grid.settings)


@dataclass(frozen=True)
class _Grid:
    ps: Floats
    lams: Floats
    checkpoints: Checkpoints
    settings: Settings

    def losses(self, question: ArchivedQuestion) -> Floats:
        """The question's Brier score, by λ and p."""
        stops = self.checkpoints.stops(question)
        if _is_weighted(question):
            cells = [[self._weighted(question, stops.moments, p, lam) for p in self.ps] for lam in self.lams]
            medians = np.array(cells).transpose(2, 0, 1)
        else:
            medians = grid_medians(question.values, stops.counts, self.ps, self.lams, self.settings._model())
        outcome: Any = question.outcome
        losses: Floats = squared_error(medians, outcome).mean(axis=0)
        return losses

    def cell(self, p: float, lam: float) -> "_Grid":
        return _Grid(np.array([p]), np.array([lam]), self.checkpoints, self.settings)

    def _weighted(self, question: ArchivedQuestion, moments: Any, p: float, lam: float) -> Floats:
        settings = replace(self.settings, p=float(p), lam=float(lam))
        return estimates_at(question, {"kairosis": "kairosis"}, moments, settings)["kairosis"]


def _axis(raw: Any, name: str, low: float, high: float) -> Floats:
    values = np.unique(checked_numbers(raw if isinstance(raw, Iterable) else [raw], name, low, high))
    if not 0 < len(values) <= MAX_AXIS:
        raise InputError(f"{name} has {len(values):,} values: give from 1 up to the limit of {MAX_AXIS}")
    return values


def _scorable(archive: Archive, checkpoints: Checkpoints) -> tuple[list[ArchivedQuestion], Counter[str]]:
    """In the order of their last forecasts, so that questions that share their news tend to share a fold."""
    scorable, skipped = [], Counter[str]()
    for question in archive:
        reason = reason_to_skip(question) or ("not_binary" if question.kind != "binary" else None)
        if reason is None and len(checkpoints.stops(question).moments):
            scorable.append(question)
        else:
            skipped[reason or "no_checkpoint"] += 1
    if not scorable:
        raise nothing_to_score(skipped)
    return sorted(scorable, key=lambda question: (forecast_clock(question).item(-1), question.id)), skipped


def _is_weighted(question: ArchivedQuestion) -> bool:
    return question.weights is not None and bool((question.weights != 1).any())


def _summed(
    grid: _Grid, fold: Sequence[ArchivedQuestion], jobs: int | None, progress: Progress | None
) -> Floats:
    total = np.zeros((len(grid.lams), len(grid.ps)))
    step, threads = _MAX_LOSSES // total.size, not any(map(_is_weighted, fold))
    for start in range(0, len(fold), step):
        group = fold[start : start + step]
        total += sum(map_questions(grid.losses, group, jobs=jobs, progress=progress, threads=threads))
    return total


def _held_out(grid: _Grid, folds: Sequence[Sequence[ArchivedQuestion]], sums: Floats) -> Floats:
    """Each question's loss at the cell that the other folds pick, and at the settings' own p and λ."""
    own, losses = grid.cell(grid.settings.p, grid.settings.lam), []
    for i, fold in enumerate(folds):
        row, column = np.unravel_index(np.delete(sums, i, axis=0).sum(axis=0).argmin(), sums.shape[1:])
        picked = grid.cell(grid.ps.item(int(column)), grid.lams.item(int(row)))
        losses += [(picked.losses(question).item(), own.losses(question).item()) for question in fold]
    return np.array(losses)
