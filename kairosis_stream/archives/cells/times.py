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
from kairosis_stream.events.times import DAY, EPOCH_UNITS, parse_time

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
        return _one_by_one(as_text(cells), day_first, compact_dates=False)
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
            days = pc.extract_regex(dates, r"(?P<day>\d\d?[-/.] ?\d\d?[-/.] ?\d\d)").field("day")
            found |= set(map(shows_day_first, pc.unique(days).to_pylist())) - {None}
    return found.pop() if len(found) == 1 else None


def _from_text(cells: pa.Array, day_first: bool | None) -> Times:
    low, high = (end.as_py() or "" for end in pc.min_max(cells).values())
    if low >= "1678" and high < "2262":
        for kind in (pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
            if (moments := cast_all(cells, kind)) is not None:
                return _from_arrow(moments)
    if low >= "1" and (epochs := cast_all(cells, pa.int64())) is not None:
        lengths = pc.unique(pc.binary_length(cells)).to_pylist()
        if 8 not in lengths and 14 not in lengths:  # Those could be 20250301 and 20250301120000.
            return _from_epochs(epochs)
    return _one_by_one(cells, day_first, compact_dates=True)


def _from_arrow(moments: pa.Array) -> Times:
    values = np.array(moments.cast(pa.int64()).fill_null(NO_TIME), dtype=np.int64)
    return Times(values, np.full(len(values), moments.type.tz is None))


def _from_epochs(cells: pa.Array) -> Times:
    numbers = np.array(cells.fill_null(0), dtype=np.int64)
    units = np.select(
        [np.abs(numbers) < bound for bound, _ in EPOCH_UNITS[:-1]], [u for _, u in EPOCH_UNITS[:-1]], 1
    )
    values = np.where(numbers >= _LAST // units, NEVER, numbers * units)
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
