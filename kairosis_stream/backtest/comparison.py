"""The methods side by side, over the questions of one kind."""

from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np

from kairosis_stream.backtest.entrants import SKILL_REFERENCE
from kairosis_stream.backtest.intervals import LEVEL, Interval, mean_interval, skills
from kairosis_stream.backtest.scored import ScoredQuestion
from kairosis_stream.backtest.scores import TITLES
from kairosis_stream.core.checks import Floats

# Differences below this share of the loss are rounding, however consistent they are.
_NEGLIGIBLE = 1e-9


class Comparison:
    """`methods` are those that are reported. `scores` are the kind's losses, and then any baseline score."""

    def __init__(self, questions: Sequence[ScoredQuestion], methods: Sequence[str], benchmark: str) -> None:
        first = questions[0]
        self.kind, self.count, self.methods = first.question.kind, len(questions), list(methods)
        self.scores, self.losses = list(first.means), list(first.losses)
        self.benchmark = benchmark if benchmark in methods else self.methods[0]
        self._means = {s: _by_method([q.means[s] for q in questions], first.names) for s in self.scores}
        self._early = {s: _by_method([q.early_means[s] for q in questions], first.names) for s in self.losses}

    def mean(self, score: str, method: str) -> Interval:
        return mean_interval(self._means[score][method])

    def difference(self, score: str, method: str, other: str | None = None) -> Interval:
        """Paired by question, from the benchmark unless another method is named."""
        means = self._means[score]
        return mean_interval(means[method] - means[other or self.benchmark])

    def skill(self, score: str, method: str, weighted: bool = False) -> Interval:
        if score not in self.losses:
            return Interval(nan, nan, nan, nan)
        means = (self._early if weighted else self._means)[score]
        return mean_interval(skills(means[method], means[SKILL_REFERENCE]))

    def skill_skipped(self, score: str) -> int:
        return int((self._means[score][SKILL_REFERENCE] == 0).sum()) if score in self.losses else 0

    def ranked(self) -> list[str]:
        return sorted(self.methods, key=lambda method: self.mean(self.scores[0], method).mean)

    def standing(self, method: str, other: str | None = None) -> str:
        """By the leading loss: better, worse or tie, or benchmark for the one that it is compared with."""
        if method == (other or self.benchmark):
            return "benchmark"
        difference = self.difference(self.scores[0], method, other)
        margin = _NEGLIGIBLE * self.mean(self.scores[0], method).mean
        return "better" if difference.high < -margin else "worse" if difference.low > margin else "tie"

    def figures(self, score: str, method: str) -> dict[str, Any]:
        mean, difference = self.mean(score, method), self.difference(score, method)
        skill, weighted = self.skill(score, method), self.skill(score, method, weighted=True)
        return {
            "mean": mean.mean,
            "low": mean.low,
            "high": mean.high,
            "difference": difference.mean,
            "difference_low": difference.low,
            "difference_high": difference.high,
            "skill": skill.mean,
            "skill_error": skill.error,
            "weighted_skill": weighted.mean,
            "weighted_skill_error": weighted.error,
            "skill_skipped": self.skill_skipped(score),
        }

    def verdict(self) -> str:
        best, *rest = self.ranked()
        title, benchmark = TITLES[self.scores[0]], self.benchmark
        if not rest:
            return f"Only {best} was scored, so there is nothing to compare."
        if self.count < 2:
            return f"{best} has the lowest {title}, but one question cannot tell methods apart."
        better, ties = ([m for m in (best, *rest) if self.standing(m) == word] for word in ("better", "tie"))
        level = f"at the {LEVEL:.0%} level"
        if not better:
            if not ties:
                return f"{benchmark} has the lowest {title}, and beats every other method {level}."
            return f"No method beats {benchmark} on {title} {level}: it is a tie with {_listed(ties)}."
        verdict = f"{_listed(better)} beat{'s' * (len(better) == 1)} {benchmark} on {title} {level}."
        if rivals := [method for method in rest if self.standing(method, best) == "tie"]:
            return f"{verdict} {best} scores lowest, but it is a tie with {_listed(rivals)}."
        return f"{verdict} {best} beats every other method too." if len(rest) > 1 else verdict


def _by_method(rows: list[Floats], names: Sequence[str]) -> dict[str, Floats]:
    return dict(zip(names, np.array(rows).T.copy(), strict=True))


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
