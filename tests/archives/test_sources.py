"""Every function that takes an archive also takes what `read_archive` reads."""

from functools import partial

import pandas as pd
import pytest

from kairosis_stream import InputError, read_archive, run_backtest, run_replay, run_sweep, train
from kairosis_stream.report import write_report

FORECASTS = pd.DataFrame({"question_id": "a", "time": [1, 2, 3], "probability": [0.2, 0.6, -1]})
QUESTIONS = pd.DataFrame({"question_id": ["a"], "outcome": [1]})


@pytest.mark.parametrize(
    "run", [partial(run_backtest, methods="mean"), partial(run_sweep, inverse_p=3, lam=1), run_replay, train]
)
def test_rows_skipped_out_of_sight_raise_a_warning(run, recwarn):
    from_archive = run(read_archive(FORECASTS, QUESTIONS, skip_bad_rows=True))
    assert not recwarn.list
    with pytest.warns(UserWarning, match="Skipped 1 row") as caught:
        from_frame = run(FORECASTS, questions=QUESTIONS, skip_bad_rows=True)
    assert caught[0].filename == __file__
    assert repr(from_frame) == repr(from_archive)


def test_a_report_takes_reading_options(tmp_path):
    write_report(FORECASTS, tmp_path / "a.html", questions=QUESTIONS, skip_bad_rows=True, methods="mean")
    page = (tmp_path / "a.html").read_text()
    assert "Skipped 1 row" in page
    assert "There are no scores" not in page


def test_reading_options_are_not_ignored_for_an_archive():
    with pytest.raises(InputError, match="has been read already"):
        run_backtest(read_archive(FORECASTS[:2], QUESTIONS), bots=False)


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    FORECASTS[:2].to_csv(tmp_path / "forecasts.csv", index=False)
    assert read_archive("~/forecasts.csv").counts.used == 2


@pytest.mark.parametrize("values", [[2.9, 3.1], [-1.2, 250.0]])
def test_quantities_in_a_column_called_forecast_get_their_own_remedy(values):
    table = pd.DataFrame({"question_id": "gdp", "Forecast": values})
    with pytest.raises(InputError, match="--column value=Forecast"):
        read_archive(table)
    assert read_archive(table, columns={"value": "Forecast"})["gdp"].values.tolist() == values


def test_repeats_that_may_be_different_people_are_noted():
    table = pd.DataFrame({"question_id": "a", "date": "2025-01-01", "expert": ["x", "y"], "probability": 0.8})
    (note,) = read_archive(table).notes
    assert "--column forecaster_id=COLUMN" in note
    assert read_archive(table, columns={"forecaster_id": "expert"}).counts.used == 2
    assert not read_archive(table.assign(date="2025-01-01 10:11:12")).notes
