"""A table of the user's own, in which a few column names can mean two things."""

import pyarrow as pa
import pyarrow.compute as pc

from kairosis_stream.archives.cells.lists import looks_like_list
from kairosis_stream.archives.cells.text import TEXT, as_text, distinct, filled, flags, without
from kairosis_stream.archives.columns import first_rows, standing
from kairosis_stream.archives.outcomes import declared_kinds
from kairosis_stream.archives.sheet import Sheet
from kairosis_stream.errors import InputError

_CLOCK = r"^\d\d?:\d\d"
_SUMMARY_WORDS = ("total", "totals", "grand total", "sum", "average", "mean")


def adjust_plain(sheet: Sheet) -> Sheet:
    _tell_type_from_kind(sheet)
    _join_date_and_time(sheet)
    _move_lists(sheet)
    _refuse_totals(sheet)
    _refuse_option_rows(sheet)
    return sheet


def _tell_type_from_kind(sheet: Sheet) -> None:
    """A column called `type` holds either the events' types or the questions' kinds."""
    if "type" in sheet.cells:
        words = pc.unique(as_text(sheet.cells["type"])).drop_null().to_pylist()
        if words and all(map(declared_kinds, words)):
            sheet.cells.setdefault("kind", sheet.cells.pop("type"))


def _join_date_and_time(sheet: Sheet) -> None:
    dates, times = sheet.cells.pop("date", None), sheet.cells.get("time")
    if dates is not None and times is not None and times.type == TEXT:
        clocks = flags(pc.match_substring_regex(times, _CLOCK)) & filled(dates)
        days = pc.replace_substring_regex(as_text(dates), r" 00:00:00(\.0+)?$", "")
        both = pc.binary_join_element_wise(days, times, pa.scalar(" ", TEXT))
        sheet.cells["time"] = pc.if_else(clocks, both, times)


def _move_lists(sheet: Sheet) -> None:
    """A list in a column such as `prediction` is a multiple-choice forecast."""
    cells, headers = sheet.cells, sheet.origins[0].headers
    if "probability" in cells and "probabilities" not in cells and headers["probability"] != "probability":
        lists = looks_like_list(cells["probability"])
        if lists.any():
            cells["probabilities"] = without(cells["probability"], ~lists)
            cells["probability"] = without(cells["probability"], lists)
            headers["probabilities"] = headers["probability"]


def _refuse_option_rows(sheet: Sheet) -> None:
    """Rows for different options would be pooled as if they all forecast one thing."""
    if "option" in sheet.cells:
        questions, options = (distinct(sheet.cells[name])[0] for name in ("question_id", "option"))
        given = (options >= 0) & (questions >= 0)
        others = given & (options != standing(questions, options, first_rows(questions, given)))
        if others.any():
            raise InputError(
                f"{sheet.describe(int(others.argmax()), 'option')}, a second option of one question: give each "
                "forecast one row, with a list of probabilities, or leave this column out with --column option="
            )


def _refuse_totals(sheet: Sheet) -> None:
    """A spreadsheet's last row could pass for a question called Total."""
    last = len(sheet) - 1
    if last > 0 and sheet.traits.delimited and "time" in sheet.cells:
        name, times = sheet.cells["question_id"][last].as_py() or "", sheet.cells["time"]
        if name.lower().strip(":") in _SUMMARY_WORDS and times[0].is_valid and not times[last].is_valid:
            sheet.refuse_each({last: f"{name!r} is a row of totals, not a forecast: remove it"})
