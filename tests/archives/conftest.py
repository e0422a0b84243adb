import pytest

from kairosis_stream.archives.read import read_archive


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read it. `questions` may be text too."""

    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    def run(content, questions=None, name="f.csv", **options):
        return read_archive(write(name, content), questions and write("q.csv", questions), **options)

    return run
