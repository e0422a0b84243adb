"""`kairosis fetch metaculus`, against a server on loopback that fails in each way we could think of."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from kairosis_stream.archives import download
from kairosis_stream.archives.read import read_archive
from kairosis_stream.errors import InputError
from tests.archives.test_formats import zipped

FILES = {
    f"{i}.csv": b"id,title,publish_time,close_time,resolution,question_id,t,x\n"
    b"%d,Rain?,2020-01-01 00:00:00+01:00,2020-02-01 00:00:00+01:00,1.0,%d,2020-01-05 00:00:00,0.3\n" % (i, i)
    for i in (1, 2)
}
FOLDER = "Kairosis-abc/intermediary/questions/"
OTHERS = {
    "Kairosis-abc/model.pkl": b"\x80\x04",
    FOLDER + "../../../outside.csv": b"no",
    FOLDER + "a.py": b"no",
}
WHOLE = zipped({FOLDER + name: data for name, data in FILES.items()} | OTHERS)
ALTERED = zipped({FOLDER + name: data.replace(b"0.3", b"0.4") for name, data in FILES.items()})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        answer = self.server.answers.pop(0) if self.server.answers else WHOLE
        if answer == "stall":
            self.server.finished.wait(5)
        elif isinstance(answer, int):
            self.send_response(answer)
            self.send_header("Location", "/moved.zip")
            self.end_headers()
        elif answer != "hang up":
            self.send_response(200)
            if answer != "cut, with no length":
                self.send_header("Content-Length", str(len(answer if isinstance(answer, bytes) else WHOLE)))
            self.end_headers()
            self.wfile.write(answer if isinstance(answer, bytes) else WHOLE[:100])

    def log_message(self, *_):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KAIROSIS_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answers, server.requests, server.finished = [], 0, threading.Event()
        listed = "".join(f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in FILES.items())
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(download, "URL", f"http://127.0.0.1:{server.server_port}/archive.zip")
        monkeypatch.setattr(download, "DIGEST", hashlib.sha256(listed.encode()).hexdigest())
        monkeypatch.setattr(download, "PAUSES_SECONDS", (0, 0))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


def kept(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_the_question_files_are_kept_and_then_work_as_a_path(kairosis, server, cache):
    with pytest.raises(InputError, match="run `kairosis fetch metaculus`"):
        read_archive("metaculus")
    assert json.loads(kairosis("fetch", "metaculus", "--json").stdout)["downloaded"]
    assert kept(cache.parent) == FILES
    assert read_archive("metaculus").counts.used == 2
    assert "already" in kairosis("fetch", "metaculus").stdout
    assert server.requests == 1


@pytest.mark.parametrize("faults", [[302], [503, 429], ["cut"], ["hang up"]])
def test_passing_faults_are_outlasted(kairosis, server, cache, faults):
    server.answers += faults
    assert kairosis("fetch", "metaculus").exit_code == 0
    assert kept(cache) == FILES


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([404], "404"),
        ([500] * 3, "500"),
        (["cut"] * 3, "broke off"),
        (["stall"] * 3, "timed out"),
        (["cut, with no length"], "not a whole zip"),
        ([b"<html>Sign in to this network</html>"], "not a whole zip"),
        ([ALTERED], "digest"),
        ([zipped({FOLDER + "1.csv": FILES["1.csv"]})], "digest"),
    ],
    ids=range(8),
)
def test_a_failed_fetch_leaves_nothing(kairosis, server, cache, monkeypatch, faults, message):
    server.answers += faults
    if "stall" in faults:
        monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.05)
    result = kairosis("fetch", "metaculus")
    assert (result.exit_code, message in result.stderr) == (1, True)
    assert list(cache.iterdir()) == []


@pytest.mark.parametrize("limit", ["MAX_DOWNLOAD_BYTES", "MAX_QUESTION_BYTES"])
def test_size_limits_are_named(kairosis, server, cache, monkeypatch, limit):
    monkeypatch.setattr(download, limit, 50)
    assert "limit of 50 bytes" in kairosis("fetch", "metaculus").stderr
    assert list(cache.iterdir()) == []


def test_a_full_disk_leaves_nothing(kairosis, server, cache, monkeypatch):
    write = Path.write_bytes

    def write_one(path, data):
        if path.name == "2.csv":
            raise OSError(28, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", write_one)
    assert kairosis("fetch", "metaculus").exit_code == 1
    assert list(cache.iterdir()) == []


def test_a_changed_cache_is_refused_and_repaired_from_a_local_zip(kairosis, server, cache, tmp_path):
    kairosis("fetch", "metaculus")
    (download.cache_folder() / "1.csv").write_bytes(FILES["1.csv"][:-5])
    with pytest.raises(InputError, match="has changed"):
        read_archive("metaculus")
    (tmp_path / "copy.zip").write_bytes(WHOLE)
    assert kairosis("fetch", "metaculus", "--from", "copy.zip").exit_code == 0
    assert (kept(cache), server.requests) == (FILES, 1)


def test_the_pinned_digest_is_that_of_the_real_files(data):
    assert download.is_intact(data / "metaculus/questions")
