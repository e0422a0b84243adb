"""Fitting the calibration of `adaptive` to questions that have resolved."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.archives.read import archive_of
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.times import format_time, parse_time
from kairosis_stream.methods.adaptive.calibration import Calibration
from kairosis_stream.methods.adaptive.method import Adaptive
from kairosis_stream.methods.settings import Settings

# Each coefficient's normal prior: it is centred on no correction, with these standard deviations.
COLD = np.array(Calibration()._coefficients())
PRIOR_SPREAD = np.array([0.2, 0.5, 0.5])
# A resolved question teaches at the seven moments that cut its life into this many parts.
_PARTS = 8
_TOLERANCE = 1e-10
_MAX_STEPS = 100


def train(source: Any, questions: Any = None, *, until: Any = None, **reading: Any) -> Calibration:
    """Fit `adaptive` to an archive's resolved binary questions, or to those known before the time `until`.

    `source` is a path, a DataFrame or an `Archive`, and the other arguments go to `read_archive`.

    >>> from kairosis_stream import simulate
    >>> train(simulate(questions=30)).questions
    30
    """
    archive = archive_of(source, questions, **reading)
    teachers = [question for question in archive if can_teach(question)]
    if until is not None:
        limit = parse_time(until, "until")
        teachers = [q for q in teachers if q.known_time is not None and q.known_time < limit]
    lessons = {question: lesson for question in teachers if len(lesson := lesson_of(question))}
    if not lessons:
        raise InputError(
            "no binary question has both forecasts and an outcome: give the outcomes, with --questions FILE"
            if until is None
            else f"no binary question with forecasts is known to have resolved before {shown(until)}: "
            "give a later time, or none"
        )
    extremizing, revision, staleness = fit(np.concatenate(list(lessons.values()))).round(6).tolist()
    known = [question.known_time for question in lessons if question.known_time is not None]
    return Calibration(
        extremizing=extremizing,
        revision=revision,
        staleness=staleness,
        questions=len(lessons),
        known_until=format_time(max(known)) if known else None,
    )


def can_teach(question: ArchivedQuestion) -> bool:
    return question.kind == "binary" and question.outcome is not None and len(question.values) > 0


def lesson_of(question: ArchivedQuestion) -> Floats:
    """Rows of three signals, the outcome and a weight. The weights sum to 1: there is only one outcome."""
    signals = signals_over(question, _teaching_moments(question))
    signals = signals[~np.isnan(signals[:, 0])]
    ones = np.ones(len(signals))
    return np.column_stack((signals, ones * (question.outcome or 0.0), ones / len(signals)))


def signals_over(question: ArchivedQuestion, moments: Iterable[int] | Ints) -> Floats:
    """The signals at rising times, each from the events made by then. Without times, moments count forecasts."""
    method, forecasts, times = Adaptive(Settings()), question.forecasts(), question.times
    withdrawals, taken, signals = list(reversed(question._withdrawals)), 0, []
    for moment in map(int, moments):
        count = moment if times is None else int(times.searchsorted(moment, side="right"))
        while withdrawals:
            position, _, withdrawal = withdrawals[-1]
            if (position if withdrawal.time is None else withdrawal.time) > moment:
                break
            method.update_many(forecasts[taken:position])
            method.withdraw(withdrawal)
            taken = position
            withdrawals.pop()
        if count > taken:
            method.update_many(forecasts[taken:count])
            taken = count
        signals.append(method.signals(None if times is None else moment))
    return np.array(signals).reshape(-1, len(COLD))


def fit(lessons: Floats, start: Floats = COLD) -> Floats:
    """The most probable coefficients of a logistic regression under the prior, by Newton's method."""
    signals, (outcomes, weights) = lessons[:, :-2], lessons[:, -2:].T
    precision = PRIOR_SPREAD**-2

    def cost(coefficients: Floats) -> float:
        odds = signals @ coefficients
        loss = weights @ (np.logaddexp(0, odds) - outcomes * odds)
        return float(loss + precision @ (coefficients - COLD) ** 2 / 2)

    coefficients, current = start, cost(start)
    for _ in range(_MAX_STEPS):
        chances = (1 + np.tanh(signals @ coefficients / 2)) / 2
        slope = signals.T @ (weights * (chances - outcomes)) + precision * (coefficients - COLD)
        curvature = (signals.T * (weights * chances * (1 - chances))) @ signals + np.diag(precision)
        step = np.linalg.solve(curvature, slope)
        if step @ slope <= _TOLERANCE * (1 + current):
            return coefficients - step
        # A full step overshoots where a confident crowd was wrong.
        while (lower := cost(coefficients - step)) > current:
            step /= 2
        coefficients, current = coefficients - step, lower
    return coefficients


def _teaching_moments(question: ArchivedQuestion) -> list[int]:
    if question.times is None:
        return [-(-len(question.values) * part // _PARTS) for part in range(1, _PARTS)]
    first, last = question.times[[0, -1]].tolist()
    start = first if question.open_time is None else min(question.open_time, last)
    moments = [start + (last - start) * part // _PARTS for part in range(1, _PARTS)]
    return moments if moments[-1] >= first else [last]
