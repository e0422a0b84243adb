import numpy as np
import pytest

from kairosis_stream.archives.columns import KINDS
from kairosis_stream.archives.simulate import simulate
from kairosis_stream.errors import InputError
from kairosis_stream.events.wire import event_fields, parse_event


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_gives_one_crowd_of_valid_events(kind):
    events = simulate(3, 30, seed=1, kind=kind).events()
    assert (
        events == simulate(3, 30, seed=1, kind=kind).events() != simulate(3, 30, seed=2, kind=kind).events()
    )
    assert [parse_event(event_fields(event)) for event in events] == events
    assert [event.time for event in events] == sorted(event.time for event in events)


def test_the_crowd_moves_at_its_change_points_and_nowhere_else():
    for question in simulate(30, 60, kind="continuous", noise=0):
        assert question.changes == tuple(np.flatnonzero(np.diff(question.values)) + 1) != ()
    assert {question.changes for question in simulate(5, 60, changes=0)} == {()}


def test_forecasters_return_and_know_something():
    archive = simulate(400, 50)
    assert archive.simulated
    assert all(len(set(question.forecaster_ids)) < 50 for question in archive)
    assert all(q.open_time <= q.times[0] and q.times[-1] <= q.close_time < q.known_time for q in archive)
    assert np.mean([(q.values[-5:].mean() - q.outcome) ** 2 for q in archive]) < 0.23


@pytest.mark.parametrize(
    "settings", [{"questions": 0}, {"kind": "other"}, {"changes": 100}, {"seed": -1}, {"questions": 10**9}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        simulate(**settings)
