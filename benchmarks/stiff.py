"""Stiff models against libRoadRunner (CVODE): one warm run, a batch, and the first run.

The SBML files are those in the folder that EPISTEER_OUTSIDE names, if it is set.

The folder's `more-sbml/` holds further SBML files. Both tools read the same file and report 101
rows. libRoadRunner runs at rtol 1e-9. Episteer runs at the loosest rtol, by powers of ten from
1e-6 on, whose error is no larger than libRoadRunner's, and at its own defaults. An error is the
worst difference from a run at rtol 1e-13, as a share of that species' largest value. All times
are CPU time on one thread.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import roadrunner
from _timing import figure, print_machine, print_table

import episteer as es
from episteer.kernels.llvm import jit

RTOL, ATOL_SHARE, ROWS, RUNS = 1e-9, 1e-3, 101, 256
TEXTBOOK = {
    "Robertson": (
        1e5,
        """param k = 0.04
        state a = 1
        state b = 0
        state c = 0
        flow a -> b = k*a
        flow b -> a = 1e4*b*c
        flow b -> c = 3e7*b^2""",
    ),
    "Oregonator": (
        360,
        """param k = 77.27
        state x = 1
        state y = 2
        state z = 3
        deriv x = k*(y + x*(1 - 8.375e-6*x - y))
        deriv y = (z - (1 + x)*y)/k
        deriv z = 0.161*(x - z)""",
    ),
}
# Those of the experiments in the models' papers. Other files run for 100 units of time.
HORIZONS = {"Bachmann_MSB2011": 360, "Boehm_JProteomeRes2014": 240, "Laske_PLOSComputBiol2019": 24}


def least_times(*calls, seconds=0.5, rounds=3):
    """The calls take turns, so that a busy spell of the machine hits all of them alike."""
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for number, call in enumerate(calls):
            deadline = time.process_time() + seconds / rounds
            while (start := time.process_time()) < deadline:
                call()
                best[number] = min(best[number], time.process_time() - start)
    return best


class Contest:
    def __init__(self, path, until):
        self.path, self.until, self.times = str(path), until, np.linspace(0, until, ROWS)
        self.loading = least_times(self.load_theirs, self.load_ours, seconds=0.01, rounds=2)
        self.runner, self.model = self.load_theirs(), self.load_ours()
        self.names = [*self.runner.model.getFloatingSpeciesIds(), *self.runner.getRateRuleIds()]
        self.tight = self.table(self.ours(1e-13))
        self.sizes = np.abs(self.tight).max(axis=0) + RTOL * ATOL_SHARE
        # Whether a state is an amount or a concentration shows in which of the two agrees.
        self.runner.timeCourseSelections = [self._selection(name) for name in self.names]
        self.their_error = self.error(self.theirs())
        for self.rtol in 10.0 ** -np.arange(6, 13):
            if self.error(self.table(self.ours(self.rtol))) <= self.their_error:
                break

    def _selection(self, name):
        if name not in self.runner.model.getFloatingSpeciesIds():
            return name
        self.runner.timeCourseSelections = choices = [name, f"[{name}]"]
        ours = self.tight[:, [self.names.index(name)]]
        return choices[np.abs(self.theirs() - ours).max(axis=0).argmin()]

    def load_theirs(self):
        options = roadrunner.LoadSBMLOptions()
        options.recompile = True
        runner = roadrunner.RoadRunner(self.path, options)
        solver = runner.integrator
        solver.relative_tolerance, solver.absolute_tolerance = RTOL, RTOL * ATOL_SHARE
        solver.maximum_num_steps = 1_000_000
        runner.simulate(0, self.until, ROWS)
        return runner

    def load_ours(self):
        jit._libraries.clear()
        model = es.load(self.path)
        es.simulate(model, times=self.times)
        return model

    def theirs(self, k=None):
        self.runner.reset()
        if k is not None:
            self.runner["k"] = k
        return self.runner.simulate(0, self.until, ROWS)

    def ours(self, rtol=None, values=None):
        atol = rtol and rtol * ATOL_SHARE
        options = {"rtol": rtol, "atol": atol, "values": values, "threads": 1}
        return es.simulate(self.model, times=self.times, **options)

    def table(self, run):
        return np.column_stack([run[name] for name in self.names])

    def error(self, table):
        return (np.abs(table - self.tight) / self.sizes).max()

    def lone(self):
        """The ratio of speeds, and a row of the table."""
        theirs, ours, default = least_times(self.theirs, lambda: self.ours(self.rtol), self.ours)
        errors = (
            self.their_error,
            *(self.error(self.table(self.ours(x))) for x in (self.rtol, None)),
        )
        figures = theirs * 1e6, ours * 1e6, theirs / ours, theirs / default
        listed = ", ".join(f"{error:.0e}" for error in errors)
        return theirs / ours, [len(self.model.states), *map(figure, figures), listed]

    def batch(self):
        ks = self.runner["k"] * np.linspace(0.8, 1.2, RUNS)
        theirs, ours = least_times(
            lambda: [self.theirs(k) for k in ks[::8]], lambda: self.ours(self.rtol, {"k": ks})
        )
        theirs, ours = theirs / len(ks[::8]), ours / RUNS
        return map(figure, (theirs * 1e6, ours * 1e6, theirs / ours))


def main(outside=None):
    os.environ["EPISTEER_CACHE"] = ""
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    print_machine()
    contests = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (until, text) in TEXTBOOK.items():
            es.save(es.parse(text), Path(folder, f"{name}.xml"))
            contests[name] = Contest(Path(folder, f"{name}.xml"), until)
    for path in sorted(Path(outside, "more-sbml").glob("*.xml")) if outside else ():
        contests[path.stem] = Contest(path, HORIZONS.get(path.stem, 100))

    ratios, rows = zip(*(contest.lone() for contest in contests.values()), strict=True)
    header = ["Model", "States", "libRoadRunner, µs", "Episteer, µs", "Faster by"]
    header += ["At the defaults", "Errors of the three"]
    print_table("One warm run", header, [[x, *row] for x, row in zip(contests, rows, strict=True)])
    print(f"\nGeometric mean: {figure(np.exp(np.log(ratios).mean()))}")
    header = ["Model", "libRoadRunner, µs a run", "Episteer, µs a run", "Faster by"]
    print_table(f"A batch of {RUNS}", header, [[x, *contests[x].batch()] for x in TEXTBOOK])
    rows = [
        [name, *map(figure, (*contest.loading, contest.loading[1] / contest.loading[0]))]
        for name, contest in contests.items()
    ]
    header = ["Model", "libRoadRunner, s", "Episteer, s", "Slower by"]
    print_table("Load and first run, with nothing cached", header, rows)


if __name__ == "__main__":
    main(os.environ.get("EPISTEER_OUTSIDE"))
