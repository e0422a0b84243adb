"""The report: one HTML file that holds its own data, styles and script."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from kairosis_stream.archives.archive import Archive
from kairosis_stream.archives.read import read_archive
from kairosis_stream.backtest.display import counted
from kairosis_stream.backtest.entrants import Methods, checked_entrants, with_benchmark
from kairosis_stream.backtest.parallel import Progress
from kairosis_stream.backtest.plan import checked_settings
from kairosis_stream.backtest.result import BacktestResult
from kairosis_stream.backtest.run import run_backtest
from kairosis_stream.backtest.skipped import NothingToScoreError
from kairosis_stream.files import PathLike, replacing
from kairosis_stream.methods.settings import Settings
from kairosis_stream.report.files import check_page_path
from kairosis_stream.report.packing import pack_archive
from kairosis_stream.report.payload import Packed, to_json
from kairosis_stream.report.scoreboard import question_losses, scoreboards
from kairosis_stream.report.series import USUAL_METHODS, series_of

_SCRIPTS = ("dom", "axes", "chart", "calibration", "table", "question", "moment", "main")


def write_report(
    source: Any,
    path: PathLike,
    *,
    title: str = "Forecast report",
    methods: Methods | None = None,
    aggregate_columns: str | Sequence[str] = (),
    benchmark: str | None = None,
    settings: Settings | None = None,
    checkpoints: Iterable[Any] | None = None,
    time_averaged: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> None:
    """Write the page for a path, a DataFrame or an `Archive`.

    The other arguments are those of `run_backtest`. `progress` counts each question twice: when it is scored,
    and when it is drawn.
    """
    check_page_path(path)
    columns = [aggregate_columns] if isinstance(aggregate_columns, str) else list(aggregate_columns)
    named = checked_entrants(USUAL_METHODS if methods is None else methods)
    entrants, benchmark = with_benchmark(checked_entrants(named, columns), benchmark)
    settings = checked_settings(settings)
    archive = read_archive(source, **{"extra": columns, **reading})
    notes = list(archive.notes)
    try:
        result = run_backtest(
            archive,
            methods=named,
            aggregate_columns=columns,
            benchmark=benchmark,
            settings=settings,
            checkpoints=checkpoints,
            time_averaged=time_averaged,
            jobs=jobs,
            progress=progress,
        )
    except NothingToScoreError as error:
        result, notes = None, [*notes, f"There are no scores, because {error}."]
    packed = pack_archive(archive, entrants, settings, jobs, progress)
    page = _rendered(
        archive, result, packed, list(entrants), benchmark, title=title, notes=notes, settings=settings
    )
    with replacing(path) as scratch:
        scratch.write_bytes(page.encode(errors="replace"))


def _rendered(
    archive: Archive,
    result: BacktestResult | None,
    packed: Sequence[Packed],
    methods: list[str],
    benchmark: str,
    **words: Any,
) -> str:
    boards = scoreboards(result) if result else []
    losses = question_losses(result, methods) if result else {}
    index = {
        "methods": methods,
        "calibration": {board["kind"]: list(board["curves"].items()) for board in boards},
        "questions": [{**question.row, "losses": losses.get(question.row["id"], [])} for question in packed],
    }
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    loader = PackageLoader(__package__, "assets")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    templates.filters["counted"] = counted
    return templates.get_template("page.html").render(
        archive=archive,
        listed=len(packed),
        boards=boards,
        score_notes=result.notes if result else (),
        series=series_of(methods),
        first=next((name for name in methods if name != benchmark), benchmark),
        second=benchmark,
        index=_embedded(index),
        packed=_embedded([question.detail for question in packed]),
        styles=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **words,
    )


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _embedded(document: object) -> str:
    """JSON in which no text can end its script element."""
    return to_json(document).decode().replace("<", "\\u003c")
