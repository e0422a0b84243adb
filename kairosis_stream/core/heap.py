"""A max-heap in the first `size` elements of an array. Numba's heapq needs lists, which allocate."""

from kairosis_stream.core.checks import Ints
from kairosis_stream.core.jit import bare_kernel


@bare_kernel
def push(heap: Ints, size: int, entry: int) -> None:
    hole = size
    while hole > 0 and heap[(hole - 1) >> 1] < entry:
        heap[hole] = heap[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    heap[hole] = entry


@bare_kernel
def replace_top(heap: Ints, size: int, entry: int) -> None:
    hole, child = 0, 1
    while child < size:
        if child + 1 < size:
            child += heap[child + 1] > heap[child]
        if heap[child] <= entry:
            break
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    heap[hole] = entry


@bare_kernel
def pop(heap: Ints, size: int) -> int:
    top: int = heap[0]
    replace_top(heap, size - 1, heap[size - 1])
    return top


@bare_kernel
def sort_into(target: Ints, source: Ints) -> None:
    for i in range(len(source)):
        push(target, i, source[i])
    for size in range(len(source), 0, -1):
        target[size - 1] = pop(target, size)
