"""Stays against the same chain written by hand, and how long tables and series scale."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from _timing import figure, one_core, print_table, race

import episteer as es

RUNS = 10_000
START = """
param beta = 0.3
param days = 10
state S = 0.999
state R = 0
"""


def chain(stages):
    names = [f"I{at}" for at in range(stages)]
    lines = [f"state {name} = {0.001 * (name == 'I0')}" for name in names]
    lines += [f"let I = {' + '.join(names)}", "flow S -> I0 = beta*S*I"]
    steps = zip(names, [*names[1:], "R"], strict=True)
    return es.parse(
        START + "\n".join(lines + [f"flow {a} -> {b} = {stages}/days*{a}" for a, b in steps])
    )


def stays(stages):
    stay = es.parse(f"""{START}
    state I = 0.001
    stay I = days in {stages} stages
    flow S -> I = beta*S*I
    flow I -> R = leaving(I)
    """)
    by_hand = chain(stages)
    values = {"beta": np.linspace(0.2, 0.5, RUNS), "days": np.linspace(5, 12, RUNS)}

    def run(model):
        return es.simulate(model, times=[50, 200], values=values, threads=1)["I"]

    best, results = race({"stay": lambda: run(stay), "hand": lambda: run(by_hand)}, 7)
    gap = np.abs(results["stay"] - results["hand"]).max()
    return [
        stages,
        *(figure(1e3 * x) for x in best.values()),
        figure(best["stay"] / best["hand"]),
        f"{gap:.0e}",
    ]


def timed(work):
    start = time.process_time()
    return work(), figure(1e3 * (time.process_time() - start))


def ring(count, folder):
    rows = (f"r{a},r{(a + step) % count},0.1\n" for a in range(count) for step in (-1, 1))
    (folder / "links.csv").write_text("from,to,weight\n" + "".join(rows))
    text = """
    group region = table("links.csv", "from")
    param C[region, region] = table("links.csv", "from", "to", "weight")
    state I[r in region] = if(position(r) == 0, 0.001, 1e-6)
    state S[r in region] = 1 - I[r]
    state R[region] = 0
    flow [r in region]: S[r] -> I[r] = 0.3*S[r]*(I[r] + sum(s in region, C[r, s]*I[s]))
    flow [r in region]: I[r] -> R[r] = 0.1*I[r]
    """

    def run(model):
        return es.simulate(model, times=[0, 100])

    model, reading = timed(lambda: es.parse(text, folder=folder))
    first, again = (timed(lambda: run(model))[1] for _ in range(2))
    tracemalloc.start()
    model = es.parse(text, folder=folder)
    tracemalloc.reset_peak()  # Reading a file reserves room that it never touches.
    run(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [f"{count:,}", f"{2 * count:,}", reading, first, again, figure(peak / 1e6)]


def series(count):
    levels = np.random.default_rng(0).uniform(0, 1, count + 1).round(3).tolist()
    model = es.parse(f"state x = 1\nderiv x = series({[*range(count + 1)]}, {levels}) - x/5")
    first, again = (timed(lambda: es.simulate(model, times=[count]))[1] for _ in range(2))
    return [f"{count:,}", first, again]


if __name__ == "__main__":
    with one_core(), tempfile.TemporaryDirectory() as folder:
        header = ["Stages", "`stay`, ms", "By hand, ms", "Ratio", "Largest difference"]
        print_table(f"SIR with a stay, {RUNS:,} runs", header, [stays(n) for n in (3, 10, 30)])
        ring(200, Path(folder))
        header = [
            "Regions",
            "Rows",
            "Reading, ms",
            "First run, ms",
            "Again, ms",
            "Python's memory, MB",
        ]
        rows = [ring(count, Path(folder)) for count in (1_000, 10_000, 50_000)]
        print_table("A ring from a long table", header, rows)
        rows = [series(count) for count in (1_000, 10_000, 99_000)]
        print_table("A run over a whole series", ["Rows", "First run, ms", "Again, ms"], rows)
