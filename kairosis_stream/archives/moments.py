"""A sheet's times, read by the flags and by what its other rows show."""

from collections.abc import Callable

import numpy as np
import pyarrow.compute as pc

from kairosis_stream.archives.cells.dates import UnsettledOrderError, parse_wall_time
from kairosis_stream.archives.cells.text import TEXT, each, filled, flags
from kairosis_stream.archives.cells.times import Times, in_zone, parse_times, settled_order
from kairosis_stream.archives.columns import NO_TIME, Bools
from kairosis_stream.archives.sheet import Sheet
from kairosis_stream.core.checks import Ints
from kairosis_stream.errors import InputError
from kairosis_stream.events.times import SECOND

# Spreadsheets count days from 1900. These are the years 1982 to 2064.
_SPREADSHEET_DAYS = (30_000, 60_000)
_ROUNDED_BY_A_SPREADSHEET = r"^\d[.,]\d{5}E\+1\d$"


def times_of(sheet: Sheet, name: str, complain: Callable[[Bools, str, str], None]) -> Ints:
    """NO_TIME where there is none, and NEVER after 2261. Bad cells go to `complain`, a method of the sheet."""
    if name not in sheet.cells:
        return np.full(len(sheet), NO_TIME)
    times = _parsed(sheet, name)
    unread = times.values == NO_TIME
    if unread.any():
        remedy = "give an ISO 8601 time such as 2025-03-01T12:00:00Z, or an epoch number"
        complain(unread & filled(sheet.cells[name]), name, remedy)
    values = in_zone(times, sheet.reading.zone)
    remedy = f"the clocks of {sheet.reading.zone} skipped that time or showed it twice: give its offset"
    complain((values == NO_TIME) & ~unread, name, remedy)
    if sheet.traits.delimited and not unread.all():
        _refuse_spreadsheet_numbers(sheet, name, values, ~unread)
    return values


def _parsed(sheet: Sheet, name: str) -> Times:
    cells = sheet.cells[name]
    try:
        return parse_times(cells, sheet.reading.day_first)
    except UnsettledOrderError:
        day_first = settled_order(column for field, column in sheet.cells.items() if field.endswith("time"))
    if day_first is None and not sheet.traits.month_first:
        row = int(each(cells, _is_unsettled, False, bool).argmax())
        raise InputError(
            f"{sheet.describe(row, name)}, and no other row settles the order of day and month: "
            "use --day-first or --month-first (day_first=True or False)"
        )
    return parse_times(cells, bool(day_first))


def _is_unsettled(text: str) -> bool:
    try:
        parse_wall_time(text, None)
    except UnsettledOrderError:
        return True
    return False


def _refuse_spreadsheet_numbers(sheet: Sheet, name: str, values: Ints, read: Bools) -> None:
    """Both would pass for epoch numbers, and give wrong times."""
    row, cells = int(read.argmax()), sheet.cells[name]
    low, high = (days * SECOND for days in _SPREADSHEET_DAYS)
    if cells.type != TEXT or not cells[row].as_py()[:5].replace(",", "").replace(".", "").isdigit():
        return
    if low <= values[read].min() and values.max() <= high:
        raise InputError(
            f"{sheet.describe(row, name)}, which looks like a spreadsheet's count of days: "
            "format the column as dates and save it again"
        )
    if pc.any(pc.match_substring(cells[:1000], "E+")).as_py():
        rounded = flags(pc.match_substring_regex(cells, _ROUNDED_BY_A_SPREADSHEET))
        if 2 * rounded.sum() > read.sum():
            raise InputError(
                f"{sheet.describe(int(rounded.argmax()), name)}, an epoch number that a spreadsheet has "
                "rounded: use the file as it was before, or save the column with all its digits"
            )
