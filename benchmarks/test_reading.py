"""Reading a plain CSV, validated and sorted, against `pandas.read_csv` plus `to_datetime`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

from benchmarks.timing import benchmarked, seconds
from kairosis_stream.archives.read import read_archive

ROWS = 5_000_000
# The growth of the process's peak memory, which Linux gives in kB.
PEAK = """
import re, sys
from kairosis_stream.archives.read import read_archive
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
read_archive(sys.argv[1])
print(1024 * (peak() - before))
"""


def write_csv(path, rows):
    """Rows in no order, so that the reader has all the sorting to do."""
    rng = np.random.default_rng(0)
    times = np.datetime64("2024-01-01") + rng.integers(0, 365 * 86_400 * 10**6, rows).astype(
        "timedelta64[us]"
    )
    columns = {
        "question_id": np.char.add("q", rng.integers(0, rows // 500, rows).astype("U5")),
        "forecaster_id": np.char.add("u", rng.integers(0, 50_000, rows).astype("U5")),
        "time": np.datetime_as_string(times, timezone="UTC"),
        "probability": rng.integers(0, 101, rows) / 100,
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reading")
    yield write_csv(folder / "fifth.csv", ROWS // 5), write_csv(folder / "whole.csv", ROWS)
    for path in folder.iterdir():
        path.unlink()


def with_pandas(path):
    frame = pd.read_csv(path)
    frame["time"] = pd.to_datetime(frame["time"])
    return frame


def test_reading_time(benchmark, figure, files):
    fifth, whole = files
    assert read_archive(fifth).counts.used == ROWS // 5
    ours = benchmarked(benchmark, lambda: read_archive(whole), rounds=3)
    theirs, smaller = seconds(lambda: with_pandas(whole), 3), seconds(lambda: read_archive(fifth), 3)
    figure("Reading a CSV of five million rows, validated and sorted", ours, "s")
    figure("The same, against `read_csv` plus `to_datetime`", ours / theirs, "x", at_most=3)
    figure("Reading time a row, five million against one million", ours / 5 / smaller, "x", at_most=1.5)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_reading_memory(figure, files):
    fifth, whole = (int(subprocess.check_output([sys.executable, "-c", PEAK, path])) for path in files)
    assert whole > fifth > 0
    figure("Peak memory in reading five million rows", whole / ROWS, "bytes a row")
    figure("Reading memory a row, five million against one million", whole / 5 / fifth, "x", at_most=1.25)
