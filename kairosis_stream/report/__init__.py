"""Pictures: a self-contained HTML report, and the same figures on matplotlib axes."""

from kairosis_stream.errors import require_extra

require_extra("report", "jinja2", "matplotlib")

from kairosis_stream.report.page import write_report  # noqa: E402
from kairosis_stream.report.question_plots import plot_forecasts, plot_posterior, plot_weights  # noqa: E402
from kairosis_stream.report.score_plots import plot_calibration, plot_scores, plot_sweep  # noqa: E402

__all__ = [
    "plot_calibration",
    "plot_forecasts",
    "plot_posterior",
    "plot_scores",
    "plot_sweep",
    "plot_weights",
    "write_report",
]
