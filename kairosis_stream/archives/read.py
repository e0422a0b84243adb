"""Reading an archive of forecasts, whatever its format and layout."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.assemble import assemble
from kairosis_stream.archives.cells.text import as_text
from kairosis_stream.archives.cells.times import parse_times
from kairosis_stream.archives.columns import NO_TIME
from kairosis_stream.archives.download import fetched_folder
from kairosis_stream.archives.layouts.names import FORECAST_NAMES, QUESTION_NAMES, checked_mapping
from kairosis_stream.archives.layouts.recognise import (
    forecast_sheet,
    holds_questions,
    known_keys,
    question_sheet,
)
from kairosis_stream.archives.options import Reading, checked_encoding, checked_zone
from kairosis_stream.archives.rows import Rows, parse_rows
from kairosis_stream.archives.sheet import Sheet, joined
from kairosis_stream.archives.tables.formats import tables_of
from kairosis_stream.archives.tables.frames import frame_table
from kairosis_stream.archives.tables.sources import documents
from kairosis_stream.archives.tables.table import Table, key_of
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.errors import InputError, printable, shown
from kairosis_stream.files import PathLike

_OTHER_EXPORT_FILES = ("commentdata", "scoredata", "keyfactordata")


def read_archive(
    source: PathLike | pd.DataFrame | Archive,
    questions: PathLike | pd.DataFrame | None = None,
    *,
    columns: Mapping[str, str | None] | None = None,
    question_columns: Mapping[str, str | None] | None = None,
    percent: bool = False,
    day_first: bool | None = None,
    decimal_comma: bool | None = None,
    timezone: str | tzinfo | None = None,
    encoding: str | None = None,
    bots: bool = True,
    skip_bad_rows: bool = False,
    extra: Sequence[str] = (),
) -> Archive:
    """Read, validate and sort forecasts, counting out repeats and those made after the close.

    `source` is a file, a folder, "-" for standard input, "metaculus" for the fetched archive, or a DataFrame.
    An `Archive` is returned as it is. `questions` holds the outcomes, titles and times.

    `columns` and `question_columns` map a field to its column, or to None to leave it out. `percent` says
    that probabilities run to 100. `day_first` and `decimal_comma` settle 03/04/2025 and 1,234 where no other
    row does. `timezone` is for times without an offset. `extra` names more columns to carry along. A bad row
    raises `InputError`, or with `skip_bad_rows` is counted in `counts` and described in `notes`.

    >>> frame = pd.DataFrame({"Question ID": [7, 7, 7], "Time": [2, 1, 2], "Forecast": ["40%", "0.2", "40%"]})
    >>> archive = read_archive(frame)
    >>> archive["7"].values.tolist(), archive.counts.repeated
    ([0.2, 0.4], 1)
    """
    reading = Reading(
        checked_mapping(columns, FORECAST_NAMES, "--column (columns=)"),
        checked_mapping(question_columns, QUESTION_NAMES, "--question-column (question_columns=)"),
        percent,
        day_first,
        decimal_comma,
        checked_zone(timezone),
        checked_encoding(encoding),
        bots,
        skip_bad_rows,
        (extra,) if isinstance(extra, str) else tuple(extra),
    )
    if isinstance(source, Archive):
        if questions is not None or replace(reading, extra=()) != Reading():
            raise InputError(
                "an Archive has been read already: give questions= and other reading options with a path or a "
                "DataFrame"
            )
        return source
    return assemble(*_read(source, questions, reading))


def archive_of(source: Any, questions: Any = None, **reading: Any) -> Archive:
    """`read_archive` for a function whose caller never sees the archive, and so gets its notes as warnings."""
    archive = read_archive(source, questions, **reading)
    for note in () if archive is source else archive.notes:
        warnings.warn(note, stacklevel=3)
    return archive


class AuthorsRows(NamedTuple):
    """One question of the authors' archive as its file has it: unsorted, with repeats and late forecasts."""

    id: str
    times: Ints
    values: Floats
    publish_wall_time: int
    outcome: float | None


