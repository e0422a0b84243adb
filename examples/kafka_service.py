"""Send forecasts to Kafka, run a worker, and read its estimates.

Start a broker with `make broker`, then: python examples/kafka_service.py [HOST:PORT]
"""

import json
import subprocess
import sys
import uuid
from itertools import islice

from kafka import KafkaConsumer, KafkaProducer

servers = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:9092"
group = f"example-{uuid.uuid4().hex[:8]}"
forecasts, estimates = f"{group}-forecasts", f"{group}-estimates"

# A crowd that says 0.1, and then changes its mind. The key is the question's id.
probabilities = [0.1] * 20 + [0.9] * 10
with KafkaProducer(bootstrap_servers=servers) as producer:
    for day, probability in enumerate(probabilities, 1):
        event = {"question_id": "rain", "probability": probability, "time": f"2025-03-{day:02}T12:00:00Z"}
        producer.send(forecasts, key=b"rain", value=json.dumps(event).encode())

flags = [
    "--bootstrap-servers",
    servers,
    "--input-topic",
    forecasts,
    "--output-topic",
    estimates,
    "--group",
    group,
]
worker = subprocess.Popen([sys.executable, "-m", "kairosis_stream", "serve", *flags])
try:
    # Without read_committed, a consumer would also see what a crashed worker never committed.
    with KafkaConsumer(
        estimates,
        bootstrap_servers=servers,
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        allow_auto_create_topics=False,
        metadata_max_age_ms=1000,
        consumer_timeout_ms=240_000,
    ) as consumer:
        for record in islice(consumer, len(probabilities)):
            message = json.loads(record.value)
            if message["n"] % 10 == 0:
                print("{n} forecasts: estimate {estimate}, latest change {change_time}".format(**message))
finally:
    worker.terminate()
    worker.wait()
