"""Columns of numbers, however people and spreadsheets write them."""

import re
import unicodedata
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kairosis_stream.archives.cells.text import TEXT, as_text, each, flags, is_number
from kairosis_stream.archives.columns import Bools
from kairosis_stream.core.checks import Floats

_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_NUMBER = re.compile(_PLAIN + r"(?:[eE][+-]?[0-9]{1,4})?")
# 1,234 and 1.234 are each a fraction in one country and a thousand and more in another.
_DOUBTFUL = r"^[+-]?[1-9][0-9]{0,2}%s[0-9]{3} ?%%?$"
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,. '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
_PROBED = 64


def parse_numbers(cells: pa.Array, *, percent: bool = False, thousands: str = "") -> Floats:
    """NaN where a cell is empty or no number. `35%` is 0.35, and with `percent` so is `35`.

    Where a comma or a point could mark either decimals or thousands, only `thousands` does the second.

    >>> parse_numbers(pa.array(["0,35", "12.3%", "1 234,5", "high"])).tolist()
    [0.35, 0.123, 1234.5, nan]
    """
    if is_number(cells.type) and not percent:
        return _floats(cells)
    cells = as_text(cells)
    if not percent and thousands != "." and (numbers := cast_all(cells, pa.float64())) is not None:
        return _floats(numbers)
    return _spelled_out(cells, percent, thousands)


def thousands_mark(cells: pa.Array, decimal_comma: bool | None) -> tuple[str, Bools]:
    """Which of comma and point marks thousands in this column, and the cells that it leaves in doubt."""
    sure = np.zeros(len(cells), dtype=bool)
    if cells.type != TEXT:
        return "", sure
    if decimal_comma is not None:
        return "." if decimal_comma else ",", sure
    if not flags(pc.match_substring(cells, ",")).any():
        return ",", sure
    marks = set(each(cells, _decimal_mark, "").tolist()) - {""}
    if len(marks) == 1:
        return "." if marks == {","} else ",", sure
    return "", flags(pc.match_substring_regex(cells, _DOUBTFUL % ","))


def cast_all(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Arrow's own fast conversion, if every cell allows it. A failure is slow, so a few cells go first."""
    try:
        cells[:_PROBED].cast(kind)
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _floats(cells: pa.Array) -> Floats:
    values: Floats = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) + 0.0
    return values


def _spelled_out(cells: pa.Array, percent: bool, thousands: str) -> Floats:
    """Simple cells are converted together, and the rest one at a time."""
    pointed = pc.replace_substring(cells, ",", ".")
    simple = flags(pc.match_substring_regex(pointed, f"^{_PLAIN}$"))
    if thousands:
        simple &= ~flags(pc.match_substring_regex(cells, _DOUBTFUL % re.escape(thousands)))
    digits = pointed.filter(simple)
    if percent:
        # An exponent rounds once, so that 12.3 gives the same float as 0.123. Dividing would round twice.
        digits = pc.binary_join_element_wise(digits, pa.scalar("e-2", TEXT), pa.scalar("", TEXT))
    values = np.empty(len(cells))
    values[simple] = _floats(digits)
    values[~simple] = each(
        cells.filter(~simple), lambda text: parse_number(text, percent, thousands), np.nan, float
    )
    return values


def parse_number(text: str, percent: bool = False, thousands: str = "") -> float:
    """One cell of `parse_numbers`."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    digits = text.strip("% ")
    grouped = _GROUPED.fullmatch(digits)
    if grouped and (grouped[1] in f"{thousands} '’" or not re.match(_DOUBTFUL % "[.,]", digits)):
        digits = digits.replace(grouped[1], "")
    digits = digits.replace(",", ".")
    if not _NUMBER.fullmatch(digits) or text.count("%") > 1:
        return np.nan
    return float(Decimal(digits).scaleb(-2) if percent or "%" in text else digits) + 0.0


def _decimal_mark(text: str) -> str:
    """The decimal mark that this cell alone shows its column to have, if any."""
    digits = text.strip("% ")
    if re.match(_DOUBTFUL % "[.,]", digits) or np.isnan(parse_number(digits)):
        return ""
    if digits.count(",") > 1 or digits.count(".") > 1:
        return "." if digits.count(",") > 1 else ","
    return max(",.", key=digits.rfind) if re.search("[.,]", digits) else ""
