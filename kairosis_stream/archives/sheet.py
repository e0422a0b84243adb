"""Rows under the package's own field names, each still knowing where it came from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kairosis_stream.archives.cells.text import as_text, chunks_of
from kairosis_stream.archives.columns import Bools
from kairosis_stream.archives.options import SKIP_FLAG, Reading
from kairosis_stream.core.checks import Ints
from kairosis_stream.errors import InputError, shown

EXTRA = "extra:"


class Origin(NamedTuple):
    """A file's name, and its header for each field."""

    name: str
    headers: dict[str, str]


class Traits(NamedTuple):
    """What a layout says about reading its cells."""

    delimited: bool = False
    month_first: bool = False
    gaps_in_lists: bool = False
    grouped_by_forecaster: bool = False
    # Outcomes are options' indexes and places on a CDF's axis already.
    placed_outcomes: bool = False


@dataclass
class Sheet:
    """Row i is row `numbers[i]` of `origins[parts[i]]`. `left_out` counts rows that are no longer here."""

    cells: dict[str, pa.Array]
    origins: list[Origin]
    parts: Ints
    numbers: Ints
    refused: Bools
    reading: Reading
    traits: Traits
    left_out: Counter[str] = field(default_factory=Counter)

    def __len__(self) -> int:
        return len(self.numbers)

    def place(self, row: int) -> str:
        return f"{self.origins[self.parts[row]].name}, row {self.numbers[row]}"

    def describe(self, row: int, name: str) -> str:
        """The file, row, column and value of a cell."""
        header = self.origins[self.parts[row]].headers.get(name, name)
        cell = self.cells[name][row : row + 1] if name in self.cells else pa.nulls(1)
        value = (as_text(cell) if pa.types.is_temporal(cell.type) else cell)[0].as_py()
        return f"{self.place(row)}: column {shown(header)} is {'empty' if value is None else shown(value)}"

    def refuse(self, rows: Bools, name: str, remedy: str) -> None:
        """Raise for the first of these rows, or mark them all when bad rows are to be skipped."""
        rows = rows & ~self.refused
        if rows.any():
            self._complain(f"{self.describe(int(rows.argmax()), name)}: {remedy}", int(rows.sum()), "row")
            self.refused |= rows

    def refuse_each(self, faults: Mapping[int, str]) -> None:
        """The same, for rows with a fault each."""
        rows = sorted(row for row in faults if not self.refused[row])
        if rows:
            self._complain(f"{self.place(rows[0])}: {faults[rows[0]]}", len(rows), "row")
            self.refused[rows] = True

    def ignore(self, rows: Bools, name: str, remedy: str) -> None:
        """The same, for cells about a question, whose rows are good otherwise."""
        rows = rows & ~self.refused
        if rows.any():
            self._complain(f"{self.describe(int(rows.argmax()), name)}: {remedy}", int(rows.sum()), "cell")

    def leave_out(self, rows: Bools, count: str) -> "Sheet":
        """Without these rows, which add to the named count unless they were refused."""
        rows = rows & ~self.refused
        kept = self.taken(np.flatnonzero(~rows)) if rows.any() else self
        return replace(kept, left_out=self.left_out + Counter({count: int(rows.sum())}))

    def taken(self, rows: Ints) -> "Sheet":
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        return replace(
            self, cells=cells, parts=self.parts[rows], numbers=self.numbers[rows], refused=self.refused[rows]
        )

    def _complain(self, fault: str, count: int, thing: str) -> None:
        if not self.reading.skip_bad_rows:
            which = f"this {thing}" if count == 1 else f"the {count:,} such {thing}s"
            raise InputError(f"{fault}. To skip {which}, use {SKIP_FLAG}")
        self.reading.note(f"Skipped {count:,} {thing}{'s' * (count > 1)}, beginning with {fault}.")


def joined(sheets: Sequence[Sheet]) -> Sheet:
    """One sheet after another. A field whose type differs between them becomes text."""
    if len(sheets) == 1:
        return sheets[0]
    cells = {}
    for name in dict.fromkeys(name for sheet in sheets for name in sheet.cells):
        present = {i: sheet.cells[name] for i, sheet in enumerate(sheets) if name in sheet.cells}
        if len({column.type for column in present.values()}) > 1:
            present = {i: as_text(column) for i, column in present.items()}
        kind = next(iter(present.values())).type
        columns = (present[i] if i in present else pa.nulls(len(s), kind) for i, s in enumerate(sheets))
        cells[name] = pa.chunked_array([chunk for column in columns for chunk in chunks_of(column)], kind)
    return Sheet(
        cells,
        [sheet.origins[0] for sheet in sheets],
        np.repeat(np.arange(len(sheets)), [len(sheet) for sheet in sheets]),
        np.concatenate([sheet.numbers for sheet in sheets]),
        np.concatenate([sheet.refused for sheet in sheets]),
        sheets[0].reading,
        Traits(*map(all, zip(*(sheet.traits for sheet in sheets), strict=True))),
        sum((sheet.left_out for sheet in sheets), Counter()),
    )
