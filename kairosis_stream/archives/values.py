"""A sheet's numbers, checked by the rules of a forecast event."""

from math import fsum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kairosis_stream.archives.cells.lists import Lists, looks_like_list, parse_lists
from kairosis_stream.archives.cells.numbers import parse_numbers, thousands_mark
from kairosis_stream.archives.cells.text import distinct, filled, spread
from kairosis_stream.archives.columns import KINDS, Bools, objects, starts_of
from kairosis_stream.archives.sheet import Sheet
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.limits import MAX_MAGNITUDE, MAX_WEIGHT, WEIGHT_STEPS
from kairosis_stream.errors import InputError
from kairosis_stream.events.types import FIELD_OF_KIND
from kairosis_stream.events.wire import MAX_CDF_POINTS, MAX_OPTIONS, SUM_TOLERANCE

_PERCENT_REMEDY = "give a number from 0 to 1, or declare percentages with --percent (percent=True)"


class Values(NamedTuple):
    """Row i's forecast is of kind `KINDS[kinds[i]]`, and begins at `flat[starts[i]]`. A width of 0 is one number."""

    kinds: NDArray[np.int8]
    flat: Floats
    starts: Ints
    widths: Ints

    def taken(self, rows: Ints) -> Floats:
        if len(self.flat) == len(self.starts):  # There are no lists.
            return self.flat[rows]
        lengths = np.maximum(self.widths[rows], 1)
        shifts = np.repeat(self.starts[rows] - starts_of(lengths)[:-1], lengths)
        return self.flat[shifts + np.arange(len(shifts))]

    def codes(self, rows: Ints) -> Ints:
        """Numbers that are equal where two of a question's forecasts are."""
        codes = self.flat[self.starts[rows]].view(np.int64)
        lists = np.flatnonzero(self.widths[rows])
        seen: dict[bytes, int] = {}
        for i, start, width in zip(lists, self.starts[rows[lists]], self.widths[rows[lists]], strict=True):
            codes[i] = seen.setdefault(self.flat[start : start + width].tobytes(), len(seen))
        return codes


def values_of(sheet: Sheet, forecasts: Bools) -> Values:
    """The forecast in each of the rows that should have one."""
    size = len(sheet)
    kinds, widths, starts = np.zeros(size, dtype=np.int8), np.zeros(size, dtype=np.int64), np.arange(size)
    pieces = [np.zeros(size)]
    for kind, rows in _rows_by_kind(sheet, forecasts).items():
        name = FIELD_OF_KIND[KINDS[kind]]
        kinds[rows] = kind
        if name == "probability":
            np.copyto(pieces[0], probabilities_of(sheet, name, rows), where=rows)
        elif name == "value":
            np.copyto(pieces[0], numbers_of(sheet, name, rows), where=rows)
        else:
            lists = _lists_of(sheet, name, rows)
            rows &= ~sheet.refused
            starts[rows] = (sum(map(len, pieces)) + starts_of(lists.lengths)[:-1])[rows]
            widths[rows] = lists.lengths[rows]
            pieces.append(lists.flat)
    return Values(kinds, np.concatenate(pieces) if len(pieces) > 1 else pieces[0], starts, widths)


def probabilities_of(sheet: Sheet, name: str, rows: Bools) -> Floats:
    percent = sheet.reading.percent
    numbers = parse_numbers(sheet.cells[name], percent=percent)
    if percent:
        if rows.any() and not (numbers[rows] > 0.01).any():
            sheet.reading.note("No probability is above 1%: is --percent (percent=True) meant?")
        sheet.refuse(rows & ~((numbers >= 0) & (numbers <= 1)), name, "give a percentage from 0 to 100")
        return numbers
    hint = _quantity_hint(sheet, name)
    sheet.refuse(rows & ~((numbers >= 0) & (numbers <= 100)), name, f"give a number from 0 to 1{hint}")
    large = rows & (numbers > 1) & (numbers <= 100)
    # Skipping most of a column of percentages would leave its 1 to be read as certainty.
    if (numbers[large] >= 2).any() and large.sum() > (rows & (numbers > 0) & (numbers < 1)).sum():
        raise InputError(f"{sheet.describe(int(large.argmax()), name)}: {_PERCENT_REMEDY}{hint}")
    sheet.refuse(large, name, _PERCENT_REMEDY + hint)
    return numbers


def _quantity_hint(sheet: Sheet, name: str) -> str:
    """A column called `forecast` is taken for probabilities, but may hold growth rates or prices."""
    header = sheet.origins[0].headers.get(name, "")
    vague = header.lower() in ("forecast", "prediction", "pred") and name not in sheet.reading.columns
    return f". If these are quantities, use --column value={header}" if vague else ""


def numbers_of(sheet: Sheet, name: str, rows: Bools) -> Floats:
    numbers = parse_numbers(sheet.cells[name], thousands=thousands_of(sheet, name, rows))
    remedy = f"give a number from {-MAX_MAGNITUDE:g} to {MAX_MAGNITUDE:g}"
    sheet.refuse(rows & ~(np.abs(numbers) <= MAX_MAGNITUDE), name, remedy)
    return numbers


def thousands_of(sheet: Sheet, name: str, rows: Bools) -> str:
    thousands, doubtful = thousands_mark(sheet.cells[name], sheet.reading.decimal_comma)
    if (doubtful := doubtful & rows & ~sheet.refused).any():
        raise InputError(
            f"{sheet.describe(int(doubtful.argmax()), name)}, and no other row shows what its comma means: "
            "use --decimal-comma or --decimal-point (decimal_comma=True or False)"
        )
    return thousands


