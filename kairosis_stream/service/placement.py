"""Which partition a question lives on."""

from collections.abc import Callable
from functools import lru_cache
from zlib import crc32

from kafka.partitioner import murmur2

from kairosis_stream.errors import shown

_HASHES: dict[str, Callable[[bytes], int]] = {
    "murmur2": lambda key: murmur2(key) & 0x7FFFFFFF,  # Java and kafka-python
    "crc32": crc32,  # librdkafka
}


@lru_cache(maxsize=2**16)
def partition_of(question_id: str, partitioner: str, partitions: int) -> int:
    """Where a producer with that partitioner sends a record whose key is the question's id."""
    return _HASHES[partitioner](question_id.encode()) % partitions


def misplaced(question_id: str, *, partition: int, partitioner: str, partitions: int) -> str | None:
    """Why the question does not belong on `partition`, or None if it does."""
    home = partition_of(question_id, partitioner, partitions)
    if home == partition:
        return None
    others = [name for name in _HASHES if partition_of(question_id, name, partitions) == partition]
    hint = f" (this record may come from one that uses {others[0]})" if others else ""
    return (
        f"question {shown(question_id)} lives on partition {home}, but this record is on {partition}: "
        f"send it with its question_id as the key, from a producer that partitions by {partitioner}{hint}"
    )
