"""Any archive as a river dataset."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

import pandas as pd
from msgspec.structs import replace
from river.datasets import base

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.read import read_archive
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.times import checked_delay
from kairosis_stream.events.types import FIELD_OF_KIND, Event, Forecast, Kind, Withdrawal

_TASKS: dict[Kind, tuple[str, type]] = {
    "binary": (base.BINARY_CLF, bool),
    "choice": (base.MULTI_CLF, int),
    "continuous": (base.REG, float),
    "distribution": (base.REG, float),
}


class ArchiveDataset(base.Dataset):
    """The forecasts of an archive's resolved questions in time order, each labelled with its outcome.

    A row holds a forecast event's fields and its number, `row`. When the outcome became known is itself a hint
    of the outcome, so only `delay` knows that.

    Parameters
    ----------
    source
        An `Archive`, or anything that `read_archive` reads.
    kind
        Which questions to use. By default, the archive's only kind, or else its binary ones.
    outcome_delay
        Days by which to hold back the outcomes that lack a resolution time, and so count as known at the close.
    options
        Arguments of `read_archive`.

    Attributes
    ----------
    skipped
        How many questions were left out, as they have no outcome, no forecast, or another kind.

    Examples
    --------
    >>> from kairosis_stream import simulate
    >>> x, y = next(iter(ArchiveDataset(simulate())))
    >>> list(x), type(y)
    (['question_id', 'probability', 'time', 'forecaster_id', 'row'], <class 'bool'>)
    """

    def __init__(
        self, source: Any, kind: Kind | None = None, outcome_delay: float = 0.0, **options: Any
    ) -> None:
        if isinstance(source, Archive) and options:
            raise InputError(f"{', '.join(options)} says how to read a file: pass it to read_archive instead")
        later = checked_delay(outcome_delay, "outcome_delay")
        archive = source if isinstance(source, Archive) else read_archive(source, **options)
        usable = [question for question in archive if question.outcome is not None and len(question.values)]
        kinds = {question.kind for question in usable}
        self.kind: Kind = kind or (kinds.pop() if len(kinds) == 1 else "binary")
        questions = {question.id: question for question in usable if question.kind == self.kind}
        if not questions:
            raise InputError(
                f"the archive has no resolved {shown(self.kind)} question: give its outcomes with questions=, "
                f"or give kind= as one of {', '.join(_TASKS)}"
            )
        task, label = _TASKS[self.kind]
        self.skipped = len(archive) - len(questions)
        self._forecasts = _with_withdrawals([e for e in archive.events() if e.question_id in questions])
        self._labels = {question.id: label(question.outcome) for question in questions.values()}

        # An outcome comes after every forecast of its own instant, and after its question's last one.
        times = [forecast.time for forecast in self._forecasts if forecast.time is not None]
        self._releases = {forecast.question_id: row + 1 for row, forecast in enumerate(self._forecasts)}
        for question in questions.values():
            if question.known_time is not None:
                row = bisect_right(
                    times, question.known_time + (later if question.resolve_time is None else 0)
                )
                self._releases[question.id] = max(row, self._releases[question.id])
        super().__init__(task=task, n_features=len(self._row(0)), n_samples=len(self._forecasts))  # type: ignore[no-untyped-call]

    def __iter__(self) -> Iterator[tuple[dict[Any, Any], Any]]:
        for row, forecast in enumerate(self._forecasts):
            yield self._row(row), self._labels[forecast.question_id]

    def moment(self, x: dict[Any, Any]) -> Any:
        """For the `moment` of river's evaluation: the row's number, which rows without times have too."""
        return x["row"]

    def delay(self, x: dict[Any, Any], y: object) -> int:
        """For the `delay` of river's evaluation: the number of rows until the outcome is known."""
        return self._releases[x["question_id"]] - int(x["row"])

    def _row(self, row: int) -> dict[Any, Any]:
        forecast = self._forecasts[row]
        fields = {
            "question_id": forecast.question_id,
            FIELD_OF_KIND[self.kind]: forecast.value,
            "time": _timestamp(forecast.time),
            "forecaster_id": forecast.forecaster_id,
            # Without a time or an id, a forecast could not be recognised when its label arrives.
            "id": forecast.id or (f"row {row}" if forecast.time is None else None),
            "end_time": _timestamp(forecast.end_time),
            "weight": None if forecast.weight == 1 else forecast.weight,
            "row": row,
        }
        return {name: value for name, value in fields.items() if value is not None}


def _timestamp(time: int | None) -> pd.Timestamp | None:
    return None if time is None else pd.Timestamp(time, tz="UTC")


def _with_withdrawals(events: list[Event]) -> list[Forecast]:
    """The forecasts alone. Every row is one to predict, so a withdrawal becomes its forecast's `end_time`."""
    forecasts: list[Forecast] = []
    standing: dict[tuple[str, str | None], int] = {}
    for event in events:
        if isinstance(event, Forecast):
            standing[event.question_id, event.forecaster_id] = len(forecasts)
            forecasts.append(event)
        elif isinstance(event, Withdrawal):
            row = standing.pop((event.question_id, event.forecaster_id), None)
            if row is None:
                continue
            if event.time is None:
                raise InputError(
                    f"question {shown(event.question_id)} has a withdrawal without a time, which no row can "
                    "hold: give the events times, or pass them to KairosisFeatures.learn_one yourself"
                )
            end_time = forecasts[row].end_time
            if end_time is None or event.time < end_time:
                forecasts[row] = replace(forecasts[row], end_time=event.time)
    return forecasts
