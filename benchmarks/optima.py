"""Plans against their best known costs, each replayed with SciPy.

Usage: optima.py TABLE [ROW ...]. The table has the columns model, minimize, flags and best_known,
and the models lie beside it. Rows count from 0. The exit status is 1 if any plan falls short.
"""

import csv
import itertools
import shlex
import sys
import time
from pathlib import Path

import casadi
import numpy as np
from scipy.integrate import solve_ivp

import episteer as es
from episteer.analysis.dynamics.casadi_form import CasadiForm, column
from episteer.model.parts import Kind
from episteer.model.values import starting_values

SHORTFALL, NEAR_ZERO, SLACK = 0.0025, 1e-6, 1e-5


def keywords(flags):
    words, found = iter(shlex.split(flags)), {}
    for word in words:
        name = word.removeprefix("--").replace("-", "_")
        found[name.removeprefix("no_")] = False if name.startswith("no_") else float(next(words))
    return found


def replayed(plan):
    """The cost, and the largest excess over a limit as a share of it, up to the horizon."""
    model, aim = plan.model, plan._problem.objective
    arrays = starting_values(model).arrays
    form = CasadiForm(model, {v.name: arrays[v.name] for v in model.of_kind(Kind.PARAM)})
    excess = [form.expression(x.excess) / (abs(x.bound.value) or 1) for x in model.limits]
    watched = column([form.expression(aim.value), *excess])
    arguments = [form.time, form.states, form.inputs]
    rates = casadi.Function("rates", arguments, [casadi.vertcat(form.dynamics, watched[0])])
    watch = casadi.Function("watch", arguments, [watched])

    def slopes(now, state, levels):
        return rates(now, state[:-1], levels).full().ravel()

    times, *rows = plan.to_columns().values()
    state = np.concatenate([*(arrays[v.name].ravel() for v in model.of_kind(Kind.STATE)), [0]])
    seen = []
    for span, levels in zip(
        itertools.pairwise([*times, plan.until]), np.transpose(rows), strict=True
    ):
        grid = np.linspace(*span, 20 + int(2000 * np.ptp(span) / plan.until))
        found = solve_ivp(slopes, span, state, "LSODA", grid, args=[levels], rtol=1e-10, atol=1e-16)
        seen.append(watch(grid[None], found.y[:-1], levels).full())
        state = found.y[:, -1]
    seen = np.hstack(seen)
    cost = {"integral": state[-1], "final": seen[0, -1], "peak": seen[0].max()}[aim.reduction]
    return cost, seen[1:].max(initial=-np.inf)


def main(table, *picks):
    rows = list(csv.DictReader(Path(table).read_text(encoding="utf-8").splitlines()))
    short = False
    for row in [rows[int(at)] for at in picks] or rows:
        model, best = es.load(Path(table).parent / row["model"]), float(row["best_known"])
        began = time.process_time()
        plan = es.control(model, minimize=row["minimize"], threads=1, **keywords(row["flags"]))
        seconds, (cost, excess) = time.process_time() - began, replayed(plan)
        met = plan.feasible and excess < SLACK
        met = met and cost - best <= max(SHORTFALL * abs(best), NEAR_ZERO)
        short = short or not met
        print(
            f"{row['model']} {row['flags']}: {plan.cost:.7g}, by SciPy {cost:.7g}, best known "
            f"{best:.7g}; {seconds:.1f} processor seconds{'' if met else '; FALLS SHORT'}",
            *plan.warnings,
            sep="\n  ",
            flush=True,
        )
    return int(short)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
