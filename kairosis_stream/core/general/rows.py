"""Storage for the methods that go through a whole question at each forecast, and their length limit."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kairosis_stream.core.checks import check_length
from kairosis_stream.core.model import capacity_for

MAX_ROWS = 100_000
MAX_NUMBERS = 10_000_000


def check_size(length: int, width: int) -> None:
    """Refuse a question of `length` forecasts, of `width` numbers each, that would be too slow to update."""
    check_length(length, min(MAX_ROWS, MAX_NUMBERS // width))


class Rows:
    """A growing array with one row a forecast. `array` is a contiguous view of the rows in use."""

    __slots__ = ("_store", "array")

    def __init__(self, dtype: DTypeLike) -> None:
        self._store: NDArray[Any] = np.empty(0, dtype)
        self.array = self._store

    def resize(self, length: int, row_shape: tuple[int, ...]) -> None:
        """Add rows, with no content yet, up to `length`."""
        if length > len(self._store):
            # A row can be thousands of numbers, so a short question is not given a whole block of them.
            capacity = min(capacity_for(length), 2 * length)
            self._store = np.empty((capacity, *row_shape), self._store.dtype)
            if len(self.array):
                self._store[: len(self.array)] = self.array
        self.array = self._store[:length]

    def insert(self, position: int, rows: NDArray[Any]) -> None:
        length = len(self.array)
        self.resize(length + len(rows), rows.shape[1:])
        if position < length:
            self.array[position + len(rows) :] = self.array[position:length]
        self.array[position : position + len(rows)] = rows
