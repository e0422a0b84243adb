"""A partition's event time."""

from collections import deque
from collections.abc import Iterable

WINDOW = 15


class EventClock:
    """The lower median of the latest events' times, which a few wild timestamps cannot move.

    >>> EventClock([10, 11, 10**18, 12]).now()
    11
    """

    def __init__(self, times: Iterable[int] = ()) -> None:
        self.times = deque(times, maxlen=WINDOW)

    def now(self) -> int | None:
        return sorted(self.times)[(len(self.times) - 1) // 2] if self.times else None
