from typing import TYPE_CHECKING, Any

import click

from kairosis_stream.cli.archive_options import ArchiveSource, archive_options
from kairosis_stream.cli.output import json_option, note, print_json, print_table, save_table

if TYPE_CHECKING:
    from kairosis_stream.core.changes import Change

_FIELDS = ["question_id", "position", "time", "before", "after", "probability", "low", "high"]


@click.command()
@archive_options()
@click.option(
    "--question", "wanted", multiple=True, metavar="ID", help="Only this question. Repeat for more."
)
@click.option("--threshold", default=0.9, help="List the changes that are at least this probable.")
@click.option("--p", default=0.01, help="Prior chance of a change at each forecast.")
@click.option("--alpha", default=0.5, help="Each bin's pseudo-count.")
@click.option("--bins", type=int, help="Number of equal bins, in place of 11 that are equal in log-odds.")
@click.option("-o", "--output", metavar="FILE", help="Also write the changes (.csv or .parquet).")
@json_option
def changes(
    source: ArchiveSource, wanted: tuple[str, ...], output: str | None, as_json: bool, **rule: Any
) -> None:
    """List when each question's crowd moved, from what to what, and how surely.

    It reads binary and continuous questions, with hindsight, by the many-changes model.
    """
    import pandas as pd

    from kairosis_stream.core.changes import ChangeRule
    from kairosis_stream.crowd.changes import KINDS_WITH_CHANGES, find_changes
    from kairosis_stream.errors import InputError, shown

    change_rule = ChangeRule(**rule)
    source.check_tables(output)
    archive = source.load()
    for question_id in wanted:
        if question_id not in archive:
            raise InputError(
                f"the archive has no question {shown(question_id)}: `kairosis aggregate` lists its ids"
            )
    chosen = [archive[question_id] for question_id in dict.fromkeys(wanted)] or list(archive)
    questions = [question for question in chosen if question.kind in KINDS_WITH_CHANGES]
    if chosen and not questions:
        raise InputError(
            "these are multiple-choice or distribution questions: give binary or continuous ones"
        )
    rows = [
        _row(question.id, change) for question in questions for change in find_changes(question, change_rule)
    ]

    if as_json:
        print_json(rows)
    elif rows:
        header = ("question", "time (UTC)", "after forecast", "90% within", "from", "to", "probability")
        print_table(header, map(_cells, rows), left=(0, 1))
    moved = len({row["question_id"] for row in rows})
    note(f"Changes: {len(rows):,}, in {moved:,} of {len(questions):,} questions.")
    if skipped := len(chosen) - len(questions):
        note(f"Multiple-choice and distribution questions were left out: {skipped:,}.")
    if output:
        save_table(pd.DataFrame(rows, columns=_FIELDS), output)


def _row(question_id: str, change: "Change") -> dict[str, Any]:
    from kairosis_stream.events.times import format_time

    own = {"question_id": question_id, "time": None if change.time is None else format_time(change.time)}
    return {name: own[name] if name in own else getattr(change, name) for name in _FIELDS}


def _cells(row: dict[str, Any]) -> list[str]:
    return [
        row["question_id"],
        (row["time"] or "")[:16].replace("T", " "),
        f"{row['position']:,}",
        f"{row['low']:,}–{row['high']:,}",
        f"{row['before']:.4g}",
        f"{row['after']:.4g}",
        ">0.999" if row["probability"] > 0.999 else f"{row['probability']:.3f}",
    ]
