"""Whatever befalls the workers, a read_committed consumer sees what an offline replay gives.

KAIROSIS_PROOF=long runs it at length, and KAIROSIS_PROOF_SEED picks other moments and other trouble.
"""

import os
import random
import signal
import time
from collections import Counter
from itertools import accumulate

import pytest

from kairosis_stream.archives.read import read_archive
from kairosis_stream.archives.simulate import simulate
from kairosis_stream.service.rules import Rules
from tests.service.faults import STEPS
from tests.service.processes import wait_for
from tests.service.streams import chunks, troubled

LONG = os.environ.get("KAIROSIS_PROOF") == "long"
SEED = int(os.environ.get("KAIROSIS_PROOF_SEED", "1"))
KILLS = 60 if LONG else 20
ROUNDS = 3 if LONG else 1
# Small batches make many transactions, and a short retention makes questions expire along the way.
FLAGS = ("--max-batch", 200 if LONG else 40, "--retention-days", 10)
TO_THE_END = (*FLAGS, "--max-batch", 1000)
RULES = Rules(retention_days=10)


def stream(path, short_length):
    """The whole archive, or else the whole lives of its smallest questions."""
    events = read_archive(path).events()
    if not LONG:
        sizes = Counter(event.question_id for event in events)
        smallest = sorted(sizes, key=sizes.get)
        totals = accumulate(map(sizes.get, smallest))
        chosen = {name for name, total in zip(smallest, totals, strict=True) if total <= short_length}
        events = [event for event in events if event.question_id in chosen]
    return troubled(events, SEED)


@pytest.fixture(scope="module")
def metaculus(data):
    return stream(data / "metaculus" / "questions", 8000)


@pytest.fixture(scope="module")
def gjopen(data):
    return stream(data / "gjopen", 2500)


def test_sigkill_at_random_moments(stack, metaculus):
    rng = random.Random(SEED)
    for chunk in chunks(metaculus, KILLS):
        worker = stack.start(*FLAGS)
        stack.send(chunk)
        if rng.random() < 0.25:
            worker.wait_for_log(rng.choice(["Joining the group", "Assigned partitions"]))
        else:
            stack.wait_for_progress()
        time.sleep(rng.uniform(0, 0.5 if LONG else 0.15))
        worker.kill()
    stack.start(*TO_THE_END)
    batches = stack.assert_equals_replay(RULES)

    # The run was a real trial: every kind of trouble occurred.
    assert set(sum((batch.counts for batch in batches), Counter())) >= {"used", "repeat", "refused"}
    causes = {letter.cause for batch in batches for letter in batch.dead_letters}
    assert causes == {"invalid", "wrong_partition", "refused"}
    assert any(batch.dropped for batch in batches)


def test_a_second_worker_joins_and_leaves(stack, gjopen):
    parts = iter(chunks(gjopen, 1 + 3 * ROUNDS))
    first = stack.start(*FLAGS)
    stack.send(next(parts))
    first.wait_ready()
    for _ in range(ROUNDS):
        second = stack.start(*FLAGS)
        second.wait_for_log("Compiling")
        stack.send(next(parts))
        second.wait_ready()
        stack.send(next(parts))
        wait_for(lambda worker=second: sum(worker.metric("events_total")), "the second worker to do a share")
        stack.send(next(parts))
        second.stop()
    stack.assert_equals_replay(RULES)


@pytest.mark.parametrize("step", STEPS if LONG else ["start", "flush", "send_offsets_to_transaction"])
def test_a_worker_frozen_past_its_session_timeout_and_resumed(stack, gjopen, step):
    before, during, after = chunks(gjopen[: len(gjopen) // 2], 3)
    stack.send(before)
    # With a long transaction timeout, only the group's generation stands in the way of a thawed worker.
    patient = ("--transaction-timeout", 60) if step == "start" else ()
    frozen = stack.start(*FLAGS, *patient, faults=[(step, "freeze")])
    frozen.wait_for_log("Fault at")
    other = stack.start(*FLAGS)
    stack.send(during)
    stack.catch_up()
    frozen.signal(signal.SIGCONT)
    frozen.wait_for_log("Assigned partitions", count=2)
    stack.send(after)
    other.stop()
    stack.assert_equals_replay(RULES)


def test_a_broker_restart(own_stack, own_broker, gjopen):
    ways = [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL][:ROUNDS]
    *parts, last = chunks(gjopen, len(ways) + 1)
    worker = own_stack.start(*FLAGS)
    for part, way in zip(parts, ways, strict=True):
        own_stack.send(part)
        own_stack.wait_for_progress()
        own_broker.stop(way)
        try:
            wait_for(lambda: worker.get("/readyz")[0] == 503, "the worker to notice")
            assert worker.get("/healthz")[0] == 200
        finally:
            own_broker.start()
    own_stack.send(last)
    own_stack.assert_equals_replay(RULES)


def test_an_error_or_a_hang_at_each_step_of_the_commit(stack, gjopen):
    faults = [(step, "raise") for step in STEPS] + [
        (step, "hang") for step in (STEPS if LONG else STEPS[-2:-1])
    ]
    stack.send(gjopen)
    worker = stack.start(*FLAGS, faults=faults)
    stack.assert_equals_replay(RULES)
    assert worker.log.count("Fault at") == len(faults)
    assert "the transaction got no answer" in worker.log


def test_death_at_each_step_of_the_commit(stack, gjopen):
    stack.send(gjopen)
    for step in STEPS:
        worker = stack.start(*FLAGS, faults=[(step, "die")])
        assert worker.wait_exit() == -signal.SIGKILL
    stack.start(*TO_THE_END)
    stack.assert_equals_replay(RULES)
    assert len(stack.read(stack.changelog, "read_uncommitted")) > len(stack.read(stack.changelog))


def test_alerts_from_multi_are_sent_exactly_once(stack):
    records = troubled(
        simulate(questions=60 if LONG else 8, forecasts=250, seed=SEED, changes=3).events(), SEED
    )
    flags = (*FLAGS, "--method", "multi", "--alerts")
    steps = STEPS[-3:] * ROUNDS
    for step, chunk in zip(steps, chunks(records, len(steps)), strict=True):
        stack.send(chunk[:-200])
        worker = stack.start(*flags)
        stack.catch_up()
        worker.stop()
        stack.send(chunk[-200:])
        assert stack.start(*flags, faults=[(step, "die")]).wait_exit() == -signal.SIGKILL
    stack.start(*flags)
    stack.assert_equals_replay(Rules("multi", retention_days=10, alerts=True))
