"""kairosis backtest"""

from typing import TYPE_CHECKING, Any

import click

from kairosis_stream.cli.archive_options import ArchiveSource, archive_options
from kairosis_stream.cli.method_options import check_read, settings_options
from kairosis_stream.cli.output import json_option, note, print_json, progress, save_table, show_table
from kairosis_stream.cli.scoring_options import comma_list, jobs_option, scoring_options
from kairosis_stream.errors import printable

if TYPE_CHECKING:
    import pandas as pd

    from kairosis_stream.backtest.result import BacktestResult


@click.command()
@archive_options()
@click.option(
    "--methods", metavar="A,B", callback=comma_list, help="The methods to score.  [default: all but multi]"
)
@scoring_options
@click.option(
    "--outcome-delay",
    default=0.0,
    metavar="DAYS",
    help="adaptive learns an outcome this much later, if it has no resolution time.",
)
@click.option("-o", "--output", metavar="FILE", help="Write each question's scores, as .csv or .parquet.")
@click.option("--estimates", metavar="FILE", help="Write the estimates at each checkpoint, likewise.")
@settings_options
@jobs_option
@json_option
def backtest(
    source: ArchiveSource, output: str | None, estimates: str | None, as_json: bool, **options: Any
) -> None:
    """Score methods on resolved questions, without look-ahead."""
    from kairosis_stream.backtest.entrants import default_methods
    from kairosis_stream.backtest.run import run_backtest

    check_read(options["settings"], [*(options["methods"] or default_methods()), options["benchmark"]])
    source.check_tables(output, estimates)
    archive = source.load(extra=options["aggregate_columns"])
    with progress("Questions", len(archive)) as advance:
        result = run_backtest(archive, progress=advance, **options)
    if output is not None:
        save_table(result.question_scores(), output)
    if estimates is not None:
        save_table(_estimates_by_type(result), estimates)
    for text in result.notes:
        note(text)
    if as_json:
        print_json(result.to_dict())
    else:
        _show(result)


def _estimates_by_type(result: "BacktestResult") -> "pd.DataFrame":
    from kairosis_stream.exports import value_columns

    frame = result.estimates()
    return frame.assign(**value_columns("estimate", frame["estimate"].tolist()))


def _show(result: "BacktestResult") -> None:
    from kairosis_stream.backtest.display import score_table, skill_table
    from kairosis_stream.backtest.scores import CLIP

    for comparison in result._comparisons:
        show_table(score_table(comparison, result._checkpoints.describe()))
        show_table(skill_table(comparison))
    if any("log" in comparison.scores for comparison in result._comparisons):
        click.echo(f"Log loss clips probabilities to {CLIP} and {1 - CLIP}.")
    for comparison in result._comparisons:
        kind = f" on {comparison.kind} questions" if len(result._comparisons) > 1 else ""
        click.secho(printable(f"Verdict{kind}: {comparison.verdict()}"), bold=True)
