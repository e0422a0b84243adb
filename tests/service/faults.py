"""Faults planted in the Kafka producer's commit.

Each (step, effect) strikes once, in turn, and only after a transaction has gone through.
"""

import os
import signal
import sys
import threading

from kafka import KafkaProducer
from kafka.errors import KafkaError

# Each fault strikes just after the call of that name, and "start" before all of them.
STEPS = ("start", "begin_transaction", "send", "flush", "send_offsets_to_transaction", "commit_transaction")


def strike(effect):
    if effect == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    elif effect == "freeze":
        os.kill(os.getpid(), signal.SIGSTOP)
    elif effect == "hang":
        threading.Event().wait()
    else:
        raise KafkaError("a planted fault")


def plant(faults):
    def reach(producer, step):
        if faults and faults[0][0] == step and getattr(producer, "armed", False):
            producer.armed = False
            print(f"Fault at {step}", file=sys.stderr, flush=True)
            strike(faults.pop(0)[1])
        elif step == "commit_transaction":
            producer.armed = True

    def wrap(step, real):
        def call(producer, *args, **kwargs):
            if step == "begin_transaction":
                reach(producer, "start")
            result = real(producer, *args, **kwargs)
            if threading.current_thread().name == "the transaction":
                reach(producer, step)
            return result

        return call

    for step in STEPS[1:]:
        setattr(KafkaProducer, step, wrap(step, getattr(KafkaProducer, step)))
