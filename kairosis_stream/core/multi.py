"""The many-changes model of one question (Adams and MacKay, 2007), updated one forecast at a time."""

from bisect import bisect_left

import numpy as np

from kairosis_stream.core.centres import select_median
from kairosis_stream.core.checks import Floats, Ints, check_length, checked_integer
from kairosis_stream.core.general.shares import shared_weights
from kairosis_stream.core.jit import bare_part, kernel
from kairosis_stream.core.limits import MAX_FORECASTS, MAX_WEIGHT, WEIGHT_STEPS
from kairosis_stream.core.model import Model, capacity_for
from kairosis_stream.core.posterior import ChangePoint, Posterior
from kairosis_stream.core.segments import IMPOSSIBLE, log_odds_of_change, log_sum, tables_for
from kairosis_stream.errors import InputError

# The exact model takes time in the square of the length: a few seconds at this one.
MAX_EXACT = 50_000
# The rows of the state, which has a column for each forecast.
(
    _LABELS,  # its bin
    _UNITS,  # its weight, in sixteenths
    _LOGS,  # the log-posterior that the current segment starts with it
    _SUMS,  # the log of the posterior's total just after it, which the next step divides out
    _MERGED,  # what its log gained when it became the oldest start in reach
) = range(5)
# Between calls that update about this many starts, Ctrl-C is noticed.
_WORK = 2**24


def checked_max_segment(raw: int | None) -> int | None:
    return None if raw is None else checked_integer(raw, "max_segment", 2, MAX_EXACT)


class SegmentPosterior(Posterior):
    """A posterior over the first forecast of the current segment, however it was computed."""

    __slots__ = ()

    def log_posterior(self) -> Floats:
        """Element i is the log-probability that the latest change came just after forecast i; 0 is no change."""
        return super().log_posterior()

    def posterior(self) -> Floats:
        """Element i is the probability that the latest change came just after forecast i; 0 is no change."""
        return super().posterior()

    def latest_change(self, level: float = 0.9) -> ChangePoint | None:
        """The most probable number of forecasts before the latest change, and an interval of mass `level`.

        The position 0 means that there was no change.
        """
        start = super().latest_change(level)
        return start and ChangePoint(start.position - 1, start.probability, start.low - 1, start.high - 1)


