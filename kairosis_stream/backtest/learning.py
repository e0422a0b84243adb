"""`adaptive` in a backtest: it starts cold, and learns from each outcome only once that is known."""

from collections.abc import Sequence

import numpy as np

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.training import COLD, can_teach, fit, lesson_of, signals_over
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.jit import kernel
from kairosis_stream.events.times import EARLIEST, LATEST, checked_delay, parse_time
from kairosis_stream.methods.adaptive.signals import calibrated
from kairosis_stream.methods.settings import Settings

# A new fit waits for the outcomes to grow by one part in this many, which keeps a large archive's cost linear.
_REFIT_PARTS = 100


def learned_estimates(
    questions: Sequence[ArchivedQuestion], moments: Sequence[Ints], settings: Settings, delay_days: float = 0
) -> list[Floats]:
    """Each binary question's estimates at its rising `moments`, or NaN where no forecast stands.

    An estimate uses the outcomes that were known strictly before its moment, and never its own question's.
    `delay_days` holds back those that have no resolution time. A question without times has no place among
    the outcomes, so it stays cold. If the settings hold a calibration, that is used and nothing is learned.
    """
    delay = checked_delay(delay_days)
    if settings.calibration is None:
        starts, fits = _fits_over_time(questions, delay)
    else:
        starts, fits = np.empty(0, np.int64), np.array([settings.calibration._coefficients()])
    estimates = []
    for question, own in zip(questions, moments, strict=True):
        horizons = np.minimum(np.asarray(own, np.int64), _horizon(question, delay))
        estimates.append(_calibrated_rows(signals_over(question, own), fits[starts.searchsorted(horizons)]))
    return estimates


def look_ahead_warning(questions: Sequence[ArchivedQuestion], settings: Settings) -> str | None:
    """What to tell a user whose fixed calibration may have been trained on the outcomes that score it."""
    calibration = settings.calibration
    if calibration is None or not calibration.questions:
        return None
    until = LATEST if calibration.known_until is None else parse_time(calibration.known_until)
    if all(q.times is not None and q.times[0] > until for q in questions if len(q.values)):
        return None
    return (
        f"the calibration was trained on outcomes up to {calibration.known_until or 'an unknown time'}, which "
        "may be after some of these forecasts, so the scores of adaptive can look ahead: leave the calibration "
        "out, and it learns from each outcome only once that is known"
    )


def _fits_over_time(questions: Sequence[ArchivedQuestion], delay: int) -> tuple[Ints, Floats]:
    """The times after which each fit holds, and the fits. These are one more, since the cold one is first."""
    timed = [(known, q.id, q) for q in questions if can_teach(q) and (known := _known(q, delay)) is not None]
    timed.sort(key=lambda teacher: teacher[:2])
    lessons = [lesson_of(question) for _, _, question in timed]
    rows, ends = np.concatenate(lessons or [np.empty(0)]), np.cumsum([len(lesson) for lesson in lessons])
    starts, fits, count = [], [COLD], 1
    while count <= len(timed):
        starts.append(timed[count - 1][0])
        fits.append(fit(rows[: ends[count - 1]], fits[-1]))
        count += max(1, count // _REFIT_PARTS)
    return np.array(starts, np.int64), np.array(fits)


def _known(question: ArchivedQuestion, delay: int) -> int | None:
    """When the outcome may be used. A lesson holds the forecasts too, so that is never before the last."""
    if question.known_time is None:
        return None
    known = question.known_time + (delay if question.resolve_time is None else 0)
    return min(LATEST, known if question.times is None else max(known, int(question.times[-1])))


def _horizon(question: ArchivedQuestion, delay: int) -> int:
    """A question learns nothing after this time, so that it cannot learn its own outcome."""
    if question.times is None:
        return EARLIEST
    known = _known(question, delay) if can_teach(question) else None
    return LATEST if known is None else known


@kernel
def _calibrated_rows(signals: Floats, coefficients: Floats) -> Floats:
    estimates = np.empty(len(signals))
    for i in range(len(signals)):
        row, own = signals[i], coefficients[i]
        estimates[i] = calibrated((row[0], row[1], row[2]), (own[0], own[1], own[2]))
    return estimates
