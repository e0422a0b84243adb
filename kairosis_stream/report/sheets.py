"""Whole figures, as `kairosis plot` writes them."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kairosis_stream.archives.question import ArchivedQuestion
from kairosis_stream.backtest.result import BacktestResult
from kairosis_stream.events.types import Kind
from kairosis_stream.report.axes import set_words
from kairosis_stream.report.question_plots import plot_forecasts, plot_posterior, plot_weights
from kairosis_stream.report.score_plots import plot_calibration, plot_scores

_WIDTH = 8
# Each figure's panels from the top, with their heights in inches.
_PANELS = {
    "question": {"forecasts": 3.4, "posterior": 1.0, "weights": 1.0},
    "forecasts": {"forecasts": 3.4},
    "posterior": {"posterior": 2.5},
    "weights": {"weights": 2.5},
}


def question_sheet(name: str, question: ArchivedQuestion, lines: dict[str, Any], **moment: Any) -> Figure:
    """`lines` are the keywords of `plot_forecasts` alone, and `moment` those that all panels take."""
    panels = _PANELS[name]
    figure = Figure((_WIDTH, sum(panels.values())), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=list(panels.values()))
    axes: dict[str, Axes] = dict(zip(panels, grid[:, 0], strict=True))
    if "forecasts" in axes:
        axes["forecasts"].tick_params(labelbottom=True)
        plot_forecasts(question, axes["forecasts"], **lines, **moment)
    for panel, plot in (("posterior", plot_posterior), ("weights", plot_weights)):
        if ax := axes.get(panel):
            plot(question, ax, **moment)
            is_top, is_bottom = ax is grid[0, 0], ax is grid[-1, 0]
            title = (question.title or question.id) if is_top else ""
            set_words(ax, title, ax.get_xlabel() if is_bottom else "", ax.get_ylabel())
    return figure


def result_sheet(name: str, result: BacktestResult, kind: Kind | None) -> Figure:
    if name == "calibration":
        figure = Figure((5.5, 5.5), layout="constrained")
        plot_calibration(result, figure.subplots(), kind=kind)
    else:
        figure = Figure((_WIDTH, 1.4 + 0.35 * result.to_frame()["method"].nunique()), layout="constrained")
        plot_scores(result, figure.subplots(), kind=kind)
    return figure
