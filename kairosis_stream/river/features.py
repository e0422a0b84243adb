"""The consensus of many questions, as a transformer."""

import warnings
from collections.abc import Hashable
from typing import Any

from msgspec import Struct
from river import base

from kairosis_stream.core.envelope import Format
from kairosis_stream.crowd.crowd import Crowd
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import FIELD_OF_KIND, Event, Forecast, Kind
from kairosis_stream.events.wire import checked_id, parse_event
from kairosis_stream.methods.table import MethodChoice, create_method
from kairosis_stream.river.state import chosen_settings, new_crowd
from kairosis_stream.river.summary import summarise

_FORMAT = Format(b"KAIRORFT", 1, "a saved KairosisFeatures")
_NO_VALUES = dict.fromkeys(FIELD_OF_KIND.values())
# Predicting before learning is blind once a question. This many times more means that learning is held back.
_BLIND_ALLOWANCE = 100

Features = dict[str, float]


class _State(Struct):
    on: str | None
    by: str
    settings: list[str]
    crowd: bytes
    remembered: list[tuple[Forecast, Features]]


class KairosisFeatures(base.Transformer):
    """Each question's `estimate`, `spread`, `effective_count` and `since_change`.

    `learn_one` takes an event, with the fields that `Crowd.update` takes. `transform_one` needs only the
    question, and takes no forecast in. For a forecast that was learnt and has a time or an id, it gives the
    features as they stood just after it, so that a model whose labels come late trains on what it saw.

    Parameters
    ----------
    method
        A method's name, or a method of your own. If it has no posterior, all but `estimate` come from Kairosis.
    on
        The field that holds the probability, if rows do not use the usual fields.
    by
        The field that holds the question's id.
    settings
        Any fields of `Settings`, such as `p=0.05`.

    Attributes
    ----------
    crowd
        The `Crowd` behind the features, for reading.

    Examples
    --------
    >>> features = KairosisFeatures()
    >>> for probability in [0.1] * 20 + [0.9] * 8:
    ...     features.learn_one({"question_id": "rain", "probability": probability})
    >>> {name: round(value, 1) for name, value in features.transform_one({"question_id": "rain"}).items()}
    {'estimate': 0.9, 'spread': 0.3, 'effective_count': 10.5, 'since_change': 8.6}
    """

    def __init__(
        self,
        method: MethodChoice = "kairosis",
        on: str | None = None,
        by: str = "question_id",
        **settings: Any,
    ) -> None:
        if not (isinstance(by, str) and isinstance(on, str | None)):
            raise InputError(f"on is {shown(on)} and by is {shown(by)}: give each one field's name")
        self.on, self.by = on, by
        self._adopt(new_crowd(method, settings), list(settings))

    def learn_one(self, x: dict[Hashable, Any]) -> None:
        event = self._event(x)
        if event is None:
            # In river any feature may be missing from a row, so this is no error.
            value = self.on or "probability"
            warnings.warn(
                f"a row without {self.by!r} or {value!r} was not learnt: see on= and by=", stacklevel=2
            )
            return
        status = self.crowd.update(event).status
        if self._kairosis is not None:
            try:
                self._kairosis.update(event)
            except InputError:
                self.crowd._refuse_latest(event.question_id, status)
                raise
        if status == "used" and isinstance(event, Forecast) and (event.time, event.id) != (None, None):
            features = self._features(event.question_id, event.kind)
            self._remembered.setdefault(event.question_id, {})[event] = features

    def transform_one(self, x: dict[Hashable, Any]) -> dict[Any, float]:
        question_id, event = x.get(self.by), self._event(x)
        if question_id is None:
            return summarise("binary", None, None)
        if not isinstance(event, Forecast):
            return self._features(checked_id(question_id, self.by), "binary")
        if event.question_id not in self.crowd:
            self._note_blind()
        remembered = self._remembered.get(event.question_id, {}).get(event)
        return dict(remembered) if remembered else self._features(event.question_id, event.kind)

    def drop(self, question_id: str) -> None:
        """Free a question's memory, once its last label is learnt. Its later events are refused."""
        for crowd in (self.crowd, self._kairosis):
            if crowd is not None:
                crowd.drop(question_id, force=True)
        self._remembered.pop(checked_id(question_id, "question_id"), None)

    def __getstate__(self) -> tuple[bytes, MethodChoice]:
        remembered = [item for question in self._remembered.values() for item in question.items()]
        state = _State(self.on, self.by, list(self.settings), self.crowd.to_bytes(), remembered)
        return _FORMAT.pack(state), self.method

    def __setstate__(self, saved: tuple[bytes, MethodChoice]) -> None:
        state = _FORMAT.unpack(saved[0], _State)
        self.on, self.by = state.on, state.by
        self._adopt(Crowd.from_bytes(state.crowd, saved[1]), state.settings)
        for forecast, features in state.remembered:
            self._remembered.setdefault(forecast.question_id, {})[forecast] = features

    def _adopt(self, crowd: Crowd, settings: list[str]) -> None:
        self.crowd, self.method, self.settings = crowd, crowd.method, chosen_settings(crowd, settings)
        has_posterior = create_method(crowd.method, "binary", crowd.settings).posterior() is not None
        self._kairosis = None if has_posterior else Crowd.from_bytes(crowd.to_bytes(), "kairosis")
        self._remembered: dict[str, dict[Forecast, Features]] = {}
        self._blind = 0

    def _event(self, x: dict[Any, Any]) -> Event | None:
        fields = {**x, "question_id": x.get(self.by)}
        if self.on is not None:
            fields |= {**_NO_VALUES, "probability": x.get(self.on)}
        is_empty = fields.get("type") is None and all(fields.get(name) is None for name in _NO_VALUES)
        return None if is_empty or fields["question_id"] is None else parse_event(fields)

    def _features(self, question_id: str, kind: Kind) -> Features:
        if question_id not in self.crowd:
            return summarise(kind, None, None)
        question = self.crowd[question_id]
        source = question if self._kairosis is None else self._kairosis[question_id]
        return summarise(question.kind or kind, question.estimate(), source.posterior())

    def _note_blind(self) -> None:
        self._blind += 1
        if self._blind == len(self.crowd) + _BLIND_ALLOWANCE:
            warnings.warn(
                "KairosisFeatures keeps being asked about questions whose forecasts it has not learnt. If outcomes "
                "are delayed, use kairosis_stream.river.progressive_val_score, or river's learn_during_predict",
                stacklevel=3,
            )
