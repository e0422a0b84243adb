"""Reading what a report holds and what it draws, and an archive of awkward questions."""

import base64
import json
import re
import zlib

import numpy as np
import pandas as pd

from kairosis_stream import read_archive, simulate

SCRIPT = "</script><script>alert(1)</script><img src=x onerror=alert(2)> &amp; {{ 7 * 7 }} <!--"
ODD_ID = '"><b>=1+1 #&%+/ __proto__'
DAY = pd.Timedelta(days=1)
START = pd.Timestamp("2025-01-01", tz="UTC")


def embedded(path, name):
    return json.loads(re.search(f'id="{name}">(.*?)</script>', path.read_text(encoding="utf-8"))[1])


def rows(path):
    return {row["id"]: row for row in embedded(path, "index")["questions"]}


def detail(path, question_id):
    packed = embedded(path, "packed")[list(rows(path)).index(question_id)]
    return json.loads(zlib.decompress(base64.b64decode(packed)))


def weights_at(detail, moment):
    masses = detail["masses"][moment]
    padded = np.r_[np.zeros(detail["stops"][moment] + 1 - len(masses)), masses]
    return padded.cumsum() / padded.sum()


def forecasts(question_id, values, field="probability", step=DAY, **columns):
    times = {} if step is None else {"time": [START + i * step for i in range(len(values))]}
    return pd.DataFrame({"question_id": question_id, field: list(values), **times, **columns})


def simulated(kind):
    question = next(iter(simulate(1, 60, kind=kind, changes=1)))
    field = {"continuous": "value", "choice": "probabilities", "distribution": "cdf"}[kind]
    return forecasts(kind, question.values.tolist(), field), question.outcome


def awkward_archive():
    others = {kind: simulated(kind) for kind in ("continuous", "choice", "distribution")}
    tables = [
        forecasts("shift", [0.1] * 30 + [0.9] * 20),
        forecasts("steady", [0.7] * 12),
        forecasts(ODD_ID, [0.3, 0.4, 0.5]),
        forecasts("open", [0.2, 0.6, 0.4]),
        forecasts("untimed", [0.2] * 8 + [0.8] * 8, step=None),
        forecasts("single", [0.5]),
        forecasts("tied", [0.1, 0.5, 0.9], step=0 * DAY),
        forecasts("flat", [5e12] * 4, "value"),
        forecasts("huge", [0.2, 0.25] * 1500 + [0.8, 0.85] * 1500, step=DAY / 100),
        *(table for table, _ in others.values()),
    ]
    outcomes = {"shift": 1, "steady": 0, ODD_ID: 1, "untimed": 1, "single": 0, "huge": 1, "empty": 1}
    outcomes |= {kind: outcome for kind, (_, outcome) in others.items()}
    titles = {"shift": "Will the café reopen?", ODD_ID: SCRIPT}
    ids = [table.question_id[0] for table in tables] + ["empty"]
    facts = pd.DataFrame(
        {"question_id": ids, "outcome": map(outcomes.get, ids), "title": map(titles.get, ids)}
    )
    return read_archive(pd.concat(tables, ignore_index=True), facts)
