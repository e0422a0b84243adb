"""The work of a backtest on one question, which a local run and Spark share."""

from dataclasses import dataclass

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.checkpoints import Checkpoints, Stops
from kairosis_stream.backtest.entrants import SKILL_REFERENCE, Entrants, for_kind
from kairosis_stream.backtest.estimates import estimates_at
from kairosis_stream.backtest.scored import ScoredQuestion, score_question
from kairosis_stream.backtest.skipped import reason_to_skip
from kairosis_stream.core.checks import Floats
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Kind
from kairosis_stream.methods.settings import Settings

Estimated = tuple[Stops, dict[str, Floats]]


@dataclass(frozen=True)
class Plan:
    """What is done to each question, in this process or in another. Text is the reason why one is not scored."""

    entrants: Entrants
    checkpoints: Checkpoints
    settings: Settings

    def estimate(self, question: ArchivedQuestion, leave_out: str | None = None) -> Estimated | str:
        if reason := reason_to_skip(question):
            return reason
        if not for_kind(self.entrants, question.kind):
            return "no_method"
        stops = self.checkpoints.stops(question)
        if not len(stops.moments):
            return "no_checkpoint"
        entrants = {
            name: entrant for name, entrant in self._running(question.kind).items() if entrant != leave_out
        }
        return stops, estimates_at(question, entrants, stops.moments, self.settings)

    def score(self, question: ArchivedQuestion, estimated: Estimated | str) -> ScoredQuestion | str:
        if isinstance(estimated, str):
            return estimated
        stops, estimates = estimated
        return score_question(
            question, stops, {name: estimates[name] for name in self._running(question.kind)}
        )

    def _running(self, kind: Kind) -> Entrants:
        return for_kind(self.entrants, kind) | {SKILL_REFERENCE: SKILL_REFERENCE}


def checked_settings(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings is {shown(settings)}: give a Settings, such as Settings(p=0.05)")
    return settings or Settings()
