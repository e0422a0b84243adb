"""What the service publishes. The JSON Schemas in `schemas/` describe the same fields."""

from base64 import b64encode
from typing import Literal

import msgspec

from kairosis_stream.events.types import Kind, Value

MESSAGE_VERSION = 1
# JSON's escapes can make text six times longer, and a dead letter must still fit in a Kafka record.
MAX_QUOTED_KEY_BYTES = 4 * 1024
MAX_QUOTED_VALUE_BYTES = 64 * 1024

Cause = Literal["invalid", "wrong_partition", "refused"]
Source = dict[str, str | int]

to_json = msgspec.json.Encoder().encode


class _Message(msgspec.Struct, tag_field="type", gc=False):
    version: int


class Estimate(_Message, tag="estimate"):
    question_id: str
    sequence: int
    n: int
    estimate: Value | None
    method: str
    kind: Kind | None
    time: str | None
    change_time: str | None
    closed: bool


class Alert(_Message, tag="alert"):
    question_id: str
    sequence: int
    n: int
    time: str | None
    change_time: str | None
    position: int
    before: float
    after: float
    probability: float


class Quoted(msgspec.Struct):
    """A refused record's key or value."""

    encoding: Literal["utf-8", "base64"]
    data: str
    truncated: bool


class DeadLetter(_Message, tag="dead_letter"):
    cause: Cause
    reason: str
    source: Source
    key: Quoted | None
    value: Quoted | None


def dead_letter(
    cause: Cause, reason: str, source: Source, key: bytes | None, value: bytes | None
) -> DeadLetter:
    return DeadLetter(
        MESSAGE_VERSION,
        cause,
        reason.encode(errors="backslashreplace").decode(),
        source,
        _quoted(key, MAX_QUOTED_KEY_BYTES),
        _quoted(value, MAX_QUOTED_VALUE_BYTES),
    )


def _quoted(raw: bytes | None, limit: int) -> Quoted | None:
    if raw is None:
        return None
    try:
        return Quoted("utf-8", raw[:limit].decode(), len(raw) > limit)
    except UnicodeDecodeError:
        return Quoted("base64", b64encode(raw[:limit]).decode(), len(raw) > limit)
