from functools import partial
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import click

from kairosis_stream.cli.archive_options import ArchiveSource, archive_options
from kairosis_stream.cli.method_options import method_options
from kairosis_stream.cli.output import json_option, note, print_json, print_table, save_table

if TYPE_CHECKING:
    from kairosis_stream.archives.question import ArchivedQuestion
    from kairosis_stream.events.types import Value
    from kairosis_stream.methods.settings import Settings

_LIST_SHOWN = 8
_LABEL_WIDTH = 20
_TITLE_WIDTH = 70


@click.command()
@archive_options()
@method_options
@click.option("-o", "--output", metavar="FILE", help="Also write the estimates (.csv or .parquet).")
@json_option
def aggregate(
    source: ArchiveSource, method: str, settings: "Settings", output: str | None, as_json: bool
) -> None:
    """Give each question's estimate now.

    "Now" is the question's latest event, or its close.
    """
    import pandas as pd

    from kairosis_stream.backtest.estimates import estimate_now
    from kairosis_stream.backtest.parallel import map_questions
    from kairosis_stream.exports import value_columns
    from kairosis_stream.methods.table import method_names

    source.check_tables(output)
    archive = source.load()
    # If the method takes none of them, its own refusal names the methods that do.
    questions = [question for question in archive if method in method_names(question.kind)] or list(archive)
    found = map_questions(partial(estimate_now, method=method, settings=settings), questions)
    if left_out := len(archive) - len(questions):
        note(f"Questions of kinds that {method} does not take were left out: {left_out:,}.")
    rows: list[dict[str, Any]] = [
        {"question_id": question.id, "n": len(question.values), "estimate": estimate}
        for question, estimate in zip(questions, found, strict=True)
    ]

    if as_json:
        print_json(rows)
    else:
        titles = [shorten(question.title or "", _TITLE_WIDTH, placeholder="…") for question in questions]
        print_table(
            ("question", "n", method, "title" * any(titles)),
            (
                (question.id, f"{len(question.values):,}", _brief(question, estimate), title)
                for question, estimate, title in zip(questions, found, titles, strict=True)
            ),
            left=(0, 3),
        )
    if output:
        estimates = value_columns("estimate", [row["estimate"] for row in rows])
        save_table(pd.DataFrame(rows, columns=["question_id", "n"]).assign(**estimates), output)


def _brief(question: "ArchivedQuestion", estimate: "Value | None") -> str:
    """Of a long list, a CDF shows five evenly spaced points, and multiple choice its two leading options."""
    if not isinstance(estimate, tuple):
        return "none" if estimate is None else f"{estimate:.6g}"
    numbers = [f"{number:.3f}" for number in estimate]
    if len(numbers) <= _LIST_SHOWN:
        return " ".join(numbers)
    if question.kind == "distribution":
        return " … ".join(numbers[(len(numbers) - 1) * quarter // 4] for quarter in range(5))
    labels = question.options or [f"option {i}" for i in range(len(numbers))]
    leading = sorted(range(len(numbers)), key=estimate.__getitem__, reverse=True)[:2]
    return ", ".join([*(f"{_clipped(labels[i])}: {numbers[i]}" for i in leading), "…"])


def _clipped(label: str) -> str:
    return label if len(label) <= _LABEL_WIDTH else f"{label[: _LABEL_WIDTH - 1]}…"
