"""One written time, in the forms that people and spreadsheets use beyond ISO 8601."""

import re
import unicodedata
from datetime import date, datetime
from typing import NamedTuple

from kairosis_stream.events.times import DAY, SECOND

_MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
_TIME = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\ )?
    (?: (?P<y1>\d{4}) (?P<s1>[-/.]) (?P<m1>\d\d?) (?P=s1) (?P<d1>\d\d?)
      | (?P<y2>\d{4}) (?P<m2>\d\d) (?P<d2>\d\d)
      | (?P<first>\d\d?) (?P<s3>[-/.]) \ ? (?P<second>\d\d?) (?P=s3) \ ? (?P<y3>\d{4}|\d\d)
      | (?P<d4>\d\d?) (?:st|nd|rd|th|\.)? [-/\ ]? (?P<m4>[a-z]{3,9}) \.?,? [-/\ ]? (?P<y4>\d{4}|\d\d)
      | (?P<m5>[a-z]{3,9}) \.? [-\ ] (?P<d5>\d\d?) (?:st|nd|rd|th)? ,? [-\ ] (?P<y5>\d{4}) )
    (?: (?:t|,?\ |\ at\ ) (?P<hour>\d\d?) (?:[:.]? (?P<minute>\d\d)
        (?:[:.]? (?P<seconds>\d\d) (?:[.,] (?P<fraction>\d+))? )? )? \ ? (?P<half>[ap]\.?m\.?)? )?
    \ ? (?P<utc>z|utc|gmt)? (?: (?P<sign>[+-]) (?P<hours>\d\d?) (?: :? (?P<minutes>[0-5]\d))? (?:\ utc)? )?""",
    re.VERBOSE | re.ASCII,
)
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_FIRST_SHORT_YEAR = 1969


class WallTime(NamedTuple):
    """Nanoseconds since 1970 on the writer's clock, and that clock's offset from UTC where it is given."""

    nanoseconds: int
    offset: int | None


class UnsettledOrderError(Exception):
    """A date such as 03/04/2025 was met, and nothing says whether its day or its month is first."""


def parse_wall_time(text: str, day_first: bool | None) -> WallTime | None:
    """None if the text is no time.

    >>> parse_wall_time("Jan 1, 1970 1:00 AM", None), parse_wall_time("02/01/70", True).nanoseconds == DAY
    (WallTime(nanoseconds=3600000000000, offset=None), True)
    """
    match = _matched(text)
    if match is None:
        return None
    try:
        days = date(*_calendar(match, day_first)).toordinal() - _EPOCH_DAY
        return WallTime(days * DAY + _clock(match), _offset(match))
    except ValueError:
        return None


def shows_day_first(text: str) -> bool | None:
    """What this date alone says about the order: 25/03/2025 has its day first."""
    match = _matched(text)
    return _order(match) if match and match["first"] else None


def _matched(text: str) -> re.Match[str] | None:
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")
    return _TIME.fullmatch(" ".join(plain.lower().split()))


def _order(match: re.Match[str]) -> bool | None:
    first, second = int(match["first"]) > 12, int(match["second"]) > 12
    return None if first == second else first


def _calendar(match: re.Match[str], day_first: bool | None) -> tuple[int, int, int]:
    if match["first"]:
        first, second = int(match["first"]), int(match["second"])
        if day_first is None:
            day_first = _order(match)
        if day_first is None and first != second and max(first, second) <= 12 and min(first, second) > 0:
            raise UnsettledOrderError(match.string)
        return (_year(match["y3"]), second, first) if day_first else (_year(match["y3"]), first, second)
    form = next(form for form in "1245" if match["y" + form])
    return _year(match["y" + form]), _month(match["m" + form]), int(match["d" + form])


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else _FIRST_SHORT_YEAR + (int(digits) - _FIRST_SHORT_YEAR) % 100


def _month(word: str) -> int:
    return int(word) if word.isdigit() else [name.startswith(word) for name in _MONTHS].index(True) + 1


def _clock(match: re.Match[str]) -> int:
    hour, minute, seconds = (int(match[name] or 0) for name in ("hour", "minute", "seconds"))
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * match["half"].startswith("p")
    if (hour, minute, seconds) != (24, 0, 0):
        datetime(1970, 1, 1, hour, minute, seconds)
    return (3600 * hour + 60 * minute + seconds) * SECOND + int((match["fraction"] or "")[:9].ljust(9, "0"))


def _offset(match: re.Match[str]) -> int | None:
    if not match["sign"]:
        return 0 if match["utc"] else None
    if int(match["hours"]) > 23 or not match["hour"]:
        raise ValueError
    return int(match["sign"] + "1") * (60 * int(match["hours"]) + int(match["minutes"] or 0)) * 60 * SECOND
