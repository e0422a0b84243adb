"""The layouts that are recognised by their columns."""

from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from kairosis_stream.archives.cells.text import TEXT, as_text, filled, flags
from kairosis_stream.archives.layouts.gjp import adjust_ifps, adjust_survey
from kairosis_stream.archives.layouts.names import FORECAST_NAMES, QUESTION_NAMES, Names
from kairosis_stream.archives.layouts.plain import adjust_plain
from kairosis_stream.archives.sheet import Sheet, Traits


@dataclass(frozen=True)
class Layout:
    """A table has this layout when it has all the `signature` columns. `adjust` may change the sheet."""

    signature: str
    names: Names
    adjust: Callable[[Sheet], Sheet] = lambda sheet: sheet
    traits: Traits = Traits()  # noqa: RUF009
    one_question_a_file: bool = False
    has_short_rows: bool = False


def _one_each(**headers: str) -> Names:
    return {name: tuple(header.split()) for name, header in headers.items()}


def _adjust_figure(sheet: Sheet) -> Sheet:
    people = flags(pc.equal(pc.utf8_lower(as_text(sheet.cells.pop("grouping"))), "forecasters"))
    return sheet.leave_out(~people, "aggregate_rows")


def _adjust_export(sheet: Sheet) -> Sheet:
    aggregates = filled(sheet.cells.pop("forecaster_count"))
    if "forecaster_id" in sheet.cells and "username" in sheet.cells:
        # An aggregate has its method's name and no id, whether or not it has a count.
        aggregates |= ~filled(sheet.cells["forecaster_id"]) & filled(sheet.cells.pop("username"))
    return sheet.leave_out(aggregates, "aggregate_rows")


def _adjust_bets(sheet: Sheet) -> Sheet:
    """Each answer of a market with several has a price of its own."""
    if "answer" in sheet.cells:
        markets, answers = sheet.cells["question_id"], as_text(sheet.cells.pop("answer"))
        both = pc.binary_join_element_wise(markets, answers, pa.scalar("/", TEXT))
        sheet.cells["question_id"] = pc.if_else(filled(answers), both, markets)
    return sheet


PLAIN_FORECASTS = Layout("", FORECAST_NAMES, adjust_plain)
FORECAST_LAYOUTS = (
    # The Kairosis authors' archive.
    Layout(
        "question_id t x publish_time",
        _one_each(
            question_id="question_id",
            time="t",
            probability="x",
            title="title",
            outcome="resolution",
            open_time="publish_time",
            close_time="close_time",
        ),
        traits=Traits(grouped_by_forecaster=True),
    ),
    # The files of their figures, where `id` names neither a forecast nor a forecaster.
    Layout(
        "time prediction grouping",
        _one_each(
            question_id="question_id",
            time="time",
            probability="prediction",
            outcome="resolution",
            grouping="grouping",
        ),
        _adjust_figure,
        one_question_a_file=True,
    ),
    # A Metaculus export.
    Layout(
        "question_id start_time forecaster_count",
        _one_each(
            question_id="question_id",
            forecaster_id="forecaster_id forecaster_anonymized forecaster",
            username="forecaster_username",
            is_bot="is_bot",
            time="start_time",
            end_time="end_time",
            forecaster_count="forecaster_count",
            probability="probability_yes",
            probabilities="probability_yes_per_category",
            cdf="continuous_cdf",
        ),
        _adjust_export,
        Traits(gaps_in_lists=True),
        has_short_rows=True,
    ),
    # The Good Judgment Project's surveys.
    Layout(
        "ifp_id answer_option value fcast_type",
        _one_each(
            question_id="ifp_id",
            forecaster_id="user_id",
            id="forecast_id",
            time="timestamp fcast_date",
            probability="value",
            option="answer_option",
            fcast_type="fcast_type",
        ),
        adjust_survey,
    ),
    # Manifold's bets, where `outcome` is the side that was bought.
    Layout(
        "contract_id prob_after",
        _one_each(
            question_id="contract_id",
            forecaster_id="user_id",
            id="id",
            time="created_time",
            probability="prob_after",
            answer="answer_id",
        ),
        _adjust_bets,
    ),
)

PLAIN_QUESTIONS = Layout("", QUESTION_NAMES)
QUESTION_LAYOUTS = (
    # The Good Judgment Project's ifps.csv.
    Layout(
        "ifp_id q_text outcome options",
        _one_each(
            question_id="ifp_id",
            title="q_text",
            status="q_status",
            outcome="outcome",
            options="options",
            open_time="date_start",
            close_time="date_suspend",
            scheduled_close_time="date_to_close",
            resolve_time="date_closed",
        ),
        adjust_ifps,
        Traits(month_first=True, placed_outcomes=True),
    ),
    # Manifold's markets.
    Layout(
        "id created_time close_time",
        {**QUESTION_NAMES, "open_time": ("open_time", "created_time")},
    ),
    # What `Archive.questions` gives.
    Layout("question_id kind status known_time", QUESTION_NAMES, traits=Traits(placed_outcomes=True)),
)
