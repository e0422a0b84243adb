"""One question's events: their order, their repeats, and the close."""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, Literal

from kairosis_stream.core.checks import check_length
from kairosis_stream.core.limits import MAX_FORECASTS
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import FIELD_OF_KIND, Event, Forecast, Resolution, Withdrawal

Status = Literal["used", "repeat", "after_close"]
_time = attrgetter("time")


class History:
    """`log` holds every event but repeats, as they arrived, and all the rest follows from it."""

    __slots__ = (
        "_by_id",
        "_forecasts",
        "_other_events",
        "_ties",
        "close_time",
        "closed",
        "count",
        "first",
        "latest",
        "log",
        "resolution",
    )

    def __init__(self) -> None:
        self.log: list[Event] = []
        self.first: Forecast | None = None
        self.resolution: Resolution | None = None
        self.closed = False
        self.close_time: int | None = None
        # The time of the newest forecast or withdrawal that counts.
        self.latest: int | None = None
        # In time order. The first `count` were made by the close.
        self._forecasts: list[Forecast] = []
        self.count = 0
        self._by_id: dict[str, Event] = {}
        self._other_events: dict[Event, None] = {}
        # A forecast without an id can only repeat one of its own time, so only shared times are indexed.
        self._ties: dict[int, set[Hashable]] = {}

    def judge(self, event: Event) -> Status:
        """What `event` would be, or an InputError. Nothing changes."""
        if self.log and (event.time is None) != (self.log[0].time is None):
            has, others = ("no time", "times") if event.time is None else ("a time", "none")
            raise InputError(
                f"the event has {has}, and earlier ones have {others}: give a time to all or none"
            )
        if isinstance(event, Forecast):
            self._check_shape(event)
        if self._is_repeat(event):
            return "repeat"
        if isinstance(event, Forecast):
            check_length(len(self._forecasts) + 1)
        elif isinstance(event, Resolution):
            self._check_resolution(event)
            if self.resolution is None:
                return "used"
        return "after_close" if self._is_after_close(event) else "used"

    def record(self, event: Event, status: Status) -> int:
        """Keep an event that was judged. Return how many used events it puts after the close."""
        self.log.append(event)
        if not isinstance(event, (Forecast, Withdrawal)):
            self._other_events[event] = None
            return self._close(event)
        if event.id is not None:
            self._by_id[event.id] = event
        if isinstance(event, Forecast):
            self._place(event)
            self.count += status == "used"
        elif event.id is None and event.time is not None:
            self._other_events[event] = None
        if status == "used" and not self.is_late(event):
            self.latest = event.time
        return 0

    def record_run(self, events: Sequence[Event], start: int) -> list[Forecast]:
        """Keep and return the forecasts from `start` on that are plainly new, in order, and like the first.

        This is a short cut for the common case. Any other event ends the run, and must be judged.
        """
        first, latest, by_id = self.first, self.latest, self._by_id
        run: list[Forecast] = []
        if first is None or self.closed:
            return run
        kind, width = first.kind, _width(first)
        for index in range(start, min(len(events), start + MAX_FORECASTS - self.count)):
            event: Any = events[index]
            if type(event) is not Forecast or event.kind != kind or (width and _width(event) != width):
                break
            time = event.time
            if time is not None if latest is None else time is None or time <= latest:
                break
            if event.id is not None:
                if event.id in by_id:
                    break
                by_id[event.id] = event
            latest = time
            run.append(event)
        self.log += run
        self._forecasts += run
        self.count += len(run)
        self.latest = latest
        return run

    def is_late(self, event: Event) -> bool:
        """Whether something that counts is timed after `event`."""
        return event.time is not None and self.latest is not None and event.time < self.latest

    def position(self, event: Event) -> int:
        """How many of the forecasts come before `event`."""
        forecasts: list[Any] = self._forecasts
        if event.time is None or not forecasts or forecasts[-1].time <= event.time:
            return len(forecasts)
        return bisect_right(forecasts, event.time, key=_time)

    def forecast(self, index: int) -> Forecast:
        return self._forecasts[index]

    def forecasts(self) -> list[Forecast]:
        return self._forecasts[: self.count]

    def _is_after_close(self, event: Event) -> bool:
        return self.closed and (event.time is None or self.close_time is None or event.time > self.close_time)

    def _is_repeat(self, event: Event) -> bool:
        if isinstance(event, (Forecast, Withdrawal)) and event.id is not None:
            earlier = self._by_id.get(event.id)
            if earlier is not None and earlier != event:
                raise InputError(
                    f"the id {shown(event.id)} is taken by an event with other content, which stands: "
                    "give each event its own id"
                )
            return earlier is not None
        if not isinstance(event, Forecast):
            return event in self._other_events
        return event.time is not None and (event.forecaster_id, event.value) in self._made_at(event)

    def _made_at(self, event: Forecast) -> set[Hashable]:
        time: Any = event.time
        if time in self._ties:
            return self._ties[time]
        end = self.position(event)
        if not end or self._forecasts[end - 1].time != time:
            return set()
        tied = self._forecasts[bisect_left(self._forecasts, time, key=_time) : end]
        made: set[Hashable] = {(other.forecaster_id, other.value) for other in tied if other.id is None}
        if len(tied) > 1:
            self._ties[time] = made
        return made

    def _place(self, forecast: Forecast) -> None:
        self.first = self.first or forecast
        self._forecasts.insert(self.position(forecast), forecast)
        if forecast.id is None and forecast.time in self._ties:
            self._ties[forecast.time].add((forecast.forecaster_id, forecast.value))

    def _close(self, event: Event) -> int:
        if isinstance(event, Resolution):
            self.resolution = self.resolution or event
        if self._is_after_close(event):
            return 0
        self.closed, self.close_time = True, event.time
        if not self.is_late(event):
            return 0
        remaining = counted(self.log)
        self.count, self.latest = self.position(event), remaining[-1].time if remaining else None
        return len(counted(self.log[:-1])) - len(remaining)

    def _check_shape(self, forecast: Forecast) -> None:
        first = self.first
        if first is None:
            # Whichever of the two comes second is refused, so what is kept can be replayed in any order.
            if self.resolution is not None and not _can_resolve_to(forecast, self.resolution.outcome):
                raise InputError(
                    f"the forecast has {_shape(forecast)}, but the question resolved to "
                    f"{shown(self.resolution.outcome)}, which stands: give a forecast that allows that outcome"
                )
        elif forecast.kind != first.kind or _width(forecast) != _width(first):
            raise InputError(
                f"the forecast has {_shape(forecast)}, and earlier ones have {_shape(first)}: "
                "give all of a question's forecasts one kind and length"
            )

    def _check_resolution(self, event: Resolution) -> None:
        outcome, first = event.outcome, self.first
        if self.resolution is not None and self.resolution.outcome != outcome:
            raise InputError(
                f"outcome is {shown(outcome)}, but the question resolved to {shown(self.resolution.outcome)}, "
                "which stands: resolve a question once"
            )
        if first is not None and not _can_resolve_to(first, outcome):
            raise InputError(
                f"outcome is {outcome:g}: give a whole number from 0 to {_last_option(first)}, or null to annul"
            )


