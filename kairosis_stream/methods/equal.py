"""Equal weights over a window: all forecasts, or the latest fifth."""

from abc import abstractmethod
from collections.abc import Sequence
from math import fsum

from sortedcontainers import SortedList

from kairosis_stream.events.types import Forecast
from kairosis_stream.methods.values import ValuesMethod


def recent_start(length: int) -> int:
    return 4 * length // 5


class _Window(ValuesMethod):
    """Keeps a summary of `values[start:end]`, and moves it along only when an estimate is wanted."""

    __slots__ = ("_end", "_recent", "_start")

    def __init__(self, recent: bool) -> None:
        super().__init__()
        self._recent, self._start, self._end = recent, 0, 0

    def insert(self, position: int, forecast: Forecast) -> bool:
        super().insert(position, forecast)
        if position < self._end:
            self._end += 1
            if position < self._start:
                self._start += 1
            else:
                self._move(self._values[position : position + 1], ())
        return True

    def estimate(self, now: int | None) -> float | None:
        end = len(self._values)
        start = recent_start(end) if self._recent else 0
        if start < self._start:
            self._move(self._values[start : self._start], ())
        entering = self._values[max(start, self._end) : end]
        self._move(entering, self._values[self._start : min(start, self._end)])
        self._start, self._end = start, end
        return self._centre(end - start) if end else None

    @abstractmethod
    def _move(self, entering: Sequence[float], leaving: Sequence[float]) -> None: ...

    @abstractmethod
    def _centre(self, count: int) -> float: ...


class WindowMedian(_Window):
    __slots__ = ("_sorted",)

    def __init__(self, recent: bool) -> None:
        super().__init__(recent)
        self._sorted = SortedList()

    def _move(self, entering: Sequence[float], leaving: Sequence[float]) -> None:
        for value in leaving:
            self._sorted.remove(value)
        if len(entering) == 1:
            self._sorted.add(entering[0])
        elif entering:
            self._sorted.update(entering)

    def _centre(self, count: int) -> float:
        upper: float = self._sorted[count // 2]
        return upper if count % 2 else float(self._sorted[count // 2 - 1] + upper) / 2


class WindowMean(_Window):
    """The sum is kept exactly, as a few floats, so that it depends on neither the order nor past values."""

    __slots__ = ("_parts",)

    def __init__(self, recent: bool) -> None:
        super().__init__(recent)
        self._parts: list[float] = []

    def _move(self, entering: Sequence[float], leaving: Sequence[float]) -> None:
        terms = [*self._parts, *entering, *(-value for value in leaving)]
        self._parts = []
        while part := fsum(terms):
            self._parts.append(part)
            terms.append(-part)

    def _centre(self, count: int) -> float:
        return self._parts[0] / count if self._parts else 0.0
