"""Keeping track of the forecasts that stand, at a cost that does not grow with the question.

`rows` holds every forecast in time order, and `latest` each forecaster's last row, or −1.
"""

import numpy as np

from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.core.jit import kernel
from kairosis_stream.events.times import EARLIEST
from kairosis_stream.methods.adaptive.calibration import Coefficients
from kairosis_stream.methods.adaptive.signals import Rows, Signals, calibrated, log_odds, signals_of
from kairosis_stream.methods.adaptive.weights import MAX_TURNS, WINDOW


@kernel
def place(
    rows: Rows,
    latest: Ints,
    length: int,
    position: int,
    value: float,
    weight: float,
    time: int,
    end: int,
    forecaster: int,
) -> None:
    """Put a forecast after the first `position` of `length` rows.

    A late forecast never brings a replaced one back, so the rows before it need nothing undone.
    """
    for index in range(length - 1, position - 1, -1):
        if rows[index]["forecaster"] >= 0:
            latest[rows[index]["forecaster"]] = rows[index]["replaces"]
        rows[index + 1] = rows[index]
    row = rows[position]
    row["value"], row["weight"], row["time"], row["end"] = value, weight, time, end
    row["forecaster"], row["log_odds"] = forecaster, log_odds(value)
    for index in range(position, length + 1):
        _enter(rows, latest, index)


@kernel
def append_many(
    rows: Rows,
    latest: Ints,
    length: int,
    columns: tuple[Floats, Floats, Ints, Ints, Ints],
    coefficients: Coefficients,
    tracing: bool,
) -> Floats:
    """Append forecasts, given as `place`'s last five arguments. With `tracing`, give the estimate after each."""
    values, weights, times, ends, forecasters = columns
    estimates = np.empty(len(values) if tracing else 0)
    for i in range(len(values)):
        place(rows, latest, length + i, length + i, values[i], weights[i], times[i], ends[i], forecasters[i])
        if tracing:
            estimates[i] = estimate_at(rows, length + i + 1, times[i], coefficients)
    return estimates


@kernel
def estimate_at(rows: Rows, length: int, now: int, coefficients: Coefficients) -> float:
    return calibrated(signals_at(rows, length, now), coefficients)


@kernel
def signals_at(rows: Rows, length: int, now: int) -> Signals:
    return signals_of(rows, window(rows, length, now), now)


@kernel
def window(rows: Rows, length: int, now: int) -> Ints:
    """The places of the latest rows that stand at `now`, oldest first. Links learn to skip the ended rows."""
    places, start = np.empty(WINDOW, np.int64), WINDOW
    index = length - 1
    while index >= 0 and start:
        row = rows[index]
        if now < row["end"]:
            start -= 1
            places[start] = index
        index = row["link"]
        # Only what ended by the latest forecast is gone for good: the next `now` may be earlier than this.
        while index >= 0 and rows[index]["end"] <= rows[length - 1]["time"]:
            index = row["link"] = rows[index]["link"]
    return places[start:]


@kernel
def _enter(rows: Rows, latest: Ints, index: int) -> None:
    row = rows[index]
    row["link"], row["replaces"], row["last_turn"] = index - 1, -1, -1
    row["posts"], row["turns"], row["move"] = 1, 1, 0
    if row["forecaster"] < 0:
        return
    previous = row["replaces"] = latest[row["forecaster"]]
    latest[row["forecaster"]] = index
    if previous < 0:
        return
    rows[previous]["end"] = EARLIEST
    same_turn = previous == index - 1
    row["posts"] = rows[previous]["posts"] + 1
    row["turns"] = min(rows[previous]["turns"] + (not same_turn), MAX_TURNS)
    row["last_turn"] = rows[previous]["last_turn"] if same_turn else previous
    if row["last_turn"] >= 0:
        row["move"] = np.sign(row["value"] - rows[row["last_turn"]]["value"])
