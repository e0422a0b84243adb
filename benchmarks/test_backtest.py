import os
from collections import Counter
from time import perf_counter

import pytest

from benchmarks.timing import benchmarked, seconds
from kairosis_stream import Settings, read_archive, run_backtest
from kairosis_stream.backtest.checkpoints import checked_checkpoints
from kairosis_stream.methods.table import create_method

BASELINES = ("median", "mean", "recent", "recent-mean", "decay", "decay-mean", "half", "community")
TEN = (*BASELINES, "kairosis", "kairosis-mean")


@pytest.fixture(scope="module")
def archive(data):
    return read_archive(data / "metaculus/questions")


def seconds_by_method(archive):
    """What each method spends on the calls that a backtest makes to it."""
    spent, checkpoints, settings = Counter(), checked_checkpoints(None), Settings()
    for question in archive:
        forecasts, stops = question.forecasts(), checkpoints.stops(question)
        counts = stops.counts.tolist()
        runs = [forecasts[start:end] for start, end in zip([0, *counts], counts, strict=False)]
        for name in TEN:
            start = perf_counter()
            method = create_method(name, "binary", settings)
            for run, moment in zip(runs, stops.moments.tolist(), strict=True):
                method.update_many(run)
                method.estimate(moment)
            spent[name] += perf_counter() - start
    return spent


def test_the_baseline_methods_are_not_the_slow_part(benchmark, archive, data, figure):
    scoring = benchmarked(benchmark, lambda: run_backtest(archive, methods=TEN, jobs=1), rounds=3)
    reading = seconds(lambda: read_archive(data / "metaculus/questions"), 2)
    rounds = [seconds_by_method(archive) for _ in range(3)]
    spent = {name: min(one[name] for one in rounds) for name in TEN}
    slowest = max(BASELINES, key=spent.get)
    together = sum(spent[name] for name in BASELINES)
    figure("Backtest of ten methods on the Metaculus archive, once it is read", scoring, "s")
    figure(
        "The eight baseline methods' share of it, with the reading",
        100 * together / (reading + scoring),
        "%",
        at_most=25,
    )
    figure(
        f"The slowest of them ({slowest}), against kairosis",
        spent[slowest] / spent["kairosis"],
        "x",
        at_most=1,
    )


def test_a_time_averaged_backtest_on_all_cores(benchmark, archive, figure):
    def run(jobs):
        return run_backtest(archive, methods=TEN, time_averaged=True, jobs=jobs)

    all_cores = benchmarked(benchmark, lambda: run(os.cpu_count()), rounds=2)
    figure("Time-averaged backtest of ten methods, on all cores", all_cores, "s")
    figure("The same, against one core", seconds(lambda: run(1), 2) / all_cores, "x")
