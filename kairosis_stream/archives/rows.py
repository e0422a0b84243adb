"""A sheet's rows as events, in columns and in the order of reading."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kairosis_stream.archives.cells.text import MISSING_WORDS, TEXT, distinct, each, filled, folded
from kairosis_stream.archives.columns import NEVER, NO_TIME, Bools
from kairosis_stream.archives.moments import times_of
from kairosis_stream.archives.sheet import EXTRA, Sheet
from kairosis_stream.archives.values import Values, carried, values_of, weights_of
from kairosis_stream.core.checks import Floats, Ints

FORECAST, WITHDRAWAL, CLOSE, RESOLUTION = range(4)
_TYPES = {"forecast": FORECAST, "withdrawal": WITHDRAWAL, "close": CLOSE, "resolution": RESOLUTION}
_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), 1),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "nan", *map(str.lower, MISSING_WORDS)), 0),
}


@dataclass(frozen=True)
class Coded:
    """Row i has the text `texts[codes[i]]`, or none where its code is -1."""

    codes: Ints
    texts: pa.Array


@dataclass(frozen=True)
class Rows:
    """A row that `sheet.refused` marks may hold anything."""

    sheet: Sheet
    types: NDArray[np.int8]
    questions: Coded
    times: Ints
    values: Values
    forecasters: Coded
    ids: Coded
    end_times: Ints | None
    weights: Floats | None
    extra: dict[str, NDArray[Any]]

    def of_type(self, event_type: int) -> Bools:
        found: Bools = (self.types == event_type) & ~self.sheet.refused
        return found


def parse_rows(sheet: Sheet) -> Rows:
    sheet = _without_bots(sheet)
    types = _types(sheet)
    forecasts = types == FORECAST
    questions, forecasters = _coded(sheet, "question_id"), _coded(sheet, "forecaster_id")
    sheet.refuse(questions.codes < 0, "question_id", "give the question's id")
    sheet.refuse((types == WITHDRAWAL) & (forecasters.codes < 0), "forecaster_id", "say who withdraws")
    if "outcome" not in sheet.cells:
        sheet.refuse(types == RESOLUTION, "type", "add an outcome column, empty where a question is annulled")
    if words := set(MISSING_WORDS).intersection(forecasters.texts.to_pylist()):
        sheet.reading.note(
            f"{min(words)!r} counts as one forecaster's id. Where it means none, empty those cells."
        )
    _note_lookalikes(sheet, questions.texts, "question")
    _note_lookalikes(sheet, forecasters.texts, "forecaster")
    values = values_of(sheet, forecasts)
    times = times_of(sheet, "time", sheet.refuse)
    sheet.refuse(times == NEVER, "time", "give a time in the years 1678 to 2261")
    return Rows(
        sheet,
        types,
        questions,
        times,
        values,
        forecasters,
        _coded(sheet, "id"),
        _end_times(sheet, times, forecasts),
        weights_of(sheet, forecasts),
        {k.removeprefix(EXTRA): carried(sheet, k, forecasts) for k in sheet.cells if k.startswith(EXTRA)},
    )


def _without_bots(sheet: Sheet) -> Sheet:
    if "is_bot" not in sheet.cells:
        if not sheet.reading.bots:
            sheet.reading.note(
                "No column marks bots, so none were left out: name it with --column is_bot=COLUMN."
            )
        return sheet
    marks = each(sheet.cells["is_bot"], lambda text: _TRUTHS.get(text.lower(), -1), 0, np.int8)
    if not sheet.reading.bots:
        sheet.refuse(marks < 0, "is_bot", "give true or false")
        return sheet.leave_out(marks == 1, "bot_rows")
    if count := (marks == 1).sum():
        sheet.reading.note(f"Bots made {count:,} of the rows. To leave them out, use --no-bots (bots=False).")
    return sheet


def _types(sheet: Sheet) -> NDArray[np.int8]:
    if "type" not in sheet.cells:
        return np.zeros(len(sheet), dtype=np.int8)
    cells = sheet.cells["type"]
    types: NDArray[np.int8] = each(cells, lambda text: _TYPES.get(text.lower(), -1), FORECAST, np.int8)
    types[~filled(cells)] = FORECAST
    remedy = "give forecast, withdrawal, close or resolution, or leave this column out with --column type="
    sheet.refuse(types < 0, "type", remedy)
    return types


def _coded(sheet: Sheet, name: str) -> Coded:
    if name not in sheet.cells:
        return Coded(np.broadcast_to(np.int64(-1), len(sheet)), pa.array([], TEXT))
    return Coded(*distinct(sheet.cells[name]))


def _note_lookalikes(sheet: Sheet, ids: pa.Array, what: str) -> None:
    codes, forms = distinct(folded(ids))
    if len(forms) < len(ids):
        one, other = ids.filter(codes == np.bincount(codes).argmax())[:2].to_pylist()
        sheet.reading.note(f"The {what} ids {one[:80]!a} and {other[:80]!a} look alike, and count as two.")


def _end_times(sheet: Sheet, times: Ints, forecasts: Bools) -> Ints | None:
    if "end_time" not in sheet.cells:
        return None
    ends = times_of(
        sheet, "end_time", lambda rows, name, remedy: sheet.refuse(rows & forecasts, name, remedy)
    )
    given = forecasts & (ends != NO_TIME)
    sheet.refuse(
        given & ((times == NO_TIME) | (ends < times)),
        "end_time",
        "give the forecast a time that is not after it",
    )
    return np.where(given & (ends != NEVER), ends, NO_TIME)
