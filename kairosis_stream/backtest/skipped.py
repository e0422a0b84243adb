"""Why a question is not scored. The reasons are the keys of a result's `skipped`."""

from collections import Counter
from collections.abc import Mapping

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.errors import InputError

# The statuses "unresolved", "annulled" and "ambiguous" speak for themselves.
_WORDS = {
    "mkt": "resolved to the market's price",
    "no_forecasts": "without forecasts",
    "no_method": "of a kind that none of the methods takes",
    "no_checkpoint": "not open with a forecast at any checkpoint",
    "no_estimate": "where some method had no estimate",
    "not_binary": "not binary",
}


class NothingToScoreError(InputError):
    """Every question was skipped."""


def reason_to_skip(question: ArchivedQuestion) -> str | None:
    if question.outcome is None:
        return question.status
    return None if len(question.values) else "no_forecasts"


def skipped_notes(skipped: Mapping[str, int]) -> list[str]:
    return [f"Questions not scored: {_described(skipped)}."] if skipped else []


def nothing_to_score(skipped: Mapping[str, int]) -> NothingToScoreError:
    remedy = "give resolved questions that have forecasts, and that suit the methods and checkpoints"
    if "unresolved" in skipped:
        remedy = "give outcomes in a column, or with --questions FILE (questions=)"
    return NothingToScoreError(
        f"no question can be scored ({_described(skipped) or 'there are none'}): {remedy}"
    )


def _described(skipped: Mapping[str, int]) -> str:
    return ", ".join(
        f"{count:,} {_WORDS.get(reason, reason)}" for reason, count in Counter(skipped).most_common()
    )
