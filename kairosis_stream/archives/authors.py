"""What the repeated rows of the Kairosis authors' archive say about who made each forecast."""

import numpy as np

from kairosis_stream.core.checks import Ints


def infer_forecasters(questions: Ints, times: Ints) -> Ints:
    """An anonymous forecaster index within each question, from 1, for rows in file order.

    The files list one forecaster after another, each list several times in a row. So a row whose time occurs
    k times, next after m rows, begins k·m rows of one forecaster. A row that occurs once stands alone.

    >>> infer_forecasters(np.zeros(7, dtype=int), np.array([5, 8, 5, 8, 3, 9, 9])).tolist()
    [1, 1, 1, 1, 2, 3, 3]
    """
    in_file_order = np.argsort(questions, kind="stable")
    questions, times = questions[in_file_order], times[in_file_order]
    spans = _spans(questions, times)
    begins = np.zeros(len(times), dtype=np.int64)
    ends = np.searchsorted(questions, questions, side="right")
    row = 0
    while row < len(times):
        begins[row] = 1
        row = min(row + spans.item(row), ends.item(row))
    running = begins.cumsum()
    forecasters = np.empty_like(running)
    forecasters[in_file_order] = running - running[np.searchsorted(questions, questions)] + 1
    return forecasters


def _spans(questions: Ints, times: Ints) -> Ints:
    """Each row's k·m, or 1 where its time does not come again."""
    order = np.lexsort((times, questions))
    again = (questions[order][1:] == questions[order][:-1]) & (times[order][1:] == times[order][:-1])
    groups = np.concatenate([[0], np.cumsum(~again)])
    spans = np.ones(len(times), dtype=np.int64)
    spans[order[:-1][again]] = (np.bincount(groups)[groups[:-1]] * np.diff(order))[again]
    return spans
