import pytest
from click.testing import CliRunner
from hypothesis import settings

from kairosis_stream.cli import main
from tests.needs import data_folder

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    return data_folder()


@pytest.fixture
def kairosis():
    """Run the command in this process: `kairosis("replay", path)` has exit_code, stdout and stderr."""

    def run(*arguments, input=None):
        return CliRunner().invoke(main, [str(a) for a in arguments], input=input, catch_exceptions=False)

    return run


@pytest.fixture(scope="session")
def metaculus(data):
    from kairosis_stream import read_archive

    return read_archive(data / "metaculus" / "questions")
