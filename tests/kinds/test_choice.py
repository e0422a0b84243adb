from math import fsum

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kairosis_stream import Crowd, batch
from kairosis_stream.methods.table import method_names
from tests.kinds.streams import CENTRES, events_of, question_of, weights_of


@given(seed=st.integers(0, 10**6), options=st.integers(2, 19), sharpness=st.sampled_from([0.01, 0.5, 5]))
def test_results_sum_to_one_and_follow_the_order_of_the_options(seed, options, sharpness):
    random = np.random.default_rng(seed)
    values, order = random.dirichlet([sharpness] * options, 12).round(3), random.permutation(options)
    for name in method_names("choice"):
        plain, reordered = (
            np.array(Crowd(name).update_many(events_of("choice", rows, weights_of(12, seed))))
            for rows in (values, values[:, order])
        )
        assert plain[:, order].tolist() == reordered.tolist()
        assert plain.min() >= 0
        assert max(abs(fsum(estimate) - 1) for estimate in plain) < 1e-15


@pytest.mark.parametrize("gaining", range(1, 12))
def test_the_posterior_responds_to_a_shift_in_any_option(gaining):
    """The leader keeps its lead and its bin, and the other options stay in the lowest."""
    before, after = np.full(12, 0.45 / 11), np.full(12, 0.01)
    before[0], after[0], after[gaining] = 0.55, 0.55, 0.35
    question = question_of("choice", [before] * 20 + [after] * 8)
    assert question.posterior().latest_change().position == 20
    assert question.estimate() == pytest.approx(after)
    # The eleven options that stood still dilute nothing.
    alone = batch([before[gaining]] * 20 + [0.35] * 8)
    assert question.posterior().posterior() == pytest.approx(alone.posterior(), abs=1e-7)


@pytest.mark.parametrize("name", CENTRES)
def test_two_options_are_a_binary_question(name):
    yes = np.random.default_rng(1).beta(np.repeat([2, 8], 20), 4)
    choice = question_of("choice", np.stack([yes, 1 - yes], axis=1), method=name)
    binary = question_of("binary", yes, method=name)
    assert choice.posterior().posterior() == pytest.approx(binary.posterior().posterior(), abs=1e-8)
    assert choice.estimate()[0] == pytest.approx(binary.estimate())


@pytest.mark.parametrize("name", ["median", "mean", "half"])
def test_a_cycle_gives_a_third_each(name):
    values = [(0.6, 0.3, 0.1), (0.1, 0.6, 0.3), (0.3, 0.1, 0.6)]
    assert question_of("choice", values, method=name).estimate() == pytest.approx([1 / 3] * 3)


def test_when_every_median_is_zero():
    values = np.eye(6)[:5]
    assert question_of("choice", values, method="median").estimate() == pytest.approx([0.2] * 5 + [0])
    assert question_of("choice", values, method="community").estimate() == pytest.approx([1 / 6] * 6)


def test_community_keeps_each_forecasters_standing_forecast():
    crowd = Crowd("community")

    def send(day, **fields):
        return crowd.update({"question_id": "q", "time": f"2025-03-0{day}", **fields}).estimate

    assert send(1, forecaster_id="a", probabilities=[1, 0, 0]) == pytest.approx([0.998, 0.001, 0.001])
    assert send(2, forecaster_id="a", probabilities=[0, 1, 0]) == pytest.approx([0.001, 0.998, 0.001])
    both = send(3, forecaster_id="b", probabilities=[0, 0, 1], end_time="2025-03-05")
    assert both == pytest.approx([0.001, 0.4995, 0.4995])
    assert send(4, forecaster_id="a", type="withdrawal") == pytest.approx([0.001, 0.001, 0.998])
    assert send(5, type="close") is None
