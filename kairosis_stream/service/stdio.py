"""The service without a broker: JSON Lines in, JSON Lines out."""

from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterator
from io import BufferedIOBase
from typing import IO

from kairosis_stream.events.wire import MAX_MESSAGE_BYTES
from kairosis_stream.service.messages import dead_letter, to_json
from kairosis_stream.service.processor import Processor
from kairosis_stream.service.stopping import Stop

_READ_BYTES = 64 * 1024
_TOO_LONG = f"the line is past the limit of {MAX_MESSAGE_BYTES:,} bytes: send one event a line"


def serve_lines(
    processor: Processor, lines: BufferedIOBase, output: IO[bytes], dead_letters: IO[bytes], stop: Stop
) -> Counter[str]:
    """Answer each line as soon as it has arrived, until the input ends. Gives the count of each status."""
    counts: Counter[str] = Counter()
    number = 0
    for arrived in _arrivals(lines, stop):
        for line in arrived:
            number += 1
            message = line.removeprefix(BOM_UTF8) if number == 1 else line
            if len(line) > MAX_MESSAGE_BYTES:
                processor.refuse(dead_letter("invalid", _TOO_LONG, {"line": number}, None, message))
            elif message.strip():
                processor.handle(message, None, {"line": number})
        batch = processor.drain()
        counts += batch.counts
        for stream, messages in (
            (output, [*batch.estimates, *batch.alerts]),
            (dead_letters, batch.dead_letters),
        ):
            stream.write(b"".join(to_json(message) + b"\n" for message in messages))
            stream.flush()
    return counts


def _arrivals(stream: BufferedIOBase, stop: Stop) -> Iterator[list[bytes]]:
    """The whole lines that each read brings. An endless line is cut just past the limit."""
    unfinished = b""
    while True:
        with stop.interruptible():
            data = stream.read1(_READ_BYTES)
        if not data:
            yield [unfinished]
            return
        *lines, unfinished = (unfinished + data).split(b"\n")
        unfinished = unfinished[: MAX_MESSAGE_BYTES + 1]
        yield lines
