"""The files that pictures are written to."""

from pathlib import Path
from typing import Any

import matplotlib

from kairosis_stream.exports import check_path
from kairosis_stream.files import PathLike, replacing

# Without a date, the same figure gives the same file.
_METADATA: dict[str, dict[str, Any]] = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_SETTINGS: Any = {
    "savefig.dpi": 150,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.15,
    "svg.fonttype": "none",
    "svg.hashsalt": "kairosis",
}


def check_page_path(path: PathLike) -> None:
    check_path(path, (".html", ".htm"), ".html")


def check_figure_path(path: PathLike) -> None:
    """Refuse a path that `save_figure` would refuse, before the work is done."""
    check_path(path, tuple(_METADATA), ".png, .svg or .pdf")


def save_figure(figure: Any, path: PathLike) -> None:
    """Write atomically, in the format that the suffix names. Text in an SVG stays text."""
    check_figure_path(path)
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch, matplotlib.rc_context(_SETTINGS):
        figure.savefig(scratch, format=suffix[1:], metadata=_METADATA[suffix])