def in_time_order(log: list[Event]) -> list[Event]:
    """Equal times keep their order, as do events without times."""
    return sorted(log, key=_time) if log and log[0].time is not None else list(log)


def sorted_between_closes(events: Sequence[Event]) -> list[Event]:
    """An order that gives the same state and counts, in which few forecasts have to be moved up for another."""
    ordered: list[Event] = []
    for is_movable, group in groupby(events, _is_movable):
        run = list(group)
        ordered += sorted(run, key=_time) if is_movable else run
    return ordered


def _is_movable(event: Event) -> bool:
    return event.time is not None and isinstance(event, (Forecast, Withdrawal))


def counted(log: list[Event]) -> list[Event]:
    """The forecasts and withdrawals that were made by the close, in order."""
    events: list[Event] = []
    close: Event | None = None
    for event in in_time_order(log):
        if close is not None and (event.time is None or event.time != close.time):
            break
        if isinstance(event, (Forecast, Withdrawal)):
            events.append(event)
        else:
            close = event
    return events


def _can_resolve_to(forecast: Forecast, outcome: float | None) -> bool:
    if outcome is None or forecast.kind not in ("binary", "choice"):
        return True
    return outcome == int(outcome) and 0 <= outcome <= _last_option(forecast)


def _last_option(forecast: Forecast) -> int:
    return (_width(forecast) or 2) - 1


def _width(forecast: Forecast) -> int:
    return len(forecast.value) if isinstance(forecast.value, tuple) else 0


def _shape(forecast: Forecast) -> str:
    name = FIELD_OF_KIND[forecast.kind]
    return f"{name} of length {_width(forecast)}" if _width(forecast) else f"a {name}"