def read_authors_rows(source: PathLike | pd.DataFrame) -> list[AuthorsRows]:
    """The rows that the published procedure works on. `publish_wall_time` has its offset dropped."""
    rows, about = _read(source, None, Reading())
    if not rows.sheet.traits.grouped_by_forecaster:
        raise InputError(
            f"{rows.sheet.origins[0].name} is not the authors' archive, whose columns include publish_time, "
            "t and x: run `kairosis fetch metaculus`, and give metaculus as the path"
        )
    archive = assemble(rows, about)
    order = np.argsort(rows.questions.codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(rows.questions.codes[order])) + 1)
    opened = as_text(rows.sheet.cells["open_time"].take([group[0] for group in groups]))
    walls = parse_times(
        pc.replace_substring_regex(opened, r"(:\d\d(?:\.\d+)?)(Z|[+-]\d\d:?\d\d)$", r"\1"), None
    )
    if (missing := walls.values == NO_TIME).any() or not walls.local.all():
        row = groups[(missing | ~walls.local).argmax()][0]
        raise InputError(f"{rows.sheet.describe(row, 'open_time')}: give an ISO 8601 time")
    return [
        AuthorsRows(question.id, rows.times[group], rows.values.taken(group), wall, question.outcome)
        for question, group, wall in zip(archive, groups, walls.values.tolist(), strict=False)
    ]


def _read(source: Any, questions: Any, reading: Reading) -> tuple[Rows, list[Sheet]]:
    if isinstance(source, str) and isinstance(questions, str) and source == questions == "-":
        raise InputError("standard input can hold the forecasts or the questions: give a path for the other")
    if isinstance(source, str) and source == "metaculus" and not Path(source).exists():
        source = fetched_folder()
    forecasts, about = _sheets(_tables(source, "the DataFrame", reading), reading)
    if questions is not None:
        tables = _tables(questions, "the questions DataFrame", reading)
        tables = [table for table in tables if holds_questions(table, reading)] or tables
        about.append(joined([question_sheet(table, reading) for table in tables]))
    elif reading.question_columns and not about:
        raise InputError(
            "--question-column (question_columns=) is for a questions file: give it with --questions"
        )
    if not len(forecasts) and forecasts.left_out["aggregate_rows"]:
        raise InputError(
            f"{forecasts.origins[0].name} holds no individual forecasts, only "
            f"{forecasts.left_out['aggregate_rows']:,} aggregate rows: ask its source for each forecaster's own"
        )
    return parse_rows(forecasts), about


def _tables(source: Any, name: str, reading: Reading) -> list[Table]:
    if isinstance(source, pd.DataFrame) or hasattr(source, "__arrow_c_stream__"):
        return [frame_table(source, name)]
    if not isinstance(source, str | os.PathLike) or source == "":
        raise InputError(f"cannot read {shown(source)}: give a path or a DataFrame")
    known, tables = known_keys(reading), []
    files = list(documents(os.path.expanduser(os.fsdecode(source)), reading))
    for document in files:
        if len(files) > 1 and key_of(document.stem) in _OTHER_EXPORT_FILES:
            continue
        found = [table for table in tables_of(document, known, reading) if table.headers]
        if not found:
            reading.note(f"{document.name} is empty.")
        tables += found
    if not tables:
        where = files[0].name if len(files) == 1 else printable(os.fsdecode(source))
        raise InputError(f"{where} is empty: give a table with a header, or JSON objects")
    return tables


def _sheets(tables: list[Table], reading: Reading) -> tuple[Sheet, list[Sheet]]:
    """The forecasts, and the questions that lie beside them."""
    beside = [len(tables) > 1 and holds_questions(table, reading) for table in tables]
    if all(beside):
        beside[0] = False
    forecasts = [forecast_sheet(t, reading) for t, about in zip(tables, beside, strict=True) if not about]
    questions = [question_sheet(t, reading) for t, about in zip(tables, beside, strict=True) if about]
    return joined(forecasts), [joined(questions)] if questions else []
