"""The time and the memory of large sweeps of covid-masks, each in a process of its own."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from _timing import figure, print_machine, print_table

NODE = Path(__file__).parents[1] / "tests" / "ensembles" / "cluster_node.py"
SWEEP = """
import json, resource, sys, time
import episteer as es

model, options = es.load("covid-masks"), json.loads(sys.argv[1])
vary = {"beta1": (0.15, 0.45), "gamma": (0.1, 0.35)}
es.sweep(model, vary, **options | {"runs": 1024, "out": None})
began, used = time.perf_counter(), time.process_time()
summary = es.sweep(model, vary, **options).summary
seconds, cpu = time.perf_counter() - began, time.process_time() - used
unit = 1 if sys.platform == "darwin" else 1024
memory = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, cpu, memory, summary["peak(J)"]["mean"]]))
"""
TWO = ["peak(J)", "final(D)"]
ALL = [f"{reduction}({state})" for reduction in ("peak", "final") for state in "SEIJRD"]


def row(what, runs, measure, **options):
    given = json.dumps({"runs": runs, "measure": measure, **options})
    seconds, cpu, memory, mean = json.loads(
        subprocess.check_output([sys.executable, "-c", SWEEP, given])
    )
    figures = map(figure, (seconds, 1e6 * cpu / runs, memory / 1e6))
    return what, f"{runs:,}", len(measure), *figures, f"{mean:.12f}"


@contextmanager
def two_workers():
    with ExitStack() as stack:

        def start(*arguments):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            command = [sys.executable, NODE, *arguments]
            node = stack.enter_context(
                subprocess.Popen(command, stderr=subprocess.DEVNULL, text=True, **pipes)
            )
            stack.callback(node.kill)
            return node.stdout.readline().strip()

        address = start()
        for _ in range(2):
            start(address)
        yield address


def main():
    print_machine()
    with TemporaryDirectory() as folder:
        rows = [
            row("every peak and final value", 10**6, ALL),
            row("kept in memory", 10**7, TWO),
            row("to Parquet", 10**7, TWO, out=f"{folder}/runs.parquet"),
        ]
    with two_workers() as address:
        rows.append(row("on two Dask workers", 10**7, TWO, scheduler=address))
    print_table(
        "Sweeps of covid-masks on all cores; CPU and memory are those of the calling process",
        ["sweep", "runs", "measures", "seconds", "CPU, µs a run", "memory, MB", "mean peak(J)"],
        rows,
    )


if __name__ == "__main__":
    main()
