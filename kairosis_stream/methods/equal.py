"""Equal weights over a window: all forecasts, or the latest fifth."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from math import fsum
from operator import lshift
from typing import Any, TypeVar

import numpy as np
from sortedcontainers import SortedList

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.jit import kernel
from kairosis_stream.events.types import Forecast
from kairosis_stream.methods.values import ValuesMethod

Length = TypeVar("Length", int, Ints)


def recent_start(length: Length) -> Length:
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

    def _windows_after(self, done: int) -> tuple[Ints, Ints]:
        ends = np.arange(done + 1, len(self._values) + 1)
        return recent_start(ends) if self._recent else np.zeros_like(ends), ends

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

    def _estimates_after(self, values: Floats, done: int) -> list[Any]:
        return list(_window_medians(values, values.argsort(), *self._windows_after(done)).tolist())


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

    def _estimates_after(self, values: Floats, done: int) -> list[Any]:
        # Whole multiples of one tiny power of two add exactly too, and faster in bulk.
        fractions, exponents = np.frexp(values)
        lowest = min(int(exponents.min()), 53)
        wholes = map(lshift, np.ldexp(fractions, 53).astype(np.int64).tolist(), (exponents - lowest).tolist())
        sums, scale = [0, *accumulate(wholes)], 1 << (53 - lowest)
        starts, ends = (edge.tolist() for edge in self._windows_after(done))
        return [
            (sums[end] - sums[start]) / scale / (end - start) for start, end in zip(starts, ends, strict=True)
        ]


@kernel
def _window_medians(values: Floats, order: Ints, starts: Ints, ends: Ints) -> Floats:
    """The medians of windows that only move forwards, from a Fenwick tree that counts the ranks inside."""
    ranks, tree, medians = np.empty_like(order), np.zeros(len(values) + 1, np.int64), np.empty(len(ends))
    for rank in range(len(order)):
        ranks[order[rank]] = rank
    start = end = starts[0]
    for i in range(len(ends)):
        for entering in range(end, ends[i]):
            _count_rank(tree, ranks[entering], 1)
        for leaving in range(start, starts[i]):
            _count_rank(tree, ranks[leaving], -1)
        start, end = starts[i], ends[i]
        lower, upper = _nth_rank(tree, (end - start - 1) // 2), _nth_rank(tree, (end - start) // 2)
        medians[i] = (values[order[lower]] + values[order[upper]]) / 2
    return medians


@kernel
def _count_rank(tree: Ints, rank: int, change: int) -> None:
    node = rank + 1
    while node < len(tree):
        tree[node] += change
        node += node & -node


@kernel
def _nth_rank(tree: Ints, n: int) -> int:
    rank, step = 0, 1
    while 2 * step < len(tree):
        step *= 2
    while step:
        if rank + step < len(tree) and tree[rank + step] <= n:
            rank += step
            n -= tree[rank]
        step //= 2
    return rank
