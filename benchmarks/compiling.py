"""What compiling costs: time against the length of the text, and memory against models dropped.

Times are CPU time, with nothing cached.
"""

import gc
import os
import time
from pathlib import Path

from _timing import figure, print_machine, print_table

import episteer as es

MODELS = 2000


def ring(regions):
    return "param b = 0.3\nparam g = 0.1\n" + "".join(
        f"state S{k} = 0.99\nstate I{k} = {0.01 * (k == 0)}\nstate R{k} = 0\n"
        f"flow S{k} -> I{k} = b*S{k}*(I{k} + 0.1*I{(k + 1) % regions} + 0.1*I{(k - 1) % regions})\n"
        f"flow I{k} -> R{k} = g*I{k}\n"
        for k in range(regions)
    )


def thresholds(count):
    lines = (f"when x > {k + 0.5}: y = y + 1\n" for k in range(count))
    return "state x = 0\nstate y = 0\nderiv x = 1\n" + "".join(lines)


def first_run(text, **options):
    seconds = []
    for _ in range(2):
        gc.collect()
        model = es.parse(text)
        start = time.process_time()
        es.simulate(model, times=[1], **options)
        seconds.append(time.process_time() - start)
        del model
    return min(seconds)


def growth():
    for name, text, options in (
        ("Written-out regions, one run", ring, {}),
        ("Written-out regions, a batch", ring, {"values": {"b": [0.3, 0.4]}}),
        ("`when` lines, one run", thresholds, {}),
    ):
        few, many = (first_run(text(size), **options) for size in (100, 1000))
        yield [name, figure(few), figure(many), figure(many / few)]


def memory():
    """One model in 50 runs often enough to be optimised."""
    for number in range(1, MODELS + 1):
        model = es.parse(f"state x = 1\nderiv x = -x/{number}")
        for _ in range(3 if number % 50 == 0 else 1):
            es.simulate(model, times=[1])
        if number in (100, MODELS // 2, MODELS):
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            yield [f"{number:,}", f"{pages * os.sysconf('SC_PAGE_SIZE') / 1e6:.1f}"]


if __name__ == "__main__":
    os.environ["EPISTEER_CACHE"] = ""
    print_machine()
    if Path("/proc/self/statm").exists():
        print_table("Different models compiled and dropped", ["Models", "Memory, MB"], memory())
    print_table("Seconds to a first result", ["Model", "100", "1,000", "Ratio"], growth())
