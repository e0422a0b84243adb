"""The signals from scratch. It shares the formulas with the stream, and none of its bookkeeping."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kairosis_stream.events.times import EARLIEST
from kairosis_stream.events.types import Forecast
from kairosis_stream.methods.adaptive.signals import ROW, Signals, log_odds, signals_of
from kairosis_stream.methods.adaptive.weights import MAX_TURNS, WINDOW
from kairosis_stream.methods.values import values_of


def signals_from_scratch(forecasts: Sequence[Forecast], withdrawn: Mapping[str, int], now: int) -> Signals:
    """`withdrawn` gives how many of a forecaster's own forecasts came before their last withdrawal."""
    turns = _turns(forecasts)
    posts = Counter(forecast.forecaster_id for forecast in forecasts) if withdrawn else Counter()
    places = sorted(
        own[-1]
        for name, own in turns.items()
        if posts[name] != withdrawn.get(name) and ((end := forecasts[own[-1]].end_time) is None or now < end)
    )
    standing = [forecasts[index] for index in places[-WINDOW:]]
    own_turns = [turns.get(forecast.forecaster_id, ()) for forecast in standing]
    before = [forecasts[own[-2]] if len(own) > 1 else f for f, own in zip(standing, own_turns, strict=True)]
    rows = np.zeros(len(standing), ROW)
    rows["value"] = values_of(standing)
    rows["log_odds"] = [log_odds(forecast.value) for forecast in standing]  # type: ignore[arg-type]
    rows["weight"] = [forecast.weight for forecast in standing]
    rows["time"] = [EARLIEST if forecast.time is None else forecast.time for forecast in standing]
    rows["turns"] = [min(len(own) or 1, MAX_TURNS) for own in own_turns]
    rows["move"] = np.sign(rows["value"] - values_of(before))
    return signals_of(rows, np.arange(len(rows)), now)


def _turns(forecasts: Sequence[Forecast]) -> dict[Any, list[int]]:
    """The index of the last forecast of each of a forecaster's turns. One without an id goes by its index."""
    names = [index if f.forecaster_id is None else f.forecaster_id for index, f in enumerate(forecasts)]
    turns: dict[Any, list[int]] = {name: [] for name in names}
    for index, (name, following) in enumerate(zip(names, [*names[1:], None], strict=False)):
        if name != following:
            turns[name].append(index)
    return turns
