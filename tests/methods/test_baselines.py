"""The simple methods, after every forecast, against their definitions."""

from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kairosis_stream import Crowd, InputError, Settings
from tests import reference
from tests.core.strategies import histories, value
from tests.crowd.events import event, forecast


def estimates(method, values, **settings):
    return Crowd(method, Settings(**settings)).update_many(map(forecast, values))


@pytest.mark.parametrize(
    ("method", "definition"),
    [
        ("median", np.median),
        ("mean", np.mean),
        ("recent", lambda values: np.median(values[4 * len(values) // 5 :])),
        ("recent-mean", lambda values: np.mean(values[4 * len(values) // 5 :])),
        ("half", lambda values: 0.5),
    ],
)
@given(st.lists(value, min_size=1, max_size=40))
def test_equal_weights(method, definition, values):
    assert estimates(method, values) == pytest.approx(estimates(definition, values), abs=1e-15)


@given(histories, st.sampled_from([1e-9, 0.1, 0.9]))
def test_decay(values, p):
    weights = np.cumsum((1 - p) ** np.arange(len(values))[::-1])
    assert reference.is_median(estimates("decay", values, p=p)[-1], values, weights)
    assert estimates("decay-mean", values, p=p)[-1] == pytest.approx(
        np.average(values, weights=weights), abs=1e-8
    )


@given(st.lists(st.tuples(st.integers(0, 30), value), min_size=1, max_size=80))
def test_community(posts):
    crowd, latest = Crowd("community"), {}
    for by, probability in posts:
        latest.pop(by, None)
        latest[by] = probability
        estimate, standing = crowd.update(forecast(probability, by=by)).estimate, list(latest.values())
        if len(standing) <= 2:
            assert estimate == np.median(standing)
        else:
            assert reference.is_median(estimate, standing, np.exp(np.sqrt(np.arange(1, len(standing) + 1))))


@pytest.mark.parametrize(
    "method", ["median", "mean", "recent", "recent-mean", "decay", "decay-mean", "community"]
)
@given(histories, st.sampled_from([1, -1e100]), st.integers(0, 1000).map(Random))
def test_long_runs_in_bulk_change_no_bit(method, values, scale, random):
    events = [
        event(day, value=scale * number, forecaster_id=random.choice([None, *range(20)]))
        | {"end_time": random.choice([None, event(day)["time"], event(day + 30)["time"]])}
        for day, number in enumerate(values)
    ]
    single, bulk, cut = Crowd(method), Crowd(method), random.randint(0, len(events))
    expected = [single.update(each).estimate for each in events]
    assert bulk.update_many(events[:cut]) + bulk.update_many(events[cut:]) == expected
    assert bulk["q"].estimate() == expected[-1]


def test_a_forecast_expires_at_its_end_time():
    expiring = forecast(0.2, 1, "a", end_time=event(3)["time"])
    found = Crowd("community").update_many([expiring, forecast(0.6, 2, "b"), forecast(0.6, 3, "b")])
    assert found == [0.2, 0.4, 0.6]


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'kairos'.*median, mean, kairosis"):
        Crowd("kairos")


def test_a_functions_bad_estimate_is_refused():
    with pytest.raises(InputError, match="gave a bad estimate: probability is 2"):
        estimates(np.sum, [1, 1])
