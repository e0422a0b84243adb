"""Which methods are drawn by default, and each one's colour and dashes, on the page and in figures alike."""

from collections.abc import Iterable
from itertools import cycle
from typing import NamedTuple

LEAD = "kairosis"


class Series(NamedTuple):
    """Dashes tell the lines apart where colours cannot: in print, or to a colour-blind reader."""

    colour: str
    dashes: tuple[int, ...] = ()
    width: float = 1.3


_USUAL = {
    LEAD: Series("#0b62c4", width=2.4),
    "median": Series("#667085", (6, 3), 1.6),
    "recent": Series("#0f8f6b"),
    "decay": Series("#9a5bc7", (2, 2)),
    "community": Series("#d9480f", (8, 2, 2, 2)),
    "adaptive": Series("#c2337f", (4, 2)),
}
_SPARE_COLOURS = ("#a07c00", "#0891b2", "#8a5a3c", "#5c940d", "#5f5bd7", "#c92a2a", "#4f7a7a")
USUAL_METHODS = tuple(_USUAL)


def series_of(names: Iterable[str]) -> dict[str, Series]:
    spare = map(Series, cycle(_SPARE_COLOURS), cycle([(), (5, 2), (1, 2)]))
    return {name: _USUAL.get(name) or next(spare) for name in names}
