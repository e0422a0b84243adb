from time import perf_counter


def seconds(work, rounds=5):
    """The best of several rounds, which is the one least disturbed by the rest of the machine."""
    best = float("inf")
    for _ in range(rounds):
        start = perf_counter()
        work()
        best = min(best, perf_counter() - start)
    return best


def benchmarked(benchmark, work, rounds=7):
    """The same, through pytest-benchmark, so that its comparisons between runs work."""
    benchmark.pedantic(work, rounds=rounds, warmup_rounds=1)
    return benchmark.stats["min"]
