"""Events as users write them: a JSON object, or a mapping with the same fields."""

import numbers
import re
from collections.abc import Mapping
from itertools import accumulate, pairwise
from math import fsum
from typing import Any

import msgspec

from kairosis_stream.core.checks import checked_number, checked_numbers, checked_weight
from kairosis_stream.core.limits import MAX_MAGNITUDE
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.times import format_time, parse_time
from kairosis_stream.events.types import (
    FIELD_OF_KIND,
    Close,
    Event,
    Forecast,
    Kind,
    Resolution,
    Value,
    Withdrawal,
)

MAX_MESSAGE_BYTES = 256 * 1024
MAX_NESTING = 32
MAX_ID_LENGTH = 1000
MAX_OPTIONS = 1000
MAX_CDF_POINTS = 2001
# Whole percentages over a few options can miss 100 by two.
SUM_TOLERANCE = 0.025

_decode_json = msgspec.json.Decoder().decode
_JSON_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_OUTCOME_WORDS = {"yes": 1.0, "no": 0.0, "annulled": None, "ambiguous": None}


def decode_event(message: bytes | str) -> Event:
    """Read and validate one JSON message."""
    data = message.encode(errors="surrogatepass") if isinstance(message, str) else message
    if len(data) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message has {len(data):,} bytes, past the limit of {MAX_MESSAGE_BYTES:,}: leave out other fields"
        )
    if data.count(b"[") + data.count(b"{") > MAX_NESTING and nesting_depth(data) > MAX_NESTING:
        raise InputError(f"the message is nested past the limit of {MAX_NESTING} levels: send a flat object")
    try:
        fields = _decode_json(data)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{shown(message)} is not JSON ({error}): send one UTF-8 JSON object") from None
    return parse_event(fields)


def parse_event(fields: Mapping[str, Any]) -> Event:
    """Validate one event's fields. Unknown fields are ignored, and None counts as absent."""
    if type(fields) is not dict and not isinstance(fields, Mapping):
        raise InputError(f"the event is {shown(fields)}: give an object with a question_id")
    question_id = checked_id(fields.get("question_id"), "question_id")
    try:
        return _parse(question_id, fields)
    except InputError as error:
        raise InputError(f"question {shown(question_id)}: {error}") from None


def event_fields(event: Event) -> dict[str, Any]:
    """The inverse of `parse_event`, ready for JSON."""
    fields = {name: value for name, value in msgspec.structs.asdict(event).items() if value is not None}
    for name in fields.keys() & {"time", "end_time"}:
        fields[name] = format_time(fields[name])
    if isinstance(event, Forecast):
        fields[FIELD_OF_KIND[fields.pop("kind")]] = fields.pop("value")
        if event.weight == 1:
            del fields["weight"]
        return fields
    if isinstance(event, Resolution):
        fields["outcome"] = event.outcome
    return {"type": type(event).__name__.lower(), **fields}


def checked_id(raw: Any, name: str) -> str:
    """Ids are text, and a whole number stands for its digits."""
    if isinstance(raw, str):
        if 0 < len(raw) <= MAX_ID_LENGTH and (raw.isascii() or raw.encode(errors="ignore").decode() == raw):
            return raw if type(raw) is str else str(raw)
    elif isinstance(raw, numbers.Integral):
        if not isinstance(raw, bool) and abs(int(raw)) < 10**MAX_ID_LENGTH:
            return str(int(raw))
    elif isinstance(raw, float) and raw.is_integer() and abs(raw) < 2**53:
        return str(int(raw))
    found = "missing" if raw is None else shown(raw)
    raise InputError(f"{name} is {found}: give text of 1 to {MAX_ID_LENGTH:,} characters, or a whole number")


def checked_value(raw: Any, kind: Kind) -> Value:
    """One forecast of the given kind."""
    name = FIELD_OF_KIND[kind]
    if kind == "binary":
        return checked_number(raw, name)
    if kind == "continuous":
        return checked_number(raw, name, -MAX_MAGNITUDE, MAX_MAGNITUDE)
    limit = MAX_OPTIONS if kind == "choice" else MAX_CDF_POINTS
    # A list that is too long is refused without a look at its elements.
    items = raw if isinstance(raw, list) and len(raw) > limit else checked_numbers(raw, name).tolist()
    values: tuple[float, ...] = tuple(items)
    if not 2 <= len(values) <= limit:
        raise InputError(f"{name} has {len(values):,} numbers: give from 2 up to the limit of {limit:,}")
    if kind == "choice":
        if abs(fsum(values) - 1) > SUM_TOLERANCE:
            raise InputError(f"{name} sums to {fsum(values):g}: give probabilities that sum to 1")
    else:
        for i, (before, after) in enumerate(pairwise(values), 1):
            if after < before:
                raise InputError(f"{name}[{i}] falls from {before} to {after}: give a CDF that never falls")
    return values


def _parse(question_id: str, fields: Mapping[str, Any]) -> Event:
    get = fields.get
    event_type, time, forecaster_id, event_id = get("type"), get("time"), get("forecaster_id"), get("id")
    if time is not None:
        time = parse_time(time)
    if event_type == "close":
        return Close(question_id, time)
    if event_type == "resolution":
        return Resolution(question_id, _outcome(fields), time)
    if event_id is not None:
        event_id = checked_id(event_id, "id")
    if event_type == "withdrawal":
        return Withdrawal(question_id, checked_id(forecaster_id, "forecaster_id"), time, event_id)
    if event_type is not None and event_type != "forecast":
        raise InputError(f"type is {shown(event_type)}: give forecast, withdrawal, close or resolution")

    kinds = [kind for kind, name in FIELD_OF_KIND.items() if get(name) is not None]
    if len(kinds) != 1:
        found = " and ".join(FIELD_OF_KIND[kind] for kind in kinds) or "no value"
        raise InputError(f"the forecast has {found}: give one of {', '.join(FIELD_OF_KIND.values())}")
    kind, end_time, weight = kinds[0], get("end_time"), get("weight")
    return Forecast(
        question_id,
        checked_value(fields[FIELD_OF_KIND[kind]], kind),
        time,
        None if forecaster_id is None else checked_id(forecaster_id, "forecaster_id"),
        event_id,
        None if end_time is None else _end_time(end_time, time),
        1.0 if weight is None else checked_weight(weight),
        kind,
    )


def _end_time(raw: Any, time: int | None) -> int:
    end_time = parse_time(raw, "end_time")
    if time is None or end_time < time:
        raise InputError(f"end_time is {shown(raw)}: give the forecast a time that is not after it")
    return end_time


def _outcome(fields: Mapping[str, Any]) -> float | None:
    if "outcome" not in fields:
        raise InputError("outcome is missing: give the outcome, or null to annul the question")
    raw = fields["outcome"]
    if raw is None:
        return None
    if isinstance(raw, str) and raw.lower() in _OUTCOME_WORDS:
        return _OUTCOME_WORDS[raw.lower()]
    return checked_number(
        int(raw) if isinstance(raw, bool) else raw, "outcome", -MAX_MAGNITUDE, MAX_MAGNITUDE
    )


def nesting_depth(data: bytes) -> int:
    brackets = _JSON_STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)
