"""A stable sort by question and time, several times faster than `np.lexsort`."""

import numpy as np

from kairosis_stream.archives.columns import NEVER, NO_TIME, Bools
from kairosis_stream.core.checks import Ints


def sort_rows(questions: Ints, times: Ints, wanted: Bools) -> tuple[Ints, Bools]:
    """The wanted rows in order, and which places in it share their question and time with a neighbour.

    Sorting integers is far faster than finding their order. So each row becomes one integer, of its question,
    the leading bits of its time, and its own number. Rows that those bits cannot tell apart are sorted again.

    >>> order, tied = sort_rows(np.array([1, 0, 1, 1]), np.array([5, 9, 2, 5]), np.ones(4, dtype=bool))
    >>> order.tolist(), tied.tolist()
    ([1, 2, 0, 3], [False, False, True, True])
    """
    row_bits = len(times).bit_length()
    time_bits = 63 - row_bits - int(questions.max(initial=0)).bit_length()
    keys = _leading_bits(times, time_bits)
    keys |= questions << time_bits
    keys <<= row_bits
    keys |= np.arange(len(keys))
    keys = keys if wanted.all() else keys[wanted]
    keys.sort()
    order = keys & (2**row_bits - 1)
    keys >>= row_bits

    close = np.flatnonzero(_equal_to_a_neighbour(keys))
    runs, exact = keys[close], times[order[close]]
    if ((exact[1:] < exact[:-1]) & (runs[1:] == runs[:-1])).any():
        again = np.lexsort((exact, runs))
        order[close], exact = order[close][again], exact[again]
    tied = np.zeros(len(order), dtype=bool)
    tied[close] = _equal_to_a_neighbour(runs, exact)
    return order, tied


def _leading_bits(times: Ints, bits: int) -> Ints:
    """Numbers below 2**bits that never fall as the time rises."""
    low = int(times.min(initial=NEVER, where=times != NO_TIME))
    high = int(times.max(initial=low))
    # Halved first, since the span of all times does not fit in 63 bits.
    leading: Ints = np.maximum(times, low)
    leading >>= 1
    leading -= low >> 1
    leading >>= max(0, ((high >> 1) - (low >> 1)).bit_length() - bits)
    return leading


def _equal_to_a_neighbour(*columns: Ints) -> Bools:
    equal = np.zeros(len(columns[0]) + 1, dtype=bool)
    equal[1:-1] = np.all([column[1:] == column[:-1] for column in columns], axis=0)
    return equal[1:] | equal[:-1]
