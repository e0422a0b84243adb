"""Reading an archive of forecasts."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.authors import infer_forecasters
from kairosis_stream.archives.columns import NO_TIME, ForecastColumns, QuestionColumns, objects
from kairosis_stream.archives.counts import Counts

_NAMES = {
    "t": "time", "x": "probability", "publish_time": "open_time", "resolution": "outcome",
    "userId": "forecaster_id", "probAfter": "probability", "contractId": "question_id",
    "closeTime": "close_time", "resolutionTime": "resolve_time",
}  # fmt: skip


def _ns(frame: Any, name: str) -> Any:
    if name not in frame:
        return np.full(len(frame), NO_TIME)
    column = frame[name]
    how: Any = {"unit": "ms"} if column.dtype.kind in "if" else {"format": "ISO8601"}
    return pd.DatetimeIndex(pd.to_datetime(column, utc=True, **how)).as_unit("ns").asi8  # type: ignore[attr-defined]


def _csv(paths: Any) -> Any:
    kinds = {"question_id": str, "forecaster_id": str}
    frames = [pd.read_csv(p, dtype=kinds, float_precision="round_trip") for p in paths]
    return pd.concat(frames, ignore_index=True).rename(columns=_NAMES)


def read_archive(source: Any, questions: Any = None, **options: Any) -> Archive:
    """Read a CSV file or a folder of them."""
    if isinstance(source, Archive):
        return source
    paths = sorted(Path(source).glob("*.csv")) if Path(source).is_dir() else [Path(source)]
    about = [p for p in paths if p.stem in ("questions", "markets")]
    rows = _csv([p for p in paths if p not in about])
    rows["time"] = _ns(rows, "time" if "time" in rows else "createdTime")
    facts = _csv([questions] if questions else about) if questions or about else rows
    facts = facts if "question_id" in facts else facts.rename(columns={"id": "question_id"})
    facts = facts.rename(columns={"createdTime": "open_time"}).drop_duplicates("question_id")
    ids = pd.Index(facts.question_id)
    rows["q"] = ids.get_indexer(rows.question_id)
    if "open_time" in rows:
        rows["forecaster_id"] = infer_forecasters(rows.q.to_numpy(), rows.time.to_numpy()).astype(str)
    field = "probability" if "probability" in rows else "value"
    distinct = rows.drop_duplicates([c for c in ("q", "time", field, "forecaster_id") if c in rows])
    close, resolve = _ns(facts, "close_time"), _ns(facts, "resolve_time")
    close = np.where((resolve != NO_TIME) & (resolve < close), resolve, close)
    used = distinct[(close[distinct.q] == NO_TIME) | (distinct.time <= close[distinct.q])]
    used = used.sort_values(["q", "time"], kind="stable")
    last = close.copy()
    np.maximum.at(last, rows.q, rows.time)
    raw = facts.outcome if "outcome" in facts else pd.Series([np.nan] * len(ids))
    outcomes = np.array([{"YES": 1, "NO": 0, "MKT": np.nan}.get(o, o) for o in raw], dtype=float)
    return Archive(
        QuestionColumns(
            objects(ids),
            objects(facts.title if "title" in facts else [None] * len(ids)),
            np.full(len(ids), field == "value", dtype=np.int8),
            np.zeros(len(ids), dtype=np.int64),
            objects([None] * len(ids)),
            outcomes,
            objects(["unresolved" if np.isnan(o) else "resolved" for o in outcomes]),
            np.ones(len(ids), dtype=bool),
            close != NO_TIME,
            {
                "open_time": _ns(facts, "open_time"),
                "close_time": close,
                "scheduled_close_time": close,
                "resolve_time": resolve,
                "known_time": np.where(resolve == NO_TIME, last, resolve),
            },
        ),
        ForecastColumns(
            np.bincount(used.q, minlength=len(ids)),
            used[field].to_numpy(dtype=float),
            used.time.to_numpy(),
            used.index.to_numpy(),
            objects(used.forecaster_id) if "forecaster_id" in used else None,
        ),
        {},
        Counts(len(rows), len(used), len(rows) - len(distinct), len(distinct) - len(used)),
    )
