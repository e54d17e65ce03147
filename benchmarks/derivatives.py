"""The gradient of deaths in 108 levels of vaccination by age, against the time of one run.

The contacts are the UK's, from the folder that EPISTEER_OUTSIDE names, or else made up.
"""

import os
import time
from pathlib import Path

import numpy as np
from _timing import figure, one_core, print_machine, print_table, race

import episteer as es
from episteer.language.fragments import parse_measure
from episteer.simulation.derivatives.directions import Directions
from episteer.simulation.derivatives.readings import Measures
from episteer.simulation.derivatives.slopes import differentiate
from episteer.simulation.experiment import prepare
from episteer.simulation.measure import measure_experiment
from episteer.simulation.schedules import Schedule

MODEL = """
until 180
group age = 0..17
{contacts}
param ifr[a in age] = 10^(-3.27 + 0.0524*(5*a + 2.5))/100
input v[age] = 0 in [0, 300000]
state I[a in age] = 1e-4*N[a]
state S[a in age] = N[a] - I[a]
state D = 0
let force[a in age] = 0.0225*sum(b in age, C[a, b]*I[b]/N[b])
flow [a in age]: S[a] -> I[a] = force[a]*S[a]
flow [a in age]: S[a] -> = v[a]*S[a]/N[a]
flow [a in age]: I[a] -> = I[a]/5
flow -> D = sum(a in age, ifr[a]*I[a]/5)
keep sum(v) <= 300000
"""
MEASURED = """
param C[age, age] = table("{0}/mistry2021_uk_overall_18.csv")
param N[age] = table("{0}/mistry2021_uk_population_18.csv")
"""
MADE_UP = """
param C[a in age, b in age] = 4/(1 + abs(a - b))
param N[a in age] = 4.5e6 - 1e4*a^2
"""


def main():
    outside = os.environ.get("EPISTEER_OUTSIDE")
    contacts = MEASURED.format(Path(outside, "contacts").as_posix()) if outside else MADE_UP
    model = es.parse(MODEL.format(contacts=contacts))
    print_machine()
    began = time.process_time()
    plan = es.control(model, hold=30, minimize="final(D)", threads=1)
    print(f"\nThe plan has {plan.cost:,.0f} deaths, after {time.process_time() - began:.1f} s.")
    levels = np.random.default_rng(0).uniform(0, 30_000, (18, 6))
    names, deaths = model.inputs, [parse_measure(model, "final(D)")]
    inputs = {name: Schedule(30 * np.arange(6), x) for name, x in zip(names, levels, strict=True)}
    experiment, measures = prepare(model, inputs=inputs, threads=1), Measures(deaths)
    each = 300_000 * np.eye(108).reshape(108, 18, 6).swapaxes(0, 1)
    directions = Directions(108, levels=dict(zip(names, each, strict=True)))
    # Asked for so many rows that the adjoint would not pay, it takes the other method.
    contestants = {
        "one run": lambda: measure_experiment(experiment, deaths),
        "adjoint": lambda: differentiate(experiment, measures, np.empty(0), directions),
        "forward": lambda: differentiate(experiment, measures, np.arange(0, 180, 6), directions),
    }
    with one_core():
        seconds, found = race(contestants, seconds=5)
    assert all(found[method].method == method for method in ("adjoint", "forward"))
    backward, forward = (found[method].slopes[0, 0, -1] for method in ("adjoint", "forward"))
    assert np.abs(backward - forward).max() < 1e-6 * np.abs(forward).max()
    rows = [(name, figure(1000 * x), figure(x / seconds["one run"])) for name, x in seconds.items()]
    print_table("The gradient in 108 levels", ("", "ms", "runs' time"), rows)


if __name__ == "__main__":
    main()
