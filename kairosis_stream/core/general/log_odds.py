"""Logs and log-odds of probabilities, with the clip that keeps 0 and 1 finite."""

import math

import numpy as np

from kairosis_stream.core.checks import Floats, checked_number
from kairosis_stream.core.jit import kernel

CLIP = 0.001


def checked_extremize(raw: float) -> float:
    return checked_number(raw, "extremize", 0.1, 10)


@kernel
def clipped_logs(rows: Floats, odds: bool, floor: float) -> Floats:
    """ln x, or ln(x / (1 − x)) for `odds`, with x moved to between `floor` and 1 − CLIP."""
    logs = np.empty(rows.shape)
    for s in range(rows.shape[0]):
        for c in range(rows.shape[1]):
            x = min(max(rows[s, c], floor), 1 - CLIP)
            logs[s, c] = math.log(x / (1 - x) if odds else x)
    return logs


def logistic(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))
