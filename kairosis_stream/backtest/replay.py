"""An archive as one stream in time order, compared with a from-scratch computation."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.columns import NO_TIME, as_dates
from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.archives.read import archive_of
from kairosis_stream.backtest.parallel import Progress, map_questions
from kairosis_stream.crowd.crowd import Crowd
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Forecast, Value
from kairosis_stream.exports import value_columns
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.table import MethodChoice

Check = Literal["every", "final", "none"]
_CHUNK = 2**18


class Mismatch(NamedTuple):
    question_id: str
    forecast: int
    difference: str


@dataclass(repr=False)
class Replay:
    """The final `crowd`, how many states were `checked`, and the `mismatches` among them."""

    crowd: Crowd
    checked: int = 0
    mismatches: list[Mismatch] = field(default_factory=list)
    _forecasts: list[Forecast] = field(default_factory=list)
    _estimates: list[Value | None] = field(default_factory=list)

    def __len__(self) -> int:
        """The number of forecasts that were streamed."""
        return len(self._forecasts)

    def __repr__(self) -> str:
        return f"<Replay of {len(self):,} forecasts: {self.checked:,} checked, {len(self.mismatches):,} mismatches>"

    def to_frame(self) -> pd.DataFrame:
        """One row a forecast, in the order of the stream, with its question's estimate after it."""
        forecasts = self._forecasts
        times = np.array([NO_TIME if f.time is None else f.time for f in forecasts], np.int64)
        table = pd.DataFrame({"question_id": pd.Series([f.question_id for f in forecasts], dtype=str)})
        table["n"] = table.groupby("question_id").cumcount() + 1
        table["time"] = as_dates(times)
        return table.assign(**value_columns("forecast", [f.value for f in forecasts])).assign(
            **value_columns("estimate", self._estimates)
        )


def run_replay(
    source: Any,
    method: MethodChoice = "kairosis",
    settings: Settings | None = None,
    *,
    check: Check = "every",
    jobs: int | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Replay:
    """Stream an archive, and check it after every forecast, in its final state only, or not at all.

    The checks after every forecast use all cores, or `jobs`. `progress` is told how many more questions are done.
    `source` is a path, a DataFrame or an `Archive`, and other keywords go to `read_archive`.

    >>> from kairosis_stream import simulate
    >>> run_replay(simulate(questions=2, forecasts=50))
    <Replay of 100 forecasts: 100 checked, 0 mismatches>
    """
    if check not in get_args(Check):
        raise InputError(f"check is {shown(check)}: give one of {', '.join(get_args(Check))}")
    archive = archive_of(source, **reading)
    advance = progress or (lambda count: None)
    replay = _streamed(archive, Crowd(method, settings), advance if check != "every" else lambda count: None)
    if check == "every":
        stepwise = partial(_check_every_forecast, method, settings)
        _compare(replay, archive, map_questions(stepwise, archive, jobs=jobs, progress=advance))
    if check != "none":
        _check_final_states(replay)
        replay.checked = (
            len(replay) if check == "every" else sum(len(replay.crowd[q]) > 0 for q in replay.crowd)
        )
    return replay


def _streamed(archive: Archive, crowd: Crowd, advance: Progress) -> Replay:
    replay, events, reported = Replay(crowd), archive.events(), 0
    for start in range(0, len(events), _CHUNK):
        chunk = events[start : start + _CHUNK]
        for event, estimate in zip(chunk, crowd.update_many(chunk), strict=True):
            if isinstance(event, Forecast):
                replay._forecasts.append(event)
                replay._estimates.append(estimate)
        share = len(archive) * (start + len(chunk)) // len(events)
        advance(share - reported)
        reported = share
    return replay


# The estimate after each forecast, and the differences from batch by the forecast's number.
_Stepwise = tuple[list[Value | None], dict[int, str]]


def _check_every_forecast(
    method: MethodChoice, settings: Settings | None, question: ArchivedQuestion
) -> _Stepwise:
    crowd, estimates, differences = Crowd(method, settings), [], {}
    for event in question.events():
        estimate = crowd.update(event).estimate
        if isinstance(event, Forecast):
            estimates.append(estimate)
            if difference := crowd[question.id]._verify():
                differences[len(estimates)] = difference
    return estimates, differences


def _compare(replay: Replay, archive: Archive, results: list[_Stepwise]) -> None:
    """The merged stream must give the very estimates that were checked one forecast at a time."""
    merged: dict[str, list[Value | None]] = defaultdict(list)
    for forecast, estimate in zip(replay._forecasts, replay._estimates, strict=True):
        merged[forecast.question_id].append(estimate)
    for question, (estimates, differences) in zip(archive, results, strict=True):
        for number, (in_bulk, alone) in enumerate(zip(merged[question.id], estimates, strict=True), 1):
            if in_bulk != alone:
                differences.setdefault(
                    number, f"the estimate is {in_bulk} in the merged stream, {alone} alone"
                )
        replay.mismatches += [Mismatch(question.id, *found) for found in sorted(differences.items())]


def _check_final_states(replay: Replay) -> None:
    known = {mismatch[:2] for mismatch in replay.mismatches}
    for question in map(replay.crowd.__getitem__, replay.crowd):
        if (question.id, len(question)) not in known and (difference := question._verify()):
            replay.mismatches.append(Mismatch(question.id, len(question), difference))
