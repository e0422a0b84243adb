"""The reading flags, on a command that only prints what it read."""

import gzip

import click
import pytest
from click.testing import CliRunner

from kairosis_stream.cli.archive_options import archive_options


@click.command()
@archive_options(optional=True)
def show(source):
    question = next(iter(source.load()))
    click.echo(f"{question.values[:2].tolist()} {question.times[0]} {question.outcome}")


def test_flags_reach_the_reader_and_rows_are_accounted_for(tmp_path):
    (tmp_path / "q.csv").write_text("id,won\nq,1\n")
    flags = "- --column probability=pct --question-column outcome=won --percent --day-first --timezone +01:00"
    result = CliRunner().invoke(
        show,
        [*flags.split(), "--skip-bad-rows", "--no-bots", "--questions", str(tmp_path / "q.csv")],
        input=gzip.compress(
            b"question_id,time,pct,is_bot\nq,02/01/1970 01:00,35,0\nq,5,\x1b[2J,0\nq,6,99,1\n"
        ),
    )
    assert result.stdout == f"[0.35] {86_400 * 10**9} 1.0\n"
    assert "3 rows: 1 used, 0 repeated, 0 after the close, 1 refused, 1 left out as bots'" in result.stderr
    assert "standard input, row 3: column 'pct' is '\\x1b[2J'" in result.stderr


def test_no_path_is_a_simulated_crowd_and_says_so():
    result = CliRunner().invoke(show)
    assert (result.exit_code, "simulated" in result.stderr) == (0, True)


@pytest.mark.parametrize("arguments", [["--percent"], ["-", "--column", "time"]])
def test_misused_flags_are_refused(arguments):
    assert CliRunner().invoke(show, arguments).exit_code == 2
