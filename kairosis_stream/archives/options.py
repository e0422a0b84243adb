"""The settings of one reading."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from kairosis_stream.errors import InputError, shown

SKIP_FLAG = "--skip-bad-rows (skip_bad_rows=True)"


@dataclass(frozen=True)
class Reading:
    """The options of `read_archive`, and the notes that it gathers for the user."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    question_columns: Mapping[str, str | None] = field(default_factory=dict)
    percent: bool = False
    day_first: bool | None = None
    decimal_comma: bool | None = None
    zone: tzinfo | None = None
    encoding: str | None = None
    bots: bool = True
    skip_bad_rows: bool = False
    extra: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def checked_zone(raw: str | tzinfo | None) -> tzinfo | None:
    """None stands for UTC."""
    if raw is None or isinstance(raw, tzinfo):
        return raw
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", raw):
            return datetime.strptime(raw, "%z").tzinfo
        return None if raw.upper() in ("UTC", "Z") else ZoneInfo(raw)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(
            f"timezone is {shown(raw)}: give a name such as Europe/London, or an offset such as +02:00"
        ) from None


def checked_encoding(raw: str | None) -> str | None:
    if raw is None:
        return None
    try:
        "a".encode(raw)
    except (LookupError, ValueError, TypeError):
        raise InputError(f"encoding is {shown(raw)}: give a name such as utf-8 or cp1251") from None
    return raw
