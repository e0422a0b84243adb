"""Tables of text, which the terminal and the notebook both show."""

from collections.abc import Iterable, Sequence
from html import escape
from math import isnan
from typing import NamedTuple

from kairosis_stream.backtest.comparison import Comparison
from kairosis_stream.backtest.intervals import Interval
from kairosis_stream.backtest.scores import BASELINE, TITLES


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def html(self) -> str:
        body = "".join(_html_row(row, "td") for row in self.rows)
        head = _html_row(self.header, "th")
        return f"{paragraph(self.title)}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def number(value: float, digits: int = 4, sign: str = "") -> str:
    """
    >>> number(0.16578), number(0.00002, sign="+"), number(3.2e9), number(float("nan"))
    ('0.1658', '+2.0e-05', '3.20e+09', '-')
    """
    if isnan(value):
        return "-"
    if abs(value) >= 1e6:
        return f"{value:{sign}.2e}"
    return f"{value:{sign}.1e}" if 0 < abs(value) < 10**-digits else f"{value:{sign}.{digits}f}"


def with_margin(interval: Interval, digits: int = 4, sign: str = "") -> str:
    mean = number(interval.mean, digits, sign)
    return mean if isnan(interval.high) else f"{mean} ± {number(interval.high - interval.mean, digits)}"


def with_error(mean: float, error: float) -> str:
    return f"{number(round(mean, 3), 3)} ({number(round(error, 3), 3)})"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def score_table(comparison: Comparison, when: str) -> Table:
    """Best first. Each score is followed by its paired difference from the benchmark."""
    header = ["method"]
    for score in comparison.scores:
        header += [TITLES[score], f"vs {comparison.benchmark}"]
    rows = []
    for method in comparison.ranked():
        row = [method]
        for score in comparison.scores:
            digits = 2 if score == BASELINE else 4
            mean, difference = comparison.mean(score, method), comparison.difference(score, method)
            row.append(with_margin(mean, digits) if len(row) == 1 else number(mean.mean, digits))
            row.append("" if method == comparison.benchmark else with_margin(difference, digits, "+"))
        rows.append([*row, comparison.standing(method)])
    better = "Lower is better" + (", but for the baseline score" if BASELINE in comparison.scores else "")
    title = (
        f"{counted(comparison.count, f'{comparison.kind} question')}, {when}. {better}; ± is a 95% interval."
    )
    return Table(title, [*header, "verdict"], rows)


def skill_table(comparison: Comparison) -> Table:
    cells = [(score, weighted) for score in comparison.losses for weighted in (False, True)]
    header = ["method", *("early-weighted" if weighted else TITLES[score] for score, weighted in cells)]
    rows = []
    for method in comparison.ranked():
        skills = (comparison.skill(score, method, weighted) for score, weighted in cells)
        rows.append([method, *(with_error(skill.mean, skill.error) for skill in skills)])
    title = "Skill against the median, with standard errors. Higher is better, but a few questions can dominate it."
    return Table(title, header, rows)


def _html_row(cells: Iterable[str], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
