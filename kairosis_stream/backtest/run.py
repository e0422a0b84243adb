"""Scoring methods on an archive, without look-ahead."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from kairosis_stream.archives.columns import KINDS
from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.archives.read import archive_of
from kairosis_stream.backtest.checkpoints import Checkpoints, checked_checkpoints
from kairosis_stream.backtest.comparison import Comparison
from kairosis_stream.backtest.display import counted
from kairosis_stream.backtest.entrants import (
    LEARNER,
    Methods,
    checked_entrants,
    column_names,
    for_kind,
    with_benchmark,
)
from kairosis_stream.backtest.learning import learned_estimates, look_ahead_warning
from kairosis_stream.backtest.parallel import Progress, map_questions
from kairosis_stream.backtest.plan import Estimated, Plan, checked_settings
from kairosis_stream.backtest.result import BacktestResult
from kairosis_stream.backtest.scored import ScoredQuestion
from kairosis_stream.backtest.skipped import nothing_to_score, skipped_notes
from kairosis_stream.events.times import checked_delay
from kairosis_stream.methods.settings import Settings


def run_backtest(
    source: Any,
    questions: Any = None,
    methods: Methods | None = None,
    *,
    aggregate_columns: str | Sequence[str] = (),
    benchmark: str | None = None,
    settings: Settings | None = None,
    checkpoints: Iterable[Any] | None = None,
    time_averaged: bool = False,
    outcome_delay: float = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> BacktestResult:
    """Score methods on the resolved questions of a path, a DataFrame or an `Archive`.

    `methods` are names, `Method` classes, or functions of the values so far, in a list or in a dict that names
    them. `aggregate_columns` hold an aggregate of your own. `checkpoints` are fractions of each question's life
    (0.25, 0.5 and 0.75) or dates. `adaptive` learns an outcome that has no resolution time `outcome_delay` days
    late. `progress` is told how many more questions are done, and other keywords go to `read_archive`.

    >>> from kairosis_stream import simulate
    >>> result = run_backtest(simulate(), methods={"median": "median", "latest": lambda values: values[-1]})
    >>> result.to_frame().query("score == 'brier'").method.tolist()
    ['median', 'latest']
    """
    entrants, benchmark = with_benchmark(checked_entrants(methods, aggregate_columns), benchmark)
    plan = Plan(entrants, checked_checkpoints(checkpoints, time_averaged), checked_settings(settings))
    checked_delay(outcome_delay)  # Refused before the work, and also when no method learns.
    archived = list(archive_of(source, questions, **{"extra": column_names(entrants), **reading}))
    estimated = map_questions(
        partial(plan.estimate, leave_out=LEARNER), archived, jobs=jobs, progress=progress
    )
    notes = _add_learned(plan, archived, estimated, outcome_delay) if LEARNER in entrants.values() else []
    outcomes = [plan.score(question, found) for question, found in zip(archived, estimated, strict=True)]
    return _result(plan, outcomes, benchmark, notes)


def _add_learned(
    plan: Plan, questions: Sequence[ArchivedQuestion], estimated: Sequence[Estimated | str], delay: float
) -> list[str]:
    """The learning method sees the whole archive in time order, and not one question. Return its warnings."""
    binary = [(q, found) for q, found in zip(questions, estimated, strict=True) if q.kind == "binary"]
    moments = [np.empty(0, np.int64) if isinstance(found, str) else found[0].moments for _, found in binary]
    learned = learned_estimates([question for question, _ in binary], moments, plan.settings, delay)
    names = [name for name, entrant in plan.entrants.items() if entrant == LEARNER]
    for (_, found), estimates in zip(binary, learned, strict=True):
        if not isinstance(found, str):
            found[1].update(dict.fromkeys(names, estimates))
    warning = look_ahead_warning([question for question, _ in binary], plan.settings)
    return [f"Warning: {warning}."] if warning else []


def _result(
    plan: Plan, outcomes: Sequence[ScoredQuestion | str], benchmark: str, notes: list[str]
) -> BacktestResult:
    attempted = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    skipped = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    skipped.update("no_estimate" for scored in attempted if not scored.means)
    by_kind = {}
    for kind in KINDS:
        if own := [scored for scored in attempted if scored.means and scored.question.kind == kind]:
            by_kind[kind] = own
    if not by_kind:
        raise nothing_to_score(skipped)
    comparisons = [
        Comparison(own, list(for_kind(plan.entrants, kind)), benchmark) for kind, own in by_kind.items()
    ]
    notes = [*notes, *skipped_notes(skipped), *_checkpoint_notes(plan.checkpoints, attempted)]
    for comparison in comparisons:
        notes += _kind_notes(comparison, plan.entrants)
    return BacktestResult(by_kind, comparisons, plan.checkpoints, skipped, notes)


def _checkpoint_notes(checkpoints: Checkpoints, questions: Sequence[ScoredQuestion]) -> Iterator[str]:
    if untimed := sum(q.question.times is None for q in questions):
        yield f"Time is counted in forecasts for {counted(untimed, 'question')} without times."
    if len(checkpoints) and (empty := sum(len(checkpoints) - len(q.shared) for q in questions)):
        when = "before a question's first forecast" + " or after its close" * bool(checkpoints.dates)
        yield f"Skipped {counted(empty, 'checkpoint')} {when}."
    if gaps := sum(int((~q.shared).sum()) for q in questions):
        silent = " or ".join(dict.fromkeys(name for q in questions for name in q.silent()))
        noun = "period" if checkpoints.time_averaged else "checkpoint"
        yield f"Skipped {counted(gaps, noun)} for all methods, where {silent} had no estimate."


def _kind_notes(comparison: Comparison, wanted: Iterable[str]) -> Iterator[str]:
    if absent := [name for name in wanted if name not in comparison.methods]:
        yield f"Not defined for {comparison.kind} questions: {', '.join(absent)}."
    if perfect := comparison.skill_skipped(comparison.scores[0]):
        questions = counted(perfect, f"{comparison.kind} question")
        yield f"Skill leaves out {questions} where the median's loss is zero."