def weights_of(sheet: Sheet, forecasts: Bools) -> Floats | None:
    if "weight" not in sheet.cells:
        return None
    given = forecasts & filled(sheet.cells["weight"])
    weights = np.where(given, parse_numbers(sheet.cells["weight"]), 1.0)
    good = (weights >= 1 / WEIGHT_STEPS) & (weights <= MAX_WEIGHT)
    remedy = (
        f"give a number from {1 / WEIGHT_STEPS:g} to {MAX_WEIGHT}, or leave weights out with --column weight="
    )
    sheet.refuse(~good, "weight", remedy)
    rounded: Floats = np.round(np.where(good, weights, 1.0) * WEIGHT_STEPS) / WEIGHT_STEPS
    return rounded


def carried(sheet: Sheet, name: str, forecasts: Bools) -> NDArray[Any]:
    """A column of the user's own: numbers, rows of numbers, or else text."""
    cells, percent = sheet.cells[name], sheet.reading.percent
    given = forecasts & filled(cells)
    if looks_like_list(cells)[given].any():
        lists = parse_lists(cells, percent=percent)
        sheet.refuse(given & lists.rows_with(~np.isfinite(lists.flat)), name, "give a list of numbers")
        return _as_rows(lists)
    if 2 * np.isfinite(parse_numbers(cells))[given].sum() < given.sum():
        return spread(*distinct(cells))
    numbers = parse_numbers(cells, percent=percent, thousands=thousands_of(sheet, name, given))
    sheet.refuse(given & ~np.isfinite(numbers), name, "give a number, or nothing")
    return numbers


def strays_from_one(flat: Floats, lengths: Ints) -> Bools:
    """Which lists do not sum to 1, within the tolerance that an event has."""
    starts = starts_of(lengths)
    errors = np.abs(np.bincount(np.repeat(np.arange(len(lengths)), lengths), flat, len(lengths)) - 1.0)
    for row in np.flatnonzero(np.abs(errors - SUM_TOLERANCE) < 1e-9):
        errors[row] = abs(fsum(flat[starts[row] : starts[row + 1]]) - 1)
    strays: Bools = ~(errors <= SUM_TOLERANCE)
    return strays


def _rows_by_kind(sheet: Sheet, forecasts: Bools) -> dict[int, Bools]:
    names = {i: FIELD_OF_KIND[kind] for i, kind in enumerate(KINDS) if FIELD_OF_KIND[kind] in sheet.cells}
    if len(names) == 1:
        return dict.fromkeys(names, forecasts.copy())
    found: dict[int, Bools] = {}
    taken = np.zeros(len(sheet), dtype=bool)
    for kind, name in names.items():
        found[kind] = forecasts & filled(sheet.cells[name])
        remedy = (
            f"the row has another forecast already: give one, or leave this column out with --column {name}="
        )
        sheet.refuse(found[kind] & taken, name, remedy)
        taken |= found[kind]
    remedy = f"give a forecast in one of {', '.join(names.values() or FIELD_OF_KIND.values())}"
    sheet.refuse(forecasts & ~taken, next(iter(names.values()), "probability"), remedy)
    return {kind: rows for kind, rows in found.items() if rows.any()}


def _lists_of(sheet: Sheet, name: str, rows: Bools) -> Lists:
    lists = parse_lists(sheet.cells[name], percent=sheet.reading.percent)
    flat, lengths = lists.flat, lists.lengths
    limit = MAX_CDF_POINTS if name == "cdf" else MAX_OPTIONS
    remedy = f"give a list of 2 numbers or more, up to the limit of {limit:,}"
    sheet.refuse(rows & ((lengths < 2) | (lengths > limit)), name, remedy)
    if sheet.traits.gaps_in_lists and lists.gaps.any():
        _fill_gaps(sheet, name, lists)
    sheet.refuse(
        rows & lists.rows_with(~((flat >= 0) & (flat <= 100))), name, "give a list of numbers from 0 to 1"
    )
    sheet.refuse(rows & lists.rows_with(flat > 1), name, _PERCENT_REMEDY.replace("a number", "numbers"))
    if name == "cdf":
        falls = np.zeros(len(flat) + 1, dtype=bool)
        falls[1:-1] = flat[1:] < flat[:-1]
        falls[starts_of(lengths)] = False
        sheet.refuse(rows & lists.rows_with(falls), name, "give a CDF that never falls")
    else:
        sheet.refuse(rows & strays_from_one(flat, lengths), name, "give probabilities that sum to 1")
    return lists


def _fill_gaps(sheet: Sheet, name: str, lists: Lists) -> None:
    """Metaculus writes None for an option that was not offered at the time."""
    rows = np.flatnonzero(lists.rows_with(lists.gaps))
    meaning = "lies between its neighbours" if name == "cdf" else "is 0"
    sheet.reading.note(
        f"A None in a list {meaning}, in {len(rows):,} of the rows. The first is {sheet.place(rows[0])}."
    )
    if name != "cdf":
        lists.flat[lists.gaps] = 0.0
        return
    starts = starts_of(lists.lengths)
    for row in rows:
        span = slice(starts[row], starts[row + 1])
        points, gaps = lists.flat[span], lists.gaps[span]
        if not gaps.all():
            points[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), points[~gaps])


def _as_rows(lists: Lists) -> NDArray[Any]:
    """A float matrix where all lists have one length, and tuples where they do not."""
    given, width = lists.lengths > 0, lists.lengths.max()
    if (lists.lengths[given] == width).all():
        matrix = np.full((len(given), width), np.nan)
        matrix[given] = lists.flat.reshape(given.sum(), width)
        return matrix
    return objects(
        [tuple(row.tolist()) or None for row in np.split(lists.flat, starts_of(lists.lengths)[1:-1])]
    )
