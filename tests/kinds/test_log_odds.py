import numpy as np
import pytest

from kairosis_stream import InputError, Settings
from tests.kinds import reference
from tests.kinds.streams import question_of, values_of


def estimate(kind, values, **settings):
    return question_of(kind, values, method="kairosis-logodds", **settings).estimate()


@pytest.mark.parametrize("kind", ["binary", "choice", "distribution"])
@pytest.mark.parametrize("extremize", [0.5, 1, 2.5])
def test_the_centre_matches_the_reference(kind, extremize):
    values = values_of(kind, 40)
    expected = reference.mean_log_odds(values, reference.posterior(values).cumsum(), kind, extremize)
    assert estimate(kind, values, extremize=extremize) == pytest.approx(expected, abs=1e-7)


def test_extremizing_by_two_squares_the_odds():
    assert estimate("binary", [0.75] * 3, extremize=2) == pytest.approx(0.9)
    assert estimate("choice", [[0.5, 0.25, 0.25]], extremize=2) == pytest.approx([4 / 6, 1 / 6, 1 / 6])


def test_zero_and_one_are_clipped():
    assert estimate("binary", [0.0]) == pytest.approx(0.001)
    assert estimate("binary", [1.0]) == pytest.approx(0.999)
    assert estimate("choice", [[1, 0]]) == pytest.approx([0.999, 0.001])


def test_the_clip_does_not_swamp_a_question_of_many_options():
    assert estimate("choice", np.eye(1000)[:1])[0] > 0.99


@pytest.mark.parametrize("extremize", [0, -1, 11, float("nan"), "2", None])
def test_bad_extremizing_is_refused(extremize):
    with pytest.raises(InputError, match="extremize is"):
        Settings(extremize=extremize)
