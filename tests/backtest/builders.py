"""Small archives, written out by day."""

import pandas as pd

START = pd.Timestamp("2025-01-01", tz="UTC")


def day(number):
    return START + pd.Timedelta(days=number)


def frame(*rows, field="probability", **shared):
    """Each row is (day, value), with a dict of more columns if it has any."""
    return pd.DataFrame(
        {
            "question_id": "q",
            "outcome": 1,
            "time": day(when),
            field: value,
            **shared,
            **(more[0] if more else {}),
        }
        for when, value, *more in rows
    )


def estimates(result, method):
    return result.estimates().query("method == @method").estimate.tolist()


def mean(result, method, score="brier"):
    return result.to_dict()["methods"][method][score]
