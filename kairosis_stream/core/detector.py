"""Changes noticed as they happen: the exact many-changes model, run on the forecasts since the last one."""

from typing import NamedTuple

import numpy as np

from kairosis_stream.core.changes import Change, ChangeRule, likely_places, segment_median
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.multi import Multi

# A window that reaches this length keeps its later half, which bounds the time and memory of a steady crowd.
WINDOW = 512


class Memory(NamedTuple):
    """The numbers of forecasts before the window, and up to the last alert. The rest follows from them."""

    start: int = 0
    reported: int = 0


class Detector:
    """Reports a change once the current segment has probably begun since the last report.

    A report is never repeated or taken back. `values` and `units` are the forecasts from `memory.start` on.
    """

    __slots__ = ("_model", "_reported", "_start", "_threshold", "window")

    def __init__(self, rule: ChangeRule, memory: Memory, values: Floats, units: Ints) -> None:
        self._model, self._threshold = rule._model(), rule.threshold
        self._start, self._reported = memory
        self._open_window(values, units)

    @property
    def memory(self) -> Memory:
        return Memory(self._start, self._reported)

    def __len__(self) -> int:
        return self._start + len(self.window)

    def take(self, position: int, value: float, units: int) -> Change | None:
        """Take a forecast that `position` others precede, with its weight in sixteenths."""
        self._reported += position < self._reported
        if position < self._start:
            self._start += 1
            return None
        if position == len(self):
            self.window.update(value, units)
        else:
            self.window.splice(position - self._start, np.array([value]), np.array([units]))
        first = max(1, self._reported - self._start)
        probability = self.window.chance_of_start_from(first)
        if probability >= self._threshold:
            change = self._describe(first, min(probability, 1.0))
            self._reported = len(self)
            self._move_start(change.position - self._start)
            return change
        if len(self.window) >= WINDOW:
            self._move_start(len(self.window) - WINDOW // 2)
        return None

    def _describe(self, first: int, probability: float) -> Change:
        values, units, chances = self.window.values(), self.window.units(), self.window.posterior()[first:]
        cut = first + int(chances.argmax())
        before, after = segment_median(values, units, 0, cut), segment_median(values, units, cut, len(values))
        position = self._start + cut
        return Change(
            position, before, after, probability, *likely_places(chances, self._start + first, position)
        )

    def _move_start(self, count: int) -> None:
        self._start += count
        self._open_window(self.window.values()[count:], self.window.units()[count:])

    def _open_window(self, values: Floats, units: Ints) -> None:
        self.window = Multi(self._model)
        if len(values):
            self.window.splice(0, values, units)
