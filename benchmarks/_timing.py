"""Timing and printing for the benchmarks."""

import os
import platform
import time
from contextlib import contextmanager
from pathlib import Path


def race(contestants, seconds=1.0, rounds=3):
    """The least time of each call, and its result, after one call to warm up.

    The calls take turns, so that a busy spell of the machine hits all of them alike.
    """
    results = {name: call() for name, call in contestants.items()}
    best = dict.fromkeys(contestants, float("inf"))
    for _ in range(rounds):
        for name, call in contestants.items():
            deadline = time.perf_counter() + seconds / rounds
            while True:
                results[name] = None
                start = time.perf_counter()
                results[name] = call()
                end = time.perf_counter()
                best[name] = min(best[name], end - start)
                if end > deadline:
                    break
    return best, results


@contextmanager
def one_core():
    """Pin this thread, and the threads that libraries start from it, to one core."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def figure(number):
    """Three significant digits, with no exponent."""
    return f"{float(f'{number:.3g}'):,g}" if number < 1e5 else f"{float(f'{number:.3g}'):,.0f}"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}")
