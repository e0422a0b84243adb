from math import log

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from kairosis_stream import run_backtest, simulate
from kairosis_stream.backtest.intervals import student_factor
from kairosis_stream.backtest.scores import crps
from tests.backtest.builders import day, frame, mean


def latest(values):
    return values[-1]


def test_binary_losses_are_averaged_within_a_question_and_then_over_questions():
    rows = pd.concat(
        [
            frame((0, 0.2), (2, 0.6), (4, 0.9)),
            frame((3, 0.1), (4, 0.9), question_id="late", outcome=0, open_time=day(0)),
        ]
    )
    result = run_backtest(rows, methods=latest)
    assert mean(result, "latest") == pytest.approx(((0.64 + 0.16 + 0.16) / 3 + 0.01) / 2)
    assert mean(result, "latest", "log") == pytest.approx((-log(0.2 * 0.6 * 0.6) / 3 - log(0.9)) / 2)


@pytest.mark.parametrize(("value", "outcome"), [(0.0, 1), (1.0, 0)])
def test_certainty_that_was_wrong_gets_the_clipped_log_loss(value, outcome):
    result = run_backtest(frame((0, value), outcome=outcome), methods="median")
    assert (mean(result, "median"), round(mean(result, "median", "log"), 3)) == (1, 6.908)
    assert result.to_dict()["log_clip"] == 0.001


def test_skill_comes_from_time_averaged_losses_plain_and_weighted():
    result = run_backtest(frame((1, 0.2), (2, 0.6), (3, 0.9), (4, 0.5), open_time=day(0)), methods=latest)
    own, median = np.array([0.8, 0.4, 0.1]) ** 2, np.array([0.8, 0.6, 0.4]) ** 2
    row = result.to_frame().iloc[0]
    assert row.skill == pytest.approx(1 - own.mean() / median.mean())
    assert row.weighted_skill == pytest.approx(1 - own @ [3, 2, 1] / (median @ [3, 2, 1]))


def test_continuous_questions_get_the_squared_error():
    result = run_backtest(frame((0, 10.0), (1, 99.0), field="value", outcome=13), methods="median")
    assert mean(result, "median", "squared_error") == 9


def test_multiple_choice_gets_the_brier_score_over_all_options_and_the_log_loss():
    result = run_backtest(frame((0, [0.5, 0.3, 0.2]), field="probabilities", outcome=2), methods="mean")
    assert mean(result, "mean") == pytest.approx(0.25 + 0.09 + 0.64)
    assert mean(result, "mean", "log") == pytest.approx(-log(0.2))


@pytest.mark.parametrize("outcome", [-0.005, 0, 0.123, 0.5, 0.97, 1, 3])
def test_crps_equals_its_integral(outcome):
    cdf, grid = np.sort(np.random.default_rng(0).random(11)), np.linspace(0, 1, 11)
    breaks = [*grid, np.clip(outcome, 0, 1)]
    exact, _ = integrate.quad(lambda x: (np.interp(x, grid, cdf) - (x >= outcome)) ** 2, 0, 1, points=breaks)
    assert crps(cdf, outcome) == pytest.approx(exact, abs=1e-12)


def test_time_averages_weigh_each_estimate_by_how_long_it_stood():
    times = {"open_time": day(0), "close_time": day(10), "scheduled_close_time": day(20)}
    result = run_backtest(frame((2, 0.25), (4, 0.8), **times), methods=[latest, "half"], time_averaged=True)
    assert mean(result, "latest") == pytest.approx((2 * 0.75**2 + 6 * 0.2**2) / 8)
    points = [100 * log(2 * q) / log(2) for q in (0.25, 0.8)]
    assert mean(result, "latest", "baseline") == pytest.approx((2 * points[0] + 6 * points[1]) / 20)
    assert mean(result, "half", "baseline") == pytest.approx(0, abs=1e-12)


def test_time_after_an_expiry_scores_no_baseline_points_for_that_method_alone():
    rows = frame(
        (0, [0.6, 0.2, 0.2], {"end_time": day(4)}), field="probabilities", outcome=0, close_time=day(10)
    )
    result = run_backtest(rows, methods=["mean", "community"], time_averaged=True)
    points = 100 * log(3 * 0.6) / log(3)
    assert mean(result, "mean", "baseline") == pytest.approx(points)
    assert mean(result, "community", "baseline") == pytest.approx(0.4 * points)


@pytest.mark.parametrize("degrees", [1, 2, 3, 4, 5, 30, 651, 10_000])
def test_the_interval_factor_is_students(degrees):
    assert student_factor(degrees) == pytest.approx(stats.t.ppf(0.975, degrees), abs=1e-9)


def test_differences_have_the_interval_of_a_paired_t_test():
    result = run_backtest(simulate(12, 40), methods=["kairosis", "recent"], benchmark="recent")
    losses = result.question_scores().pivot(index="question_id", columns="method", values="log")
    row = result.to_frame().set_index(["score", "method"]).loc["log", "kairosis"]
    paired, alone = stats.ttest_rel(losses.kairosis, losses.recent), stats.ttest_1samp(losses.kairosis, 0)
    assert (row.difference_low, row.difference_high) == pytest.approx(tuple(paired.confidence_interval()))
    assert (row.low, row.high) == pytest.approx(tuple(alone.confidence_interval()))


@pytest.mark.parametrize(
    ("methods", "verdict"),
    [
        (["median"], "Only median was scored, so there is nothing to compare."),
        (
            ["median", "mean"],
            "No method beats median on Brier score at the 95% level: it is a tie with mean.",
        ),
        (
            ["median", "half"],
            "median has the lowest Brier score, and beats every other method at the 95% level.",
        ),
        (["half", "mean"], "mean beats half on Brier score at the 95% level."),
        (
            ["half", "mean", "recent"],
            "mean and recent beat half on Brier score at the 95% level. "
            "mean scores lowest, but it is a tie with recent.",
        ),
    ],
)
def test_the_verdict_is_plain_and_admits_a_tie(methods, verdict):
    rows = pd.concat(frame((0, 0.8 + i / 100), question_id=i) for i in range(5))
    assert run_backtest(rows, methods=methods).verdict == verdict


def test_one_question_gives_no_interval_and_no_winner():
    result = run_backtest(frame((0, 0.9)), methods=["median", "half"])
    assert "one question cannot tell methods apart" in result.verdict
    assert result.to_dict()["methods"]["half"]["details"]["brier"]["low"] is None


@pytest.mark.filterwarnings("error")
def test_a_skill_that_overflows_is_null_and_spoils_no_other_figure():
    rows = pd.concat([frame((0, 1e-160), outcome=0, question_id="tiny"), frame((0, 0.2), outcome=0)])
    half = run_backtest(rows, methods="half").to_dict()["methods"]["half"]
    assert (half["brier"], half["details"]["brier"]["skill"]) == (0.25, None)
