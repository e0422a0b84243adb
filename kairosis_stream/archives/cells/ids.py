"""Columns of ids, which are text."""

import pyarrow as pa
import pyarrow.compute as pc

from kairosis_stream.archives.cells.text import TEXT, as_array, flags, without
from kairosis_stream.archives.tables.table import RawColumn
from kairosis_stream.errors import InputError
from kairosis_stream.events.wire import MAX_ID_LENGTH, checked_id

_PROBED = 64


def as_ids(column: RawColumn, name: str, *, trim: bool) -> tuple[pa.Array, dict[int, str]]:
    """The ids as text, and what is wrong with each row whose id is refused. An empty id is missing."""
    if isinstance(column, list) and not set(map(type, column)) <= {int, type(None)}:
        return _one_by_one(column, name)
    cells = as_array(column, trim=trim)
    if pa.types.is_floating(cells.type):
        # pandas turns whole numbers into floats when one is missing.
        present = without(cells, flags(pc.is_nan(cells)))
        if flags(
            pc.or_(pc.not_equal(present, pc.floor(present)), pc.greater_equal(pc.abs(present), 2.0**53))
        ).any():
            return _one_by_one(present.to_pylist(), name)
        cells = present.cast(pa.int64())
    if pa.types.is_integer(cells.type):
        return cells.cast(TEXT), {}
    if cells.type != TEXT or flags(pc.greater(pc.binary_length(cells), MAX_ID_LENGTH)).any():
        return _one_by_one(cells.to_pylist(), name)
    return without(cells, flags(pc.equal(pc.binary_length(cells), 0))), {}


def without_float_marks(ids: pa.Array) -> pa.Array:
    """7 for 7.0, when every id is so: pandas writes a column of whole numbers that way if one is missing."""
    first = ids[:_PROBED].drop_null()
    if pc.any(pc.invert(pc.ends_with(first, ".0"))).as_py():
        return ids
    all_floats = pc.all(pc.match_substring_regex(ids, r"^-?(0|[1-9][0-9]{0,14})\.0$")).as_py()
    return pc.utf8_slice_codeunits(ids, 0, -2) if all_floats else ids


def _one_by_one(items: list[object], name: str) -> tuple[pa.Array, dict[int, str]]:
    ids: list[str | None] = []
    faults = {}
    for row, item in enumerate(items):
        missing = item is None or (isinstance(item, str | float) and (item == "" or item != item))
        try:
            ids.append(None if missing else checked_id(item, name))
        except InputError as error:
            ids.append(None)
            faults[row] = str(error)
    return pa.array(ids, TEXT), faults
