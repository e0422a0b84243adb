"""`adaptive` as docs/adaptive.md states it, in plain SciPy. It imports nothing from the package."""

import numpy as np
from scipy import optimize, special


def log_dc(values, pseudo_count):
    counts = np.bincount(
        [sum(edge < value for edge in (0.2, 0.4, 0.6, 0.8)) for value in values], minlength=5
    )
    return (
        special.gammaln(5 * pseudo_count)
        - special.gammaln(len(values) + 5 * pseudo_count)
        + (special.gammaln(counts + pseudo_count) - special.gammaln(pseudo_count)).sum()
    )


def standing(events, now):
    """Events are JSON objects in order, with times in seconds. Each result has its forecaster's `turns` too."""
    turns, held, speaker = {}, {}, None
    for index, event in enumerate(events):
        name = event.get("forecaster_id", index)
        held.pop(name, None)
        if "probability" in event:
            earlier = turns.get(name, [])
            turns[name] = [*(earlier[:-1] if name == speaker else earlier), event["probability"]]
            held[name], speaker = event | {"turns": turns[name]}, name
    return [event for event in held.values() if event.get("end_time", np.inf) > now][-128:]


def shares(forecasts):
    values, count = [f["probability"] for f in forecasts], len(forecasts)
    if count <= 4:
        return np.ones(count)
    logs = [log_dc(values[:r], 0.2 * r) + log_dc(values[r:], 1) for r in range(1, count + 1)]
    weights = special.softmax(logs).cumsum() * np.exp(np.sqrt(np.arange(1, count + 1)))
    weights *= [min(len(f["turns"]), 4) for f in forecasts]
    if weights.max() <= weights.sum() / 4:
        return weights
    ceiling = optimize.brentq(lambda c: np.minimum(weights, c).sum() - 4 * c, weights.min(), weights.max())
    return np.minimum(weights, ceiling)


def estimate(events, now, extremizing=1, revision=0, staleness=0):
    forecasts = standing(events, now)
    if not forecasts:
        return None
    weights = shares(forecasts) * [f.get("weight", 1) for f in forecasts]
    weights /= weights.sum()
    odds = special.logit(np.clip([f["probability"] for f in forecasts], 0.001, 0.999))
    order = odds.argsort()
    middle = np.diff(np.clip(weights[order].cumsum(), 0.25, 0.75), prepend=0.25)
    moves = [np.sign(f["turns"][-1] - f["turns"][-2]) if len(f["turns"]) > 1 else 0 for f in forecasts]
    months = [(now - f.get("time", now)) / (30 * 86_400) for f in forecasts]
    return special.expit(
        extremizing * 2 * middle @ odds[order]
        + revision * weights @ moves
        + staleness * np.log1p(weights @ months)
    )
