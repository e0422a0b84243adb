"""What a test does when something outside the repository is missing."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def need(present, what):
    """Skip the test unless `present`, or fail it under CI=true."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def data_folder():
    folder = Path(os.environ.get("KAIROSIS_DATA", ROOT.parent / "shared" / "data"))
    need(folder.is_dir(), "the real archives: set KAIROSIS_DATA to their folder")
    return folder.resolve()
