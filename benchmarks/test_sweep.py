import numpy as np
import pytest

from benchmarks.baseline import kairosis_median
from benchmarks.timing import benchmarked, seconds
from kairosis_stream import read_archive, run_sweep


def baseline_backtest(questions, p, lam):
    """The forecasts are cut at the checkpoints beforehand, outside the timing."""
    return np.mean(
        [
            np.mean([(kairosis_median(values, p, lam) - outcome) ** 2 for values in seen])
            for seen, outcome in questions
        ]
    )


def seen_at_checkpoints(question):
    life = question.times[-1] - question.open_time
    counts = question.times.searchsorted(
        [question.open_time + life * k // 4 for k in (1, 2, 3)], side="right"
    )
    return [question.values[:count] for count in counts if count]


def test_the_papers_grid_against_separate_backtests(benchmark, data, figure):
    archive = read_archive(data / "metaculus/questions")
    questions = [(seen_at_checkpoints(question), question.outcome) for question in archive]
    cells = run_sweep(archive).to_frame()
    sample = list(cells.sample(10, random_state=0).itertuples())
    for cell in sample:
        assert baseline_backtest(questions, cell.p, cell.lam) == pytest.approx(cell.brier, abs=1e-6)

    each = np.mean(
        [seconds(lambda cell=cell: baseline_backtest(questions, cell.p, cell.lam), 3) for cell in sample]
    )
    ours = benchmarked(benchmark, lambda: run_sweep(archive), rounds=3)
    one_core = seconds(lambda: run_sweep(archive, jobs=1), 2)
    figure("Sweep of 50 × 50 on the Metaculus archive", ours, "s")
    figure("The same, against 2,500 NumPy and SciPy backtests", each * len(cells) / ours, "x", at_least=50)
    figure("The same, with the sweep on one core", each * len(cells) / one_core, "x")
