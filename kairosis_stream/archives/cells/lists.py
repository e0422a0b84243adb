"""Columns whose cells are lists: options' probabilities, CDFs and labels. Nothing here is evaluated."""

import json
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kairosis_stream.archives.cells.numbers import parse_numbers
from kairosis_stream.archives.cells.text import TEXT, as_array, as_text, filled, flags, is_list, without
from kairosis_stream.archives.columns import Bools, starts_of
from kairosis_stream.core.checks import Floats, Ints

_BRACKETS = "[](){} \t\r\n"
_PADDING = "'\" \t\r\n"
# A list of NumPy 2's own floats is written as [np.float64(0.5), ...].
_NUMPY_FLOAT = r"np\.float\d\d\(([^()]*)\)"
_LABEL = re.compile(
    r"""\s*(?:"((?:[^"\\]|\\.)*+)"|'((?:[^'\\]|\\.)*+)'|([^,]+))\s*(?:,|$|(?=['"]))""", re.DOTALL
)
_ESCAPE = re.compile(r"\\(?:x([0-9a-fA-F]{2})|u([0-9a-fA-F]{4})|U(000[0-9a-fA-F]{5})|(.))", re.DOTALL)


class Lists(NamedTuple):
    """Every row's numbers, end to end. An element that is no number is NaN, and a `gap` if it is None."""

    flat: Floats
    lengths: Ints
    gaps: Bools

    def rows_with(self, elements: Bools) -> Bools:
        rows = np.zeros(len(self.lengths), dtype=bool)
        rows[np.searchsorted(starts_of(self.lengths), np.flatnonzero(elements), side="right") - 1] = True
        return rows


def looks_like_list(cells: pa.Array) -> Bools:
    if cells.type == TEXT:
        return flags(pc.starts_with(cells, "["))
    return filled(cells) & is_list(cells.type)


def parse_lists(cells: pa.Array, *, percent: bool = False) -> Lists:
    """Lists of numbers as JSON, Python, NumPy or PostgreSQL write them.

    >>> parse_lists(pa.array(["[0.25, 0.75]", None, "[1. 0.]"])).lengths.tolist()
    [2, 0, 2]
    """
    if not is_list(cells.type):
        text = as_text(cells)
        if pc.any(pc.match_substring(text, "np.")).as_py():
            text = pc.replace_substring_regex(text, _NUMPY_FLOAT, r"\1")
        text = pc.utf8_trim(without(text, ~filled(text)), _BRACKETS)
        text = without(text, flags(pc.equal(pc.binary_length(text), 0)))
        if (
            flags(pc.invert(pc.match_substring(text, ","))).any()
            or flags(pc.match_substring(text, ";")).any()
        ):
            cells = pc.split_pattern_regex(text, r"\s*[,;|]\s*|\s+")
        else:
            cells = pc.split_pattern(text, ",")
    elements = as_array(pc.list_flatten(cells))
    if elements.type == TEXT:
        elements = pc.utf8_trim(elements, _PADDING)
    lengths = np.array(pc.list_value_length(cells).fill_null(0), dtype=np.int64)
    gaps = ~filled(elements)
    return Lists(parse_numbers(without(elements, gaps), percent=percent), lengths, gaps)


def parse_labels(text: str) -> tuple[str, ...] | None:
    """A list of labels, in brackets or parted by |, semicolons or commas. None if it is empty.

    >>> parse_labels('''['0-10,000', "Don't know", 3]'''), parse_labels("Red | Green")
    (('0-10,000', "Don't know", '3'), ('Red', 'Green'))
    """
    text = re.sub(_NUMPY_FLOAT, r"\1", text.strip())
    if text[:1] + text[-1:] not in ("[]", "()", "{}"):
        separator = next((mark for mark in "|;" if mark in text), ",")
        return tuple(label.strip() for label in text.split(separator))
    labels = []
    for match in _LABEL.finditer(text[1:-1].strip()):
        labels.append(match[3].strip() if match[3] else _unescaped(match[1] or match[2] or ""))
    return tuple(labels) or None


def _unescaped(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        if match[4]:
            return str(json.loads(f'"{match[0]}"')) if match[4] in "bfnrt" else match[4]
        return chr(int(match[1] or match[2] or match[3], 16))

    # JSON writes one emoji as two escapes, which UTF-16 joins again.
    return _ESCAPE.sub(character, text).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
