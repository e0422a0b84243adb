"""Sends whole questions to executors, where each group of them is read as an archive."""

import logging
from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, GroupedData
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import FractionalType

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.layouts.names import FORECAST_NAMES, QUESTION_NAMES, checked_mapping
from kairosis_stream.archives.layouts.recognise import forecast_sheet, question_sheet
from kairosis_stream.archives.options import Reading
from kairosis_stream.archives.read import read_archive
from kairosis_stream.archives.sheet import Sheet
from kairosis_stream.archives.tables.frames import frame_table
from kairosis_stream.archives.tables.table import Table
from kairosis_stream.core.checks import checked_integer
from kairosis_stream.errors import InputError, shown

_KEY, _GROUP, _ARRIVAL = "key", "group", "arrival"
_LOG = logging.getLogger("kairosis_stream.spark")


def map_archives(
    rows_of: Callable[[Archive], list[dict[str, Any]]],
    schema: pa.Schema,
    forecasts: DataFrame,
    questions: DataFrame | None,
    order_by: str | None,
    groups: int,
    reading: Mapping[str, Any],
) -> DataFrame:
    """Reading has a fixed cost of milliseconds, so a group holds many questions and not one."""
    groups = checked_integer(groups, "groups", 1, 2**31 - 1)
    # Mistakes in the keywords and the columns show at once, and not from inside a job.
    signature(read_archive).bind(forecasts, questions, **reading)
    names = Reading(
        checked_mapping(reading.get("columns"), FORECAST_NAMES, "columns"),
        checked_mapping(reading.get("question_columns"), QUESTION_NAMES, "question_columns"),
        extra=reading.get("extra", ()),
    )
    grouped = _grouped(forecasts, forecast_sheet(_header(forecasts, "forecasts"), names), groups)
    headers, question_headers = forecasts.columns, getattr(questions, "columns", ())
    if order_by is not None and order_by not in headers:
        raise InputError(f"order_by is {shown(order_by)}: give one of {shown(headers)}")

    def work(rows: pa.Table, about: pa.Table | None) -> pa.Table:
        found = []
        for own, facts in _parts(rows, about):
            facts = None if facts is None else _restored(facts, question_headers, None)
            archive = read_archive(_restored(own, headers, order_by), facts, **reading)
            if archive.counts.refused:
                _LOG.warning("%s. %s", archive.counts.summary(), " ".join(archive.notes))
            found += rows_of(archive)
        return pa.Table.from_pylist(found, schema)

    if questions is None:
        return grouped.applyInArrow(lambda rows: work(rows, None), from_arrow_schema(schema))
    about = _grouped(questions, question_sheet(_header(questions, "questions"), names), groups)
    return grouped.cogroup(about).applyInArrow(work, from_arrow_schema(schema))


def _header(frame: DataFrame, name: str) -> Table:
    if not isinstance(frame, DataFrame) or frame.isStreaming:
        raise InputError(f"{name} is {shown(frame)}: give a Spark DataFrame that is not streaming")
    return frame_table(pa.table([pa.nulls(0, pa.string()) for _ in frame.columns], frame.columns), name)


def _grouped(frame: DataFrame, sheet: Sheet, groups: int) -> GroupedData:
    """Columns travel under numbers, since `applyInArrow` fails on a name with a dot."""
    header = sheet.origins[0].headers.get("question_id")
    if header not in frame.columns:
        raise InputError("Spark needs a column of question ids: name it with columns={'question_id': COLUMN}")
    numbered = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    key = sql.xxhash64(_rough_id(numbered, f"c{frame.columns.index(header)}"))
    marks = {_KEY: key, _GROUP: sql.pmod(key, sql.lit(groups)), _ARRIVAL: sql.monotonically_increasing_id()}
    return numbered.withColumns(marks).groupBy(_GROUP)


def _rough_id(frame: DataFrame, name: str) -> Column:
    """Equal for all ids that the reader may take as one, such as 7, 7.0 and " 7". A few more do no harm."""
    text = frame[name].cast("string")
    if isinstance(frame.schema[name].dataType, FractionalType):
        text = sql.coalesce(frame[name].try_cast("long").cast("string"), text)
    return sql.regexp_replace(text, r"\.0\s*$|[^\p{L}\p{N}]", "")


def _parts(rows: pa.Table, about: pa.Table | None) -> list[tuple[pa.Table, pa.Table | None]]:
    """The reader refuses two tables that share no question, but in one group that can be chance."""
    if about and rows and not pc.any(pc.is_in(about[_KEY], rows[_KEY])).as_py():
        return [(rows, about[:0]), (rows[:0], about)]
    return [(rows, about)]


def _restored(table: pa.Table, headers: Sequence[str], order_by: str | None) -> pa.Table:
    """The user's columns, in order. A group's rows come in any order, but arrival settles equal times."""
    keys = [_ARRIVAL] if order_by is None else [f"c{headers.index(order_by)}", _ARRIVAL]
    ordered = table.sort_by([(key, "ascending") for key in keys])
    return ordered.drop_columns([_KEY, _GROUP, _ARRIVAL]).rename_columns(list(headers))
