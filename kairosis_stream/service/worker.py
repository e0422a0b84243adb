"""The Kafka worker: sessions, one after another, until it is told to stop."""

import gc
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from kafka import errors as kafka_errors

from kairosis_stream.service.connection import RETRY_SECONDS, Connection, raise_if_lasting, within
from kairosis_stream.service.deployment import Deployment
from kairosis_stream.service.monitoring import Monitor
from kairosis_stream.service.session import Session
from kairosis_stream.service.stopping import Stop
from kairosis_stream.service.topics import prepare_topics
from kairosis_stream.service.warmup import warm_up

log = logging.getLogger(__name__)


def run_worker(connection: Connection, deployment: Deployment, monitor: Monitor, stop: Stop) -> None:
    """After any error, clients and state are thrown away, and rebuilt from what the broker has committed."""
    log.info("Compiling the kernels")
    with stop.interruptible():
        warm_up(deployment.rules)
    # The compiler leaves so many objects that each full collection of them would stall a batch.
    gc.freeze()
    # A batch's records and futures die together, so collecting while it is in hand finds nothing.
    gc.set_threshold(100_000)
    transactional_id = f"{deployment.group}-{uuid.uuid4().hex}"
    failing_since: float | None = None
    while not stop.requested:
        try:
            for serving in _session(connection, deployment, monitor, stop, transactional_id):
                if serving:
                    failing_since = None
        except kafka_errors.KafkaError as error:
            raise_if_lasting(error)
            failing_since = failing_since or time.monotonic()
            if time.monotonic() - failing_since > connection.timeout:
                raise connection.unreachable(error) from error
            log.warning("Starting again from the committed state after: %s", error)
            monitor.recoveries.inc()
            time.sleep(RETRY_SECONDS)


def _session(
    connection: Connection, deployment: Deployment, monitor: Monitor, stop: Stop, transactional_id: str
) -> Iterator[bool]:
    monitor.beat()
    with ExitStack() as clients:
        with stop.interruptible():
            prepare = partial(prepare_topics, connection, deployment)
            counts = within(4 * connection.patience, "checking the topics", prepare)
            session = Session(connection, deployment, counts, monitor, transactional_id, clients)
        clients.callback(monitor.withdraw)
        log.info("Joining the group %s", deployment.group)
        while not stop.requested:
            monitor.beat()
            yield session.step()
