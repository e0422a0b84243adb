"""The many-changes model by the closed form, to check its updater. They share the terms, and no pass."""

import numpy as np

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.general.shares import shared_weights
from kairosis_stream.core.jit import kernel
from kairosis_stream.core.limits import MAX_FORECASTS, WEIGHT_STEPS
from kairosis_stream.core.model import Model
from kairosis_stream.core.multi import SegmentPosterior
from kairosis_stream.core.segments import (
    IMPOSSIBLE,
    log_odds_of_change,
    log_sum,
    segment_logs,
    tables_for,
)


class ForwardPass(SegmentPosterior):
    """One pass that can be carried further. Between steps it keeps only the evidence for each prefix."""

    def __init__(self, model: Model, max_segment: int | None = None) -> None:
        self._model, self._reach = model, max_segment or MAX_FORECASTS
        self._values = np.empty(0)
        self._units = self._live = np.empty(0, np.int64)
        self._evidence, self._openings = np.zeros(1, np.int64), np.zeros(1, np.int64)

    def carry_to(self, values: Floats, units: Ints) -> None:
        """Take all the forecasts so far, which begin with those of the last call."""
        model, done, more = self._model, len(self), len(values) - len(self)
        if not more:
            return
        self._values, self._units = values, units
        room = np.zeros(more, np.int64)
        self._evidence = np.concatenate((self._evidence, room))
        self._openings = np.concatenate((self._openings, room))
        longest = min(int(units.sum()), (self._reach + 1) * int(units.max()))
        tables = tables_for(model, longest, not (units % WEIGHT_STEPS).any())
        labels, change = np.searchsorted(model.edges, values), log_odds_of_change(model)
        self._live = forward(
            labels, units, model.bins, *tables, change, self._reach, done, self._evidence, self._openings
        )

    def values(self) -> Floats:
        return self._values.copy()

    def __len__(self) -> int:
        return len(self._values)

    def _logs(self) -> Ints:
        return np.concatenate((np.full(len(self) - len(self._live), IMPOSSIBLE), self._live))

    def _weighted(self) -> tuple[Floats, Ints]:
        first = len(self) - len(self._live)
        return self._values[first:], shared_weights(self._live, self._units[first:])


@kernel
def forward(
    labels: Ints,
    units: Ints,
    bins: int,
    rows: Ints,
    shift: int,
    change: int,
    reach: int,
    done: int,
    evidence: Ints,
    openings: Ints,
) -> Ints:
    """Fill in, for each n after `done`, the `evidence` for the first n forecasts, and return the last logs.

    `openings[n]` is the log-probability of those n and of a new segment after them. Both may wrap around in
    a very long question, which changes no difference between them.
    """
    logs = np.empty(0, np.int64)
    for end in range(done + 1, len(labels) + 1):
        first = max(0, end - 1 - reach)
        logs = segment_logs(labels[first:end], units[first:end], bins, rows, shift)
        for i in range(len(logs)):
            logs[i] += openings[first + i] - evidence[end - 1]
        if len(logs) > reach:
            merged = log_sum(logs[:2])
            openings[first + 1] += merged - logs[1]
            logs = logs[1:]
            logs[0] = merged
        evidence[end] = evidence[end - 1] + log_sum(logs)
        openings[end] = evidence[end] + change
    return logs