class Multi(SegmentPosterior):
    """Each gap between forecasts is a change with probability p, and each segment has its own distribution.

    With `max_segment`, a start that falls out of reach hands its mass to the oldest one that is still in
    reach. Dropping that mass instead would force a change on a steady crowd. The caller checks the forecasts.
    """

    __slots__ = ("_change", "_length", "_model", "_reach", "_state", "_tables", "_units", "_values", "_whole")

    def __init__(self, model: Model, max_segment: int | None = None) -> None:
        self._model, self._change = model, log_odds_of_change(model)
        self._reach = max_segment or MAX_FORECASTS
        self._length, self._units, self._whole = 0, 0, True
        self._values, self._state = np.empty(0), np.empty((_MERGED + 1, 0), np.int64)
        self._tables = tables_for(model, 0, whole=True)

    def _update(self, value: float, units: int = WEIGHT_STEPS) -> None:
        """Take the next forecast, whose weight is `units` sixteenths."""
        self._reserve(1, units, units % WEIGHT_STEPS == 0)
        index = self._length
        self._values[index] = value
        label = bisect_left(self._model.edges, value)
        _append(self._state, *self._tables, self._change, self._reach, index, label, units)
        self._length += 1

    def _splice(self, position: int, values: Floats, units: Ints) -> None:
        """Put forecasts after the first `position`. The time taken grows with the number that follow."""
        self._reserve(len(values), int(units.sum()), not (units % WEIGHT_STEPS).any())
        later, end = slice(position, self._length), self._length + len(values)
        values = np.concatenate((values, self._values[later]))
        units = np.concatenate((units, self._state[_UNITS, later]))
        _rewind(self._state, *self._tables, self._reach, self._length, position)
        self._length = position
        self._values[position:end], self._state[_UNITS, position:end] = values, units
        self._state[_LABELS, position:end] = np.searchsorted(self._model.edges, values)
        while self._length < end:
            stop = min(end, self._length + _WORK // min(end, self._reach))
            _advance(self._state, *self._tables, self._change, self._reach, self._length, stop)
            self._length = stop

    def median(self) -> float | None:
        """The smallest forecast whose cumulative weight is more than half the total."""
        return _median(self._state, self._values, self._first(), self._length) if self._length else None

    def weights(self) -> Floats:
        """Each forecast's weight: the posterior summed up to its place, times the weight that it carries."""
        weights: Floats = super().weights() * (self._own_units()[-1:] / WEIGHT_STEPS)
        return weights

    def _live_logs(self) -> Ints:
        """A view of the fixed-point logs of the starts within reach, not normalised."""
        return self._state[_LOGS, self._first() : self._length]

    def values(self) -> Floats:
        """A copy of the forecasts, in order."""
        return self._values[: self._length].copy()

    def _own_units(self) -> Ints:
        """The forecasts' own weights, in sixteenths."""
        return self._state[_UNITS, : self._length].copy()

    def __len__(self) -> int:
        return self._length

    def _first(self) -> int:
        return max(0, self._length - self._reach)

    def _peak(self) -> int:
        return self._first() + int(self._live_logs().argmax()) + 1

    def _logs(self) -> Ints:
        return np.concatenate((np.full(self._first(), IMPOSSIBLE), self._live_logs()))

    def _weighted(self) -> tuple[Floats, Ints]:
        live = slice(self._first(), self._length)
        return self._values[live], shared_weights(self._state[_LOGS, live], self._state[_UNITS, live])

    def _reserve(self, more: int, units: int, whole: bool) -> None:
        length = self._length + more
        if length > MAX_EXACT and self._reach > MAX_EXACT:
            raise InputError(
                f"the question would hold {length:,} forecasts, past the exact multi's limit of {MAX_EXACT:,}: "
                "set max_segment (--max-segment), for example to 1000"
            )
        if length > len(self._values):
            check_length(length)
            room = capacity_for(length) - len(self._values)
            self._values = np.concatenate((self._values, np.zeros(room)))
            self._state = np.concatenate((self._state, np.zeros((len(self._state), room), np.int64)), axis=1)
        self._units += units
        most = min(self._units, (self._reach + 1) * MAX_WEIGHT * WEIGHT_STEPS)
        rows, shift = self._tables
        if most >> shift >= rows.shape[1] or (self._whole and not whole):
            self._whole = self._whole and whole
            self._tables = tables_for(self._model, most, self._whole)


@bare_part
def _predict(state: Ints, rows: Ints, shift: int, first: int, index: int, sign: int) -> None:
    """Add to each start's log (or, with a `sign` of −1, take back) how well it predicts forecast `index`."""
    labels, units, logs = state[_LABELS], state[_UNITS], state[_LOGS]
    label, own, earlier_sum = labels[index], units[index] >> shift, state[_SUMS, index - 1]
    alike, total = np.uint64(0), np.uint64(0)
    # Unsigned indices spare the test for a negative one.
    numerators, denominators, next_numerators, next_denominators = (
        rows[0],
        rows[1],
        rows[0, own:],
        rows[1, own:],
    )
    for step in range(index - first):
        start = np.uint64(index - 1 - step)
        count = np.uint64(units[start] >> shift)
        alike += count * np.uint64(labels[start] == label)
        total += count
        gain = next_numerators[alike] - numerators[alike] - next_denominators[total] + denominators[total]
        logs[start] += sign * (gain - earlier_sum)


@kernel
def _advance(state: Ints, rows: Ints, shift: int, change: int, reach: int, start: int, stop: int) -> None:
    logs = state[_LOGS]
    for index in range(start, stop):
        own = state[_UNITS, index] >> shift
        logs[index] = rows[0, own] - rows[1, own] + (change if index else 0)
        _predict(state, rows, shift, max(0, index - reach), index, 1)
        first = max(0, index + 1 - reach)
        if first:
            state[_MERGED, first] = log_sum(logs[first - 1 : first + 1]) - logs[first]
            logs[first] += state[_MERGED, first]
        state[_SUMS, index] = log_sum(logs[first : index + 1])


@kernel
def _append(
    state: Ints, rows: Ints, shift: int, change: int, reach: int, index: int, label: int, units: int
) -> None:
    state[_LABELS, index], state[_UNITS, index] = label, units
    _advance(state, rows, shift, change, reach, index, index + 1)


@kernel
def _rewind(state: Ints, rows: Ints, shift: int, reach: int, length: int, kept: int) -> None:
    """Undo the steps after the first `kept`. Integer sums are undone exactly."""
    for index in range(length - 1, kept - 1, -1):
        if index >= reach:
            state[_LOGS, index + 1 - reach] -= state[_MERGED, index + 1 - reach]
        _predict(state, rows, shift, max(0, index - reach), index, -1)


@kernel
def _median(state: Ints, values: Floats, first: int, length: int) -> float:
    weights = shared_weights(state[_LOGS][first:length], state[_UNITS][first:length])
    return select_median(values[first:length], weights, False)
