"""A table as it was read: raw cells under the file's own headers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import pyarrow as pa

from kairosis_stream.core.checks import Ints

# Arrow where a column has one type already, and Python objects where it may not.
RawColumn: TypeAlias = pa.Array | pa.ChunkedArray | list[Any]


@dataclass
class Table:
    """`numbers` are the rows' numbers for messages, and `broken` says why a row could not be read at all.

    In a `delimited` table every cell is text that a person or a spreadsheet may have padded.
    """

    name: str
    stem: str
    headers: list[str]
    columns: list[RawColumn]
    numbers: Ints
    broken: dict[int, str] = field(default_factory=dict)
    delimited: bool = False
    short_rows: int = 0

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(header) for header in self.headers]

    def has(self, *keys: str) -> bool:
        return all(key in self.keys for key in keys)

    def raw(self, key: str) -> RawColumn:
        return self.columns[self.keys.index(key)]


@lru_cache(maxsize=4096)
def key_of(header: str) -> str:
    """A header without its case, spaces and punctuation.

    >>> key_of(" Question ID "), key_of("questionId"), key_of("Forecaster (Anonymized)")
    ('questionid', 'questionid', 'forecasteranonymized')
    """
    return re.sub(r"[\W_]+", "", header).casefold()


def listing(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown or "none"
