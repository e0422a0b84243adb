from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from kairosis_stream import InputError, Kairosis, batch
from kairosis_stream.core.limits import MAX_FORECASTS
from tests.needs import ROOT

BAD_VALUES = [float("nan"), float("inf"), -0.1, 1.2, True, np.True_, "0.5", None, [0.5], 10**400, 1j, pd.NA]


@pytest.mark.parametrize("bad", BAD_VALUES, ids=lambda bad: repr(bad)[:10])
def test_a_bad_forecast_changes_nothing(bad):
    question = Kairosis()
    question.update(0.4)
    before = question.to_bytes()
    with pytest.raises(InputError, match="give a number from 0 to 1"):
        question.update(bad)
    with pytest.raises(InputError, match="give a number from 0 to 1"):
        question.insert(0, bad)
    for call in (question.update_many, question.extend, batch):
        with pytest.raises(InputError, match=r"values\[1\] is .*give a number from 0 to 1"):
            call([0.3, bad, 0.2])
    assert question.to_bytes() == before


@pytest.mark.parametrize(
    "bad",
    [0.5, "0.5", {0.5}, np.zeros((2, 2)), np.array([True]), np.array(["0.5"]), np.ma.array([0.5], mask=[1])],
    ids=repr,
)
def test_values_must_be_a_sequence_of_numbers(bad):
    with pytest.raises(InputError, match="values"):
        Kairosis().update_many(bad)


@pytest.mark.parametrize(
    "values",
    [
        (0, 0.5, 1),
        iter([-0.0, Decimal("0.5"), np.int8(1)]),
        np.array([0, 0.5, 1], np.float32),
        np.array([0, 9, 0.5, 9, 1])[::2],
        np.array([0, 0.5, 1], ">f8"),
        pd.Series([0, 0.5, 1], index=[7, 8, 9]),
        pa.array([0, 0.5, 1]),
    ],
    ids=lambda values: type(values).__name__,
)
def test_the_usual_containers_are_taken(values):
    question = Kairosis()
    question.update_many(values)
    assert question.values().tobytes() == np.array([0, 0.5, 1]).tobytes()


def test_the_callers_array_is_left_alone():
    values = np.array([0.1, 0.1, 0.1, 0.9])
    assert Kairosis().update_many(values)[-1] == 0.1
    assert values[-1] == 0.9


@pytest.mark.parametrize("make", [Kairosis, lambda **settings: batch([], **settings)])
@pytest.mark.parametrize(
    ("name", "bad"),
    [
        *(("p", bad) for bad in (0, 1, -1, float("nan"), "0.1", None)),
        *(("lam", bad) for bad in (0, float("inf"), True)),
        *(("alpha", bad) for bad in (0, 1e7)),
        *(("bins", bad) for bad in (1, 2.5, 10**9, "5", [], [0.5, 0.5], [0.6, 0.3], [2.0])),
    ],
)
def test_bad_settings(make, name, bad):
    with pytest.raises(InputError, match=f"^{name}.* is .*: give"):
        make(**{name: bad})


def test_the_longest_history():
    question = Kairosis()
    question.update(0.5)
    with pytest.raises(InputError, match="limit of 16,777,216"):
        question.update_many(np.zeros(MAX_FORECASTS))
    assert len(question) == 1


def test_damaged_bytes_are_refused():
    question = Kairosis()
    question.update_many([0.1, 0.7])
    saved = question.to_bytes()
    for i in range(len(saved)):
        for damaged in (saved[:i], saved[:i] + bytes([saved[i] ^ 1]) + saved[i + 1 :]):
            with pytest.raises(InputError, match=r"damaged|is not a saved"):
                Kairosis.from_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        Kairosis.from_bytes(Kairosis._FORMAT.seal(b"short"))


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match=r"version 2, newer .* upgrade"):
        Kairosis.from_bytes(Kairosis._FORMAT._replace(version=2).seal(b""))


def test_the_stored_sample_of_version_1_opens():
    question = Kairosis.from_bytes((ROOT / "tests/samples/question-v1.bin").read_bytes())
    expected = batch([0.2, 0.25, 0.2, 0.8, 0.75, 1.0], p=0.2, lam=0.3, bins=4, alpha=0.5)
    assert np.array_equal(question.values(), expected.values())
    assert np.array_equal(question.log_posterior(), expected.log_posterior())
