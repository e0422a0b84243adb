from functools import partial
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import click

from kairosis_stream.cli.archive_options import ArchiveSource, archive_options
from kairosis_stream.cli.method_options import method_options
from kairosis_stream.cli.output import json_option, note, print_json, print_table

if TYPE_CHECKING:
    from kairosis_stream.events.types import Value
    from kairosis_stream.methods.settings import Settings

_LIST_SHOWN = 8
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
    from kairosis_stream.exports import check_table_path, value_columns, write_table

    if output:
        check_table_path(output)
    archive = source.load()
    found = map_questions(partial(estimate_now, method=method, settings=settings), archive)
    rows: list[dict[str, Any]] = [
        {"question_id": question.id, "n": len(question.values), "estimate": estimate}
        for question, estimate in zip(archive, found, strict=True)
    ]

    if as_json:
        print_json(rows)
    else:
        titles = [shorten(question.title or "", _TITLE_WIDTH, placeholder="…") for question in archive]
        print_table(
            ("question", "n", method, "title" * any(titles)),
            (
                (row["question_id"], f"{row['n']:,}", _brief(row["estimate"]), title)
                for row, title in zip(rows, titles, strict=True)
            ),
            left=(0, 3),
        )
    if output:
        estimates = value_columns("estimate", [row["estimate"] for row in rows])
        write_table(pd.DataFrame(rows, columns=["question_id", "n"]).assign(**estimates), output)
        note(f"Wrote {output}.")


def _brief(estimate: "Value | None") -> str:
    if isinstance(estimate, tuple):
        numbers = [f"{number:.3f}" for number in estimate]
        return " ".join(numbers if len(numbers) <= _LIST_SHOWN else [*numbers[:3], "…", *numbers[-3:]])
    return "none" if estimate is None else f"{estimate:.6g}"
