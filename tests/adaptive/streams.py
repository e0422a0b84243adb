"""Seeded streams of events with everything that `adaptive` must honour."""

import random

from kairosis_stream import Calibration, Crowd, Settings

DAY = 86_400
COEFFICIENTS = {"extremizing": 1.2, "revision": 0.7, "staleness": -0.9}
SETTINGS = Settings(calibration=Calibration(**COEFFICIENTS))


def forecast(probability, name=None, day=None, **fields):
    fields |= {"forecaster_id": name, "time": None if day is None else day * DAY}
    return {"question_id": "q", "probability": probability} | {
        k: v for k, v in fields.items() if v is not None
    }


def withdrawal(name, day=None):
    return {"type": "withdrawal", "question_id": "q", "forecaster_id": name} | (
        {} if day is None else {"time": day * DAY}
    )


def stream(seed, length=80, forecasters=12, timed=True, withdrawals=0.08):
    rng, events, name, level = random.Random(seed), [], "u0", 0.2
    for day in range(1, length + 1):
        name = name if rng.random() < 0.2 else f"u{rng.randrange(forecasters)}"
        level = rng.random() if rng.random() < 0.03 else level
        value = min(1.0, max(0.0, round(rng.gauss(level, 0.2), rng.choice([1, 6]))))
        event = forecast(
            value,
            name if rng.random() < 0.9 else None,
            day if timed else None,
            end_time=(day + rng.randint(1, 30)) * DAY if timed and rng.random() < 0.3 else None,
            weight=rng.choice([None, None, 0.25, 3]),
        )
        events.append(withdrawal(name, day if timed else None) if rng.random() < withdrawals else event)
    return events


def last_estimate(events, settings=SETTINGS):
    return Crowd("adaptive", settings).update_many(events)[-1]
