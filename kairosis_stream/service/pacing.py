"""Playing events back on a scaled clock."""

import time
from collections.abc import Iterable, Iterator

from kairosis_stream.events.times import SECOND
from kairosis_stream.events.types import Event


def paced(events: Iterable[Event], speed: float) -> Iterator[Event]:
    """Give each event when it is due, with `speed` seconds of event time passing in each real one."""
    first: int | None = None
    for event in events:
        if event.time is not None:
            if first is None:
                first, started = event.time, time.monotonic()
            while (wait := started + (event.time - first) / SECOND / speed - time.monotonic()) > 0:
                time.sleep(min(wait, 3600))
        yield event
