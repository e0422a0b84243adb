"""Columns of times, as nanoseconds since 1970 in UTC."""

import re
from collections.abc import Iterable
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kairosis_stream.archives.cells.dates import parse_wall_time, shows_day_first
from kairosis_stream.archives.cells.numbers import cast_all
from kairosis_stream.archives.cells.text import TEXT, as_text, distinct, filled, flags, without
from kairosis_stream.archives.columns import NEVER, NO_TIME, Bools
from kairosis_stream.core.checks import Ints
from kairosis_stream.errors import InputError
from kairosis_stream.events.times import DAY, EPOCH_UNITS, SECOND, parse_time

# A time after 2261 does not fit. It is read as NEVER, which suits a close and is refused for an event.
_LAST = parse_time("2262-01-01")
_FIRST = parse_time("1678-01-01")
_EPOCH = re.compile(r"-?[0-9]{1,19}(?:[.,][0-9]*)?(?:[eE]\+?[0-9]{1,2})?")
_COMPACT = re.compile(r"((?:19|20)[0-9]{6})([0-9]{6})?")
_BLOCK = 2**16


class Times(NamedTuple):
    """NO_TIME where a cell is empty or no time. A time that is `local` has yet to be put in its zone."""

    values: Ints
    local: Bools


def parse_times(cells: pa.Array, day_first: bool | None) -> Times:
    """ISO 8601, written dates, epoch numbers in any unit, or Arrow's own times, in any mixture."""
    cells = without(cells, ~filled(cells))
    if pa.types.is_integer(cells.type) and (epochs := cast_all(cells, pa.int64())) is not None:
        return _from_epochs(epochs)
    if pa.types.is_timestamp(cells.type) and (moments := cast_all(cells, pa.timestamp("ns", cells.type.tz))):
        return _from_arrow(moments)
    if pa.types.is_floating(cells.type):
        text = as_text(cells)
        return _from_epoch_text(text, compact_dates=False) or _one_by_one(
            text, day_first, compact_dates=False
        )
    # By blocks, so that one odd cell does not put millions on the slow path.
    text = as_text(cells)
    blocks = [_from_text(text[i : i + _BLOCK], day_first) for i in range(0, max(len(text), 1), _BLOCK)]
    return Times(*map(np.concatenate, zip(*blocks, strict=True)))


def in_zone(times: Times, zone: tzinfo | None) -> Ints:
    """UTC, with NO_TIME for a local time that the zone's clocks skipped or showed twice."""
    local = times.local & (times.values != NEVER)
    if zone is None or not local.any():
        return times.values
    walls = pd.DatetimeIndex(times.values[local].view("datetime64[ns]"))
    values = times.values.copy()
    zoned = walls.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    values[local] = zoned.tz_convert(None).to_numpy().view(np.int64)
    return values


def settled_order(columns: Iterable[pa.Array]) -> bool | None:
    """Whether these columns' dates have the day first, if some show it and none shows otherwise."""
    found = set()
    for cells in columns:
        if cells.type == TEXT:
            dates = cells.filter(flags(pc.match_substring_regex(cells, r"^\D{0,12}\d\d?[-/.] ?\d\d?[-/.]")))
            days = pc.struct_field(pc.extract_regex(dates, r"(?P<day>\d\d?[-/.] ?\d\d?[-/.] ?\d\d)"), 0)
            found |= set(map(shows_day_first, pc.unique(days).to_pylist())) - {None}
    return found.pop() if len(found) == 1 else None


def _from_text(cells: pa.Array, day_first: bool | None) -> Times:
    """Whole blocks of the common forms go through Arrow, with the same result as one cell at a time."""
    return (
        _from_iso(cells)
        or _from_epoch_text(cells, compact_dates=True)
        or _from_nearly_iso(cells, day_first)
        or _one_by_one(cells, day_first, compact_dates=True)
    )


