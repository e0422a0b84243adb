"""The cost of a forecast, with its median, as a question grows."""

from time import perf_counter

import numpy as np
import pytest

from benchmarks.timing import benchmarked
from kairosis_stream import Kairosis
from tests import streams

STREAMS = {
    "steady, grid": lambda n: streams.steady(n).round(2),
    "steady, distinct": streams.steady,
    "shifting, grid": lambda n: streams.shifting(n).round(2),
    "shifting, distinct": streams.shifting,
    "uniform, grid": lambda n: streams.uniform(n).round(2),
    "uniform, distinct": streams.uniform,
    "constant, grid": streams.constant,
    "constant but for noise of 1e-9, distinct": lambda n: streams.constant(n) + 1e-9 * streams.uniform(n),
}


def cost(values, start, end, full_pass=False, rounds=3):
    """Seconds a forecast from `start` to `end`, including any sorting and growing that falls in between."""
    best = float("inf")
    for _ in range(rounds):
        question = Kairosis(full_pass=full_pass)
        question.extend(values[: start - 10])
        question.update_many(values[start - 10 : start])
        began = perf_counter()
        question.update_many(values[start:end])
        best = min(best, perf_counter() - began)
    return best / (end - start)


@pytest.mark.parametrize("name", STREAMS)
def test_cost_at_a_million(figure, name):
    values = STREAMS[name](1_125_000)
    # Each stretch holds about as many growths of the state as is usual at its length.
    short, long = cost(values, 8000, 12_000, rounds=9), cost(values, 875_000, 1_125_000)
    full = cost(values, 10**6, 10**6 + 200, full_pass=True)
    figure(f"At 10⁶ against 10⁴ ({name}; {long * 1e6:.2f} µs)", long / short, "x the time", at_most=3)
    figure(f"At 10⁶ against the full pass ({name})", full / long, "x", at_least=100)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("the balanced stream, the worst found", streams.balanced(101_000)),
        (
            "Beta(2, 3), a steady stream near that balance",
            np.random.default_rng(0).beta(2, 3, 101_000).round(2),
        ),
    ],
    ids=["balanced", "near balance"],
)
def test_the_worst_streams(figure, name, values):
    bounded, full = (cost(values, 100_000, 101_000, full_pass) for full_pass in (False, True))
    figure(f"At 10⁵ against the full pass: {name} ({bounded * 1e6:.0f} µs)", bounded / full, "x the time")


def test_a_late_forecast(benchmark, figure):
    values = streams.shifting(110_000).round(2)
    history, fresh = values[:100_000], values[100_000:].tolist()
    delays = np.random.default_rng(0).integers(1, 11, len(fresh)).tolist()
    late, ordinary = Kairosis(), Kairosis()
    late.extend(history)
    ordinary.extend(history)

    def insert_all():
        for value, delay in zip(fresh, delays, strict=True):
            late.insert(len(late) - delay, value)
            late.median()

    def update_all():
        began = perf_counter()
        for value in fresh:
            ordinary.update(value)
            ordinary.median()
        return perf_counter() - began

    ratio = benchmarked(benchmark, insert_all, rounds=2) / min(update_all() for _ in range(3))
    figure("A forecast up to 10 places late at 10⁵, against an ordinary one", ratio, "x the time", at_most=20)
