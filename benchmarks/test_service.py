"""The worker beside a bare transactional loop on the same broker, and the speed of a restore."""

import os
import statistics
import time
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from kafka import KafkaConsumer, KafkaProducer

from benchmarks.bare_kafka_loop import copy
from kairosis_stream.archives.read import read_archive
from kairosis_stream.archives.simulate import simulate
from kairosis_stream.events.types import Forecast
from kairosis_stream.service.changelog import Changelog
from kairosis_stream.service.processor import Batch, Ledger, Processor
from kairosis_stream.service.rules import Rules
from tests.service.broker import Broker
from tests.service.processes import PATIENCE
from tests.service.stack import Stack
from tests.service.streams import clean

RATE, WARM_UP_SECONDS, SECONDS, ROUNDS = 1000, 2, 8, 3
WARM_UP_EVENTS = 10_000
USUAL_TIMEOUTS = ("--session-timeout", 10, "--transaction-timeout", 10)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    if given := os.environ.get("KAIROSIS_TEST_BROKER"):
        yield given
    else:
        with Broker(tmp_path_factory.mktemp("broker"), optimized=True) as broker:
            yield broker.address


@pytest.fixture(scope="module")
def metaculus(data):
    """Forecasts alone, each of which the worker answers, so that both sides write as many messages."""
    events = read_archive(data / "metaculus" / "questions").events()
    return clean(event for event in events if isinstance(event, Forecast))


def start_worker(stack):
    stack.start(*USUAL_TIMEOUTS)


def start_bare_loop(stack):
    stack.run(copy, stack.address, stack.input, stack.output, stack.group)


def side_by_side(measure, address, folder, records):
    """The medians for the worker and for the bare loop, which take turns."""
    results = {start_worker: [], start_bare_loop: []}
    for _ in range(ROUNDS):
        for start, found in results.items():
            with Stack(address, folder, partitions=6) as stack:
                stack.create(stack.output)
                found.append(measure(stack, start, records))
    return [statistics.median(found) for found in results.values()]


def events_a_second(stack, start, records):
    """On a backlog, once both sides are past their start: first connections, and the worker's small batches."""
    stack.send(records)
    start(stack)
    while stack.lag():
        time.sleep(0.5)
    stamps = sorted(record.timestamp for record in stack.read(stack.output))
    assert len(stamps) == len(records)
    return 1000 * (len(stamps) - WARM_UP_EVENTS) / (stamps[-1] - stamps[WARM_UP_EVENTS])


def p99_milliseconds(stack, start, records):
    """From just before an event is sent until a read_committed consumer holds its answer."""
    start(stack)
    stack.send(records[:1])
    stack.catch_up()
    sent_at = defaultdict(deque, {records[0][0]: deque([0.0])})

    def receive():
        latencies = []
        config = {
            "isolation_level": "read_committed",
            "auto_offset_reset": "earliest",
            "fetch_max_wait_ms": 20,
        }
        with closing(KafkaConsumer(stack.output, bootstrap_servers=stack.address, **config)) as consumer:
            deadline = time.monotonic() + PATIENCE
            while len(latencies) < len(records) and time.monotonic() < deadline:
                polled, now = consumer.poll(1000), time.monotonic()
                latencies += [now - sent_at[r.key].popleft() for found in polled.values() for r in found]
        return latencies

    with (
        ThreadPoolExecutor() as pool,
        closing(KafkaProducer(bootstrap_servers=stack.address, linger_ms=5)) as producer,
    ):
        received, began = pool.submit(receive), time.monotonic()
        for number, (key, value) in enumerate(records[1:]):
            time.sleep(max(0, began + number / RATE - time.monotonic()))
            sent_at[key].append(time.monotonic())
            producer.send(stack.input, value, key)
        latencies = received.result()
    assert len(latencies) == len(records)
    return 1000 * np.percentile(latencies[RATE * WARM_UP_SECONDS :], 99)


def test_throughput(address, tmp_path, metaculus, figure):
    ours, bare = side_by_side(events_a_second, address, tmp_path, metaculus)
    figure("Service: one worker, the Metaculus archive", ours, "events/s")
    figure("Service: bare transactional loop", bare, "events/s")
    figure("Service: throughput against the bare loop", ours / bare, "x", at_least=0.5)


def test_latency(address, tmp_path, metaculus, figure):
    ours, bare = side_by_side(
        p99_milliseconds, address, tmp_path, metaculus[-RATE * (WARM_UP_SECONDS + SECONDS) :]
    )
    figure("Service: 99th-percentile latency at 1,000 events/s", ours, "ms")
    figure("Service: the same for the bare loop", bare, "ms")
    figure("Service: latency against the bare loop", ours / bare, "x", at_most=2)


@pytest.mark.parametrize("per_delta", [50, 1])
def test_restore(address, tmp_path, figure, per_delta):
    """A busy worker stores many forecasts in a delta, and a quiet one stores them singly."""
    by_question = defaultdict(list)
    for event in simulate(questions=1000, forecasts=1000).events():
        if isinstance(event, Forecast):
            by_question[event.question_id].append(event)
    changelog = Changelog(processor := Processor(Rules()))
    processor.ledgers = {question_id: Ledger(1000) for question_id in by_question}

    with Stack(address, tmp_path, partitions=1) as stack:
        stack.start(*USUAL_TIMEOUTS).wait_ready().stop()
        stored = []
        for start in range(0, 1000, per_delta):
            kept = {
                question_id: events[start : start + per_delta] for question_id, events in by_question.items()
            }
            stored += [(key, value, 0) for key, value in changelog.records(Batch(kept=kept), 0)]
        stack.send(stored, stack.changelog)
        stack.commit_offset(0)
        seconds = stack.start(*USUAL_TIMEOUTS).wait_for_log(
            r"Restored partition 0: 1000 questions in ([\d.]+) s"
        )
    figure(
        f"Service: restoring a million forecasts, {per_delta} a delta", 10**6 / float(seconds), "forecasts/s"
    )
