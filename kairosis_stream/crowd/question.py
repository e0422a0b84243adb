"""One question of a crowd: its history, and a method that is kept in step with it."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from kairosis_stream.core.posterior import Posterior
from kairosis_stream.crowd.history import History, Status, counted, in_time_order, sorted_between_closes
from kairosis_stream.events.types import Event, Forecast, Kind, Value, Withdrawal
from kairosis_stream.methods.base import Method, ignores_withdrawals
from kairosis_stream.methods.values import is_long_run


class Question:
    """A view of one question. Times are nanoseconds since 1970 in UTC, or None if its events have none."""

    __slots__ = ("_create_method", "_history", "id", "method")

    def __init__(self, question_id: str, create_method: Callable[[Kind], Method]) -> None:
        self.id, self._create_method, self._history = question_id, create_method, History()
        self.method: Method | None = None

    def __len__(self) -> int:
        """The number of forecasts that count."""
        return self._history.count

    def estimate(self) -> Value | None:
        """The consensus now, or None when there is no forecast to make it from."""
        return self.method.estimate(self.now) if self.method is not None and self._history.count else None

    def posterior(self) -> Posterior | None:
        """The posterior over the latest change, with its weights and quantiles, if the method has one."""
        return self.method.posterior() if self.method is not None and self._history.count else None

    def change_time(self) -> int | None:
        """The time of the forecast at the most probable place of the latest change, given that there was one."""
        posterior = self.posterior()
        return None if posterior is None else self._history.forecast(posterior._peak() - 1).time

    @property
    def now(self) -> int | None:
        """The latest event time, which stops at the close."""
        return self._history.close_time if self._history.closed else self._history.latest

    @property
    def kind(self) -> Kind | None:
        return self._history.first.kind if self._history.first else None

    @property
    def closed(self) -> bool:
        return self._history.closed

    @property
    def close_time(self) -> int | None:
        return self._history.close_time

    @property
    def resolved(self) -> bool:
        return self._history.resolution is not None

    @property
    def outcome(self) -> float | None:
        """None until the question resolves, and if it is annulled."""
        return self._history.resolution.outcome if self._history.resolution else None

    def forecasts(self) -> list[Forecast]:
        """The forecasts that count, in order."""
        return self._history.forecasts()

    def events(self) -> list[Event]:
        """Every event but repeats, in time order. Replaying them gives this same state."""
        return in_time_order(self._history.log)

    def __repr__(self) -> str:
        return f"<Question {self.id!r}: {len(self)} forecasts, estimate {self.estimate()}>"

    def _apply(self, event: Event, counts: Counter[str]) -> Status:
        status = self._history.judge(event)
        if self.method is None:
            # A first forecast sets the kind even after the close, so the method must be able to take that kind.
            in_step = not isinstance(event, Forecast)
        else:
            in_step = status != "used" or self._feed(self.method, event)
        if not in_step:
            self.method = self._rebuilt([*self._history.log, event])
        self._record(event, status, counts)
        return status

    def _trace(self, events: Sequence[Event], counts: Counter[str]) -> list[Value | None]:
        """Take events, and give the estimate after each."""
        estimates: list[Value | None] = []
        while len(estimates) < len(events):
            if self.method is not None and (run := self._history.record_run(events, len(estimates))):
                estimates += self.method.trace(run)
                counts["used"] += len(run)
            if len(estimates) < len(events):
                self._apply(events[len(estimates)], counts)
                estimates.append(self.estimate())
        return estimates

    def _load(self, events: Sequence[Event], counts: Counter[str]) -> None:
        """Take events in any order. Late ones rebuild the method once, unless the events are few."""
        history, done, method, is_sorted = self._history, 0, self.method, False
        are_few = not is_long_run(len(events), history.count)
        waiting: list[Event] = []
        while done < len(events):
            run = history.record_run(events, done)
            waiting += run
            counts["used"] += len(run)
            done += len(run)
            if done == len(events):
                break
            event = events[done]
            if not is_sorted and history.is_late(event):
                events, done, is_sorted = sorted_between_closes(events[done:]), 0, True
                continue
            status = history.judge(event)
            if status == "used" and method is not None:
                if not history.is_late(event):
                    waiting.append(event)
                elif not (are_few and self._feed_after(method, waiting, event)):
                    method = None
            self._record(event, status, counts)
            done += 1
        if method is not None:
            _feed_in_order(method, waiting)
        elif history.first is not None:
            self.method = self._rebuilt(history.log)

    def _verify(self) -> str | None:
        """Describe any difference from a from-scratch computation."""
        if self.method is None or not len(self):
            return None
        try:
            return self.method.verify(self.forecasts(), self.now)
        except NotImplementedError:
            streamed, rebuilt = self.estimate(), self._rebuilt(self._history.log).estimate(self.now)
            return (
                None
                if streamed == rebuilt
                else f"the estimate is {streamed} streamed, {rebuilt} from scratch"
            )

    def _logged(self) -> int:
        return len(self._history.log)

    def _roll_back(self, logged: int) -> None:
        log, self._history, self.method = self._history.log[:logged], History(), None
        self._load(log, Counter())

    def _take_back(self, status: Status, counts: Counter[str]) -> None:
        """Undo the latest `_apply`, which gave `status`."""
        counts[status] -= 1
        if status != "repeat":
            log = self._history.log
            cut_off = max(0, len(counted(log[:-1])) - len(counted(log)))
            counts.update(used=cut_off, after_close=-cut_off)
            self._roll_back(len(log) - 1)

    def _record(self, event: Event, status: Status, counts: Counter[str]) -> None:
        counts[status] += 1
        if status != "repeat" and (cut_off := self._history.record(event, status)):
            counts["used"] -= cut_off
            counts["after_close"] += cut_off

    def _feed(self, method: Method, event: Event) -> bool:
        """Pass one event to the method, or return False if the method must be rebuilt."""
        late = self._history.is_late(event)
        if isinstance(event, Forecast):
            if late:
                return method.insert(self._history.position(event), event)
            method.update(event)
        elif isinstance(event, Withdrawal):
            if late:
                return method.insert_withdrawal(event)
            method.withdraw(event)
        return not late

    def _feed_after(self, method: Method, waiting: list[Event], event: Event) -> bool:
        """`_feed`, once the method has taken the events that were `waiting`."""
        _feed_in_order(method, waiting)
        waiting.clear()
        return self._feed(method, event)

    def _rebuilt(self, log: list[Event]) -> Method:
        first = next(event for event in log if isinstance(event, Forecast))
        method = self._create_method(first.kind)
        _feed_in_order(method, counted(log))
        return method


def _feed_in_order(method: Method, events: list[Any]) -> None:
    if ignores_withdrawals(method):
        # Each run of forecasts can cost a pass over the whole question, so withdrawals must not cut them up.
        events = [event for event in events if type(event) is Forecast]
    for event_type, run in groupby(events, type):
        if event_type is Forecast:
            method.update_many(list(run))
        elif event_type is Withdrawal:
            for withdrawal in run:
                method.withdraw(withdrawal)
