"""Short ways to write events. A time is a number of days."""

from hypothesis import strategies as st


def event(day=None, question="q", **fields):
    return {"question_id": question, "time": None if day is None else 1_700_000_000 + day * 86_400, **fields}


def forecast(probability, day=None, by=None, **fields):
    return event(day, probability=probability, forecaster_id=by, **fields)


def withdrawal(by, day=None):
    return event(day, type="withdrawal", forecaster_id=by)


def close(day=None):
    return event(day, type="close")


def resolution(outcome, day=None):
    return event(day, type="resolution", outcome=outcome)


@st.composite
def event_lists(draw, distinct_times):
    """One question's events in time order, of every type."""
    days = sorted(
        draw(st.lists(st.integers(0, 80 if distinct_times else 6), max_size=40, unique=distinct_times))
    )
    events = []
    for i, day in enumerate(days):
        by, roll = draw(st.sampled_from("abcd")), draw(st.integers(0, 24))
        if roll < 20:
            extra = {0: {"id": f"f{i}"}, 1: {"end_time": event(day + 3)["time"]}}.get(roll % 5, {})
            events.append(forecast(draw(st.integers(0, 10)) / 10, day, by if roll % 7 else None, **extra))
        else:
            events.append({23: close(day), 24: resolution(1, day)}.get(roll) or withdrawal(by, day))
    return events