def _from_iso(cells: pa.Array) -> Times | None:
    low, high = (end.as_py() for end in pc.min_max(cells).values())
    if low is None or (low >= "1678" and high < "2262"):
        for kind in (pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
            if (moments := cast_all(cells, kind)) is not None:
                return _from_arrow(moments)
    return None


def _from_nearly_iso(cells: pa.Array, day_first: bool | None) -> Times | None:
    """Numeric dates in a known order, times that end in UTC, and times of which only some have an offset."""
    if day_first is not None:
        order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
        cells = pc.replace_substring_regex(cells, r"^(\d\d?)/(\d\d?)/(\d{4})", order)
        cells = pc.replace_substring_regex(cells, r"([- ])(\d)\b", r"\10\2")
    cells = pc.replace_substring(cells, " UTC", "Z")
    zoned = flags(pc.match_substring_regex(cells, r":[\d.]+[Z+-]"))
    first, second = _from_iso(without(cells, ~zoned)), _from_iso(without(cells, zoned))
    return first and second and Times(np.where(zoned, first.values, second.values), ~zoned)


def _from_arrow(moments: pa.Array) -> Times:
    values = np.array(moments.cast(pa.int64()).fill_null(NO_TIME), dtype=np.int64)
    return Times(values, np.full(len(values), moments.type.tz is None))


def _from_epoch_text(cells: pa.Array, compact_dates: bool) -> Times | None:
    if (pc.min(cells).as_py() or "") < "1":
        return None
    wholes, billionths = cells, np.zeros(len(cells), dtype=np.int64)
    if pc.any(pc.match_substring(cells, ".")).as_py():
        parts = pc.extract_regex(cells, r"^(?P<whole>\d+)\.?(?P<fraction>\d{0,9})$")
        if parts.null_count > cells.null_count:
            return None
        wholes, fractions = parts.flatten()
        billionths = np.array(pc.utf8_rpad(fractions, 9, "0").cast(pa.int64()).fill_null(0))
    # These could be 20250301 and 20250301120000.
    if compact_dates and {8, 14} & set(pc.unique(pc.binary_length(wholes)).to_pylist()):
        return None
    epochs = cast_all(wholes, pa.int64())
    return None if epochs is None else _from_epochs(epochs, billionths)


def _from_epochs(cells: pa.Array, billionths: Ints | int = 0) -> Times:
    numbers = np.array(cells.fill_null(0), dtype=np.int64)
    bounds, sizes = (np.array(column[:-1]) for column in zip(*EPOCH_UNITS, strict=True))
    units = np.append(sizes, 1)[np.searchsorted(bounds, np.abs(numbers), side="right")]
    values = np.where(numbers >= _LAST // units, NEVER, numbers * units + billionths * units // SECOND)
    values[flags(cells.is_null()) | (numbers < _FIRST // units)] = NO_TIME
    return Times(values, np.zeros(len(values), dtype=bool))


def _one_by_one(cells: pa.Array, day_first: bool | None, compact_dates: bool) -> Times:
    codes, texts = distinct(cells)
    parsed = [
        *(_parse(text.strip(), day_first, compact_dates) for text in texts.to_pylist()),
        (NO_TIME, False),
    ]
    values, local = zip(*parsed, strict=True)
    return Times(np.array(values, dtype=np.int64)[codes], np.array(local, dtype=bool)[codes])


def _parse(text: str, day_first: bool | None, compact_dates: bool) -> tuple[int, bool]:
    if compact_dates and (compact := _COMPACT.fullmatch(text)):
        text = " ".join(filter(None, compact.groups()))
    elif _EPOCH.fullmatch(text):
        number = Decimal(text.replace(",", "."))
        return _bounded(
            int(number * next((unit for bound, unit in EPOCH_UNITS if abs(number) < bound), 1))
        ), False
    if wall := parse_wall_time(text, day_first):
        return _bounded(wall.nanoseconds - (wall.offset or 0)), wall.offset is None
    try:
        return parse_time(text), not re.search(r"\d(?:Z|[+-]\d\d(?::?\d\d)*)$", text[10:])
    except InputError:
        return NO_TIME, False


def _bounded(nanoseconds: int) -> int:
    return int(NEVER if nanoseconds >= _LAST else NO_TIME if nanoseconds < _FIRST - DAY else nanoseconds)
