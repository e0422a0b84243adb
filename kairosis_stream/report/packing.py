"""A whole archive's questions, thinned until they fit on one page."""

from collections.abc import Sequence

import numpy as np

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.entrants import Entrants
from kairosis_stream.backtest.learning import learned_estimates
from kairosis_stream.backtest.parallel import Progress, map_questions
from kairosis_stream.core.checks import Ints
from kairosis_stream.methods.settings import Settings
from kairosis_stream.report.payload import Packed, Packer, to_json, with_ready_estimates
from kairosis_stream.report.timeline import MOST_DRAWN, timeline_of

MOST_QUESTIONS = 5000
# This leaves room for the rest of the page within 25 MB.
MOST_BYTES = 24_000_000
# A first guess, which is generous for binary questions at the default settings.
_BYTES_A_FORECAST = 100
_FEWEST_DRAWN = 2


def pack_archive(
    archive: Archive, entrants: Entrants, settings: Settings, jobs: int | None, progress: Progress | None
) -> list[Packed]:
    """Many options or a diffuse posterior take more room than the guess, and then we thin more and go again."""
    questions = _longest(list(archive))
    if progress:
        progress(len(archive) - len(questions))
    sizes = np.array([len(question.values) for question in questions], np.int64)
    most = _most_drawn(sizes, MOST_BYTES / _BYTES_A_FORECAST)
    while True:
        packer, prepared = _prepared(archive, questions, entrants, settings, most)
        packed = map_questions(packer, prepared, jobs=jobs, progress=progress)
        size = sum(len(question.detail) + len(to_json(question.row)) for question in packed)
        if size <= MOST_BYTES or most == _FEWEST_DRAWN:
            return packed
        most, progress = _most_drawn(sizes, 0.9 * sizes.clip(max=most).sum() * MOST_BYTES / size), None


def _longest(questions: list[ArchivedQuestion]) -> list[ArchivedQuestion]:
    """Those with the most forecasts, in the archive's order."""
    ranked = np.argsort([-len(question.values) for question in questions], kind="stable")
    return [questions[i] for i in sorted(ranked[:MOST_QUESTIONS].tolist())]


def _most_drawn(sizes: Ints, total: float) -> int:
    """The highest limit for one question under which all together draw at most `total` forecasts."""
    limits = range(MOST_DRAWN, _FEWEST_DRAWN, -1)
    return next((most for most in limits if sizes.clip(max=most).sum() <= total), _FEWEST_DRAWN)


def _prepared(
    archive: Archive, questions: Sequence[ArchivedQuestion], entrants: Entrants, settings: Settings, most: int
) -> tuple[Packer, Sequence[ArchivedQuestion]]:
    """`adaptive` learns from the whole archive, so its lines are made here, as its scores were."""
    learners = [name for name, entrant in entrants.items() if entrant == "adaptive"]
    if learners:
        binary = [question for question in archive if question.kind == "binary"]
        wanted = {q.id: timeline_of(q, most).moments for q in questions}
        moments = [wanted.get(question.id, np.empty(0, np.int64)) for question in binary]
        learned = dict(zip((q.id for q in binary), learned_estimates(binary, moments, settings), strict=True))
        questions = [with_ready_estimates(q, learned[q.id]) if q.id in learned else q for q in questions]
    return Packer(entrants, settings, most, learners), questions
