import json
import math

import pytest

from kairosis_stream import Calibration, Crowd, InputError, Settings, read_archive, simulate, train
from tests.needs import ROOT

SAMPLE = ROOT / "tests" / "samples" / "calibration-v1.json"
FIELDS = json.loads(SAMPLE.read_text())


def test_the_stored_sample_opens_and_still_means_the_same(tmp_path):
    calibration = Calibration.load(SAMPLE)
    calibration.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == SAMPLE.read_bytes()
    crowd = Crowd("adaptive", Settings(calibration=calibration))
    for name, value, day in (("a", 0.5, 1), ("b", 0.8, 1), ("a", 0.8, 31)):
        crowd.update({"question_id": "q", "forecaster_id": name, "probability": value, "time": day * 86_400})
    # Half the crowd moved up, and the forecasts' mean age is half a month.
    odds = 4**1.25 * math.exp(0.5 / 2) * 1.5**-0.75
    assert crowd["q"].estimate() == pytest.approx(odds / (1 + odds), abs=1e-12)


def test_settings_carry_the_content_through_json():
    settings = Settings(calibration=Calibration.load(SAMPLE))
    assert Settings.from_dict(json.loads(json.dumps(settings.to_dict()))) == settings != Settings()
    with pytest.raises(InputError, match=r"Calibration\.load"):
        Settings(calibration=str(SAMPLE))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FIELDS | {"version": 2, "new": 1}, "version 2, newer than the 1"),
        (FIELDS | {"version": "1"}, "version is '1'"),
        (FIELDS | {"extremizing": 1e9}, "from -100 to 100"),
        (FIELDS | {"revision": None}, "revision"),
        (FIELDS | {"stalenes": 1}, "unknown field"),
        (FIELDS | {"known_until": "soon"}, "known_until is 'soon'"),
        ({k: v for k, v in FIELDS.items() if k != "staleness"}, "lacks staleness"),
        ({}, "not a calibration"),
        (b"", "not a calibration"),
        (b"\x80\x04K\x01.", "not a calibration"),
        (b'{"a":' + b"[" * 60_000, "not a calibration"),
        (b" " * 70_000, "limit of 65,536 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name(tmp_path, content, message):
    path = tmp_path / "bad.json"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    with pytest.raises(InputError, match=rf"bad\.json: .*{message}"):
        Calibration.load(path)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), "1", True])
def test_a_bad_coefficient_is_refused(value):
    with pytest.raises(InputError, match="revision is"):
        Calibration(revision=value)


@pytest.fixture
def tables(tmp_path):
    archive = simulate(8, 40)
    archive.to_frame().to_csv(tmp_path / "bets.csv", index=False)
    archive.questions.to_csv(tmp_path / "outcomes.csv", index=False)
    return tmp_path / "bets.csv", tmp_path / "outcomes.csv"


def test_train_writes_a_file_that_the_other_commands_use(kairosis, tables, tmp_path):
    file, archive = tmp_path / "calibration.json", read_archive(*tables)
    trained = kairosis("train", tables[0], "--questions", tables[1], "-o", file, "--json")
    assert json.loads(trained.stdout) == json.loads(file.read_text())
    assert Calibration.load(file) == train(archive)

    def aggregated(*flags):
        result = kairosis("aggregate", tables[0], "--method", "adaptive", "--json", *flags)
        return {row["question_id"]: row["estimate"] for row in json.loads(result.stdout)}

    crowd = Crowd("adaptive", Settings(calibration=train(archive)))
    crowd.update_many(read_archive(tables[0]).events())
    assert (
        aggregated("--calibration", file) == {name: crowd[name].estimate() for name in crowd} != aggregated()
    )
    assert kairosis("replay", tables[0], "--method", "adaptive", "--calibration", file).exit_code == 0


def test_train_shows_what_it_learned(kairosis, tables):
    result = kairosis("train", tables[0], "--questions", tables[1])
    assert f"{train(read_archive(*tables)).extremizing:.3f}" in result.stdout
    assert "Learned from 8 of 8" in result.stderr
    assert "Nothing was saved" in result.stderr


def test_train_without_outcomes_writes_nothing(kairosis, tables, tmp_path):
    result = kairosis("train", tables[0], "-o", tmp_path / "calibration.json")
    assert result.exit_code == 2
    assert "--questions" in result.stderr
    assert not (tmp_path / "calibration.json").exists()
