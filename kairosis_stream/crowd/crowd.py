"""The keyed state of many questions. Files, Kafka, river and Spark all go through it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

import msgspec

from kairosis_stream.crowd.history import Status
from kairosis_stream.crowd.question import Question
from kairosis_stream.crowd.snapshot import FORMAT, Snapshot
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Close, Event, Forecast, Resolution, Value, Withdrawal
from kairosis_stream.events.wire import checked_id, decode_event, parse_event
from kairosis_stream.files import PathLike, replacing
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.table import MethodChoice, check_method, create_method

RawEvent = Event | Mapping[str, Any] | str | bytes
_EVENT_TYPES = frozenset((Forecast, Withdrawal, Close, Resolution))


class Receipt(msgspec.Struct, frozen=True, gc=False):
    """What became of an event ("used", "repeat" or "after_close"), and its question's state after it."""

    question_id: str
    status: Status
    n: int
    estimate: Value | None


class Crowd:
    """Takes the events of many questions, in any order, and keeps each question's estimate.

    `method` is a method's name, a subclass of `Method`, or a function of a question's values so far.

    >>> crowd = Crowd()
    >>> _ = crowd.update({"question_id": "rain", "probability": 0.6, "time": "2025-03-02"})
    >>> crowd.update({"question_id": "rain", "probability": 0.2, "time": "2025-03-01"})
    Receipt(question_id='rain', status='used', n=2, estimate=0.6)
    >>> Crowd.from_bytes(crowd.to_bytes())["rain"].estimate()
    0.6
    """

    def __init__(self, method: MethodChoice = "kairosis", settings: Settings | None = None) -> None:
        check_method(method)
        if not isinstance(settings, Settings | None):
            raise InputError(f"settings is {shown(settings)}: give a Settings, such as Settings(p=0.05)")
        self._method, self._settings = method, settings or Settings()
        self._create_method = partial(create_method, method, settings=self._settings)
        self._questions: dict[str, Question] = {}
        self._dropped: set[str] = set()
        self._counts: Counter[str] = Counter(used=0, repeat=0, after_close=0, refused=0)

    @property
    def method(self) -> MethodChoice:
        return self._method

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def counts(self) -> dict[str, int]:
        """How many events were used, repeats, after the close, or refused. A snapshot does not keep these."""
        return dict(self._counts)

    def update(self, event: RawEvent) -> Receipt:
        """Take one event, as a mapping or as JSON. A refused one raises `InputError`, and changes nothing."""
        try:
            event = _parsed(event)
            question = self._question_for(event.question_id)
            try:
                status = question._apply(event, self._counts)
            except InputError as error:
                raise _located(error, question.id) from None
        except InputError:
            self._counts["refused"] += 1
            raise
        self._questions[question.id] = question
        try:
            return Receipt(question.id, status, len(question), question.estimate())
        except InputError as error:  # A method of the user's own gave a bad estimate.
            self._refuse_latest(question.id, status)
            raise _located(error, question.id) from None

    def update_many(self, events: Iterable[RawEvent], estimates: bool = True) -> list[Value | None]:
        """Take events in bulk, and return their questions' estimates after each. If one is refused, none is taken.

        With `estimates=False` the list is empty, and loading is faster.
        """
        counts: Counter[str] = Counter()
        touched: list[tuple[Question, int]] = []
        try:
            parsed = _all_parsed(events)
            results: list[Value | None] = [None] * len(parsed) if estimates else []
            for question_id, places in _places_by_question(parsed).items():
                question, own = self._question_for(question_id), [parsed[place] for place in places]
                touched.append((question, question._logged()))
                try:
                    if estimates:
                        for place, estimate in zip(places, question._trace(own, counts), strict=True):
                            results[place] = estimate
                    else:
                        question._load(own, counts)
                except InputError as error:
                    raise _located(error, question_id) from None
        except BaseException as error:
            self._counts["refused"] += isinstance(error, InputError)
            for question, logged in touched:
                question._roll_back(logged)
            raise
        self._questions.update((question.id, question) for question, _ in touched)
        self._counts.update(counts)
        return results

    def drop(self, question_id: str, force: bool = False) -> None:
        """Forget a closed question, but for a marker that refuses its later events.

        `force` does the same to a question that is open, or not known yet.
        """
        question_id = checked_id(question_id, "question_id")
        if not (force or question_id in self._dropped or (question_id in self and self[question_id].closed)):
            state = "open" if question_id in self else "not known"
            raise InputError(f"question {shown(question_id)} is {state}: close it first, or pass force=True")
        self._questions.pop(question_id, None)
        self._dropped.add(question_id)

    def __getitem__(self, question_id: str) -> Question:
        return self._questions[_key(question_id)]

    def __contains__(self, question_id: object) -> bool:
        try:
            return _key(question_id) in self._questions
        except InputError:
            return False

    def __iter__(self) -> Iterator[str]:
        return iter(self._questions)

    def __len__(self) -> int:
        return len(self._questions)

    def __repr__(self) -> str:
        return f"<Crowd of {len(self):,} questions, by {self._method}>"

    def to_bytes(self) -> bytes:
        """A versioned, checksummed snapshot. Equal states give equal bytes."""
        name = self._method if isinstance(self._method, str) else None
        questions = [self._questions[question_id].events() for question_id in sorted(self._questions)]
        return FORMAT.pack(Snapshot(name, self._settings.to_dict(), sorted(self._dropped), questions))

    @classmethod
    def from_bytes(cls, data: bytes, method: MethodChoice | None = None) -> Self:
        """Restore a snapshot, with its own method or another. A method of your own must be passed again."""
        snapshot = FORMAT.unpack(data, Snapshot)
        method = method or snapshot.method
        if method is None:
            raise InputError("the snapshot was made with a method of your own: pass it as method=")
        crowd = cls(method, Settings.from_dict(snapshot.settings))
        crowd.update_many([event for events in snapshot.questions for event in events], estimates=False)
        crowd._dropped = set(snapshot.dropped)
        return crowd

    def save(self, path: PathLike) -> None:
        """Write a snapshot atomically: a crash leaves the old file or the new one."""
        with replacing(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    @classmethod
    def load(cls, path: PathLike, method: MethodChoice | None = None) -> Self:
        """Read what `save` wrote."""
        try:
            return cls.from_bytes(Path(path).read_bytes(), method)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(), self._method)

    def _refuse_latest(self, question_id: str, status: Status) -> None:
        """Undo the latest `update`, which gave `status`, and count its event as refused."""
        question = self._questions[question_id]
        question._take_back(status, self._counts)
        self._counts["refused"] += 1
        if not question._logged():
            del self._questions[question_id]

    def _question_for(self, question_id: str) -> Question:
        question = self._questions.get(question_id)
        if question is not None:
            return question
        if question_id in self._dropped:
            raise InputError(
                f"question {shown(question_id)} closed, and its history was dropped: use a new question_id"
            )
        return Question(question_id, self._create_method)


def _key(question_id: object) -> str:
    return question_id if type(question_id) is str else checked_id(question_id, "question_id")


def _parsed(event: Any) -> Event:
    if type(event) in _EVENT_TYPES:
        return event  # type: ignore[no-any-return]
    return decode_event(event) if isinstance(event, (str, bytes)) else parse_event(event)


def _all_parsed(events: Iterable[RawEvent]) -> list[Event]:
    if (
        isinstance(events, str | bytes | Mapping)
        or hasattr(events, "columns")
        or not isinstance(events, Iterable)
    ):
        raise InputError(
            f"events is a {type(events).__name__}: give a list of events, or read_archive(table).events()"
        )
    parsed: list[Any] = list(events)
    if not _EVENT_TYPES.issuperset(map(type, parsed)):
        for place, event in enumerate(parsed):
            try:
                parsed[place] = _parsed(event)
            except InputError as error:
                raise InputError(f"events[{place}]: {error}") from None
    return parsed


def _places_by_question(events: list[Event]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = defaultdict(list)
    for place, event in enumerate(events):
        places[event.question_id].append(place)
    return places


def _located(error: InputError, question_id: str) -> InputError:
    return InputError(f"question {shown(question_id)}: {error}")
