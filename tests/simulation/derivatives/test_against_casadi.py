"""Seeded random models with groups, schedules, events and switches, against CasADi.

The reference differentiates many small steps of RK4, and finds the event's time by Newton's method.
"""

import os
import random

import casadi
import numpy as np
import pytest

import episteer as es
from episteer.analysis.dynamics.casadi_form import CasadiForm
from episteer.language.fragments import parse_expression, parse_measure
from episteer.simulation.derivatives.adjoint import adjoint
from episteer.simulation.derivatives.directions import Directions, tangents_for
from episteer.simulation.derivatives.forward import forward
from episteer.simulation.derivatives.readings import Measures
from episteer.simulation.experiment import prepare
from episteer.simulation.schedules import Schedule

SEEDS = range(int(os.environ.get("EPISTEER_RANDOM_MODELS", "2")))
SMOOTH = ("({} + {})", "({} - {})", "{}*{}", "{}/(1 + ({})^2)", "sin({})", "(1 + ({})^2)^0.3")
CORNERS = ("min({}, {})", "max({}, {})", "exp(-abs({}))")
SIZE = 3
# The unknowns: p, w[1], the start of z, the threshold, two levels of u, and its second switch.
POINT = np.array([0.8, 1.3, 0.4, 0.6, 0.3, 1.1, 2.0])


def random_text(seed, discrete):
    chance, shapes = random.Random(seed), SMOOTH + CORNERS * discrete
    shared = ["p", "u", "t", "z", "A[0]", "B[2]", "total(move[1])", "ON"]
    own = [*shared, "A[a]", "B[a]", "w[a]", "mix[a]"]

    def some(leaves, depth=2):
        if depth == 0:
            return chance.choice(leaves)
        shape = chance.choice(shapes)
        return shape.format(*(some(leaves, depth - 1) for _ in range(shape.count("{}"))))

    keyword, kept = ("next", 1) if discrete else ("deriv", 0)
    text = f"""
    time {"discrete" if discrete else "continuous"} day
    until 4
    group g = 0..{SIZE - 1}
    param p = 1
    param c = 1
    param w[a in g] = 1 + p/(a + 1)
    input u = 0.5
    state A[a in g] = 2*w[a]
    state B[g] = 0
    state z = 0
    state pool = 0
    let mix[a in g] = sum(b in g, {some(["A[b]", "w[b]", "B[a]", "p"], 1)}*A[b]/(3 + a + 2*b))
    flow move[a in g]: A[a] -> B[a] = 0.3*tanh({some(own)})^2*A[a]
    flow [a in 1..2]: B[a] -> B[a - 1] = 0.3*tanh({some(own)})^2*B[a]
    {keyword} z = {kept - 0.5}*z + tanh({some(shared)}) + ON
    {keyword} pool = {kept}*pool + 0.5 + 0.1*sin({some(shared)})
    """
    return text, some(shared[:-1]), some(shared[:-1])


def reference(text, jump, seen, discrete):
    """The derivatives of `seen` at time 3 and at the end, and of its integral."""
    model = es.parse(text.replace("ON", "on") + "param on = 0")
    form, unknowns = CasadiForm(model), casadi.MX.sym("unknowns", len(POINT))
    jump, seen = (form.expression(parse_expression(model, x)) for x in (jump, seen))
    area, z, pool = casadi.SX.sym("area"), 2 * SIZE, 2 * SIZE + 1
    x = casadi.vertcat(form.states, form.totals, area, form.time)
    gains = casadi.vertcat(*(form.variable(flow.name) for flow in model.flows), seen, 1)
    change = casadi.vertcat(form.dynamics, gains + discrete * x[form.states.numel() :])
    given, h = casadi.vertcat(form.params, form.inputs), casadi.SX.sym("h")
    f, read = casadi.Function("f", [x, given], [change]), casadi.Function("g", [x, given], [seen])
    fire = casadi.Function("e", [x, given], [casadi.vertcat(x[:z], jump, x[z + 1 :])])
    p, w1, z0, c, first, second, switch = casadi.vertsplit(unknowns)
    w = casadi.vertcat(1 + p, w1, 1 + p / 3)
    state = casadi.vertcat(2 * w, np.zeros(SIZE), z0, np.zeros(x.numel() - z - 1))

    def held(on, level):
        return casadi.vertcat(p, c, w, on, level)

    if discrete:
        for step in range(4):
            now = held(state[pool] > c, first if step < 2 else second)
            # The pool gains 0.4 to 0.6 in a step, so it passes the threshold in the second.
            state = fire(state, now) if step == 2 else state
            row, state = read(state, now), f(state, now)
    else:
        k1 = f(x, given)
        k2 = f(x + h / 2 * k1, given)
        k3 = f(x + h / 2 * k2, given)
        stepped = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, given))
        steps = casadi.Function("step", [x, given, h], [stepped]).fold(200)
        time = casadi.MX.sym("time")
        gap = steps(state, held(0, first), time / 200)[pool] - c
        crossing = casadi.rootfinder("root", "newton", {"x": time, "p": unknowns, "g": gap})
        time, last = crossing(1.2, unknowns), held(1, second)
        state = fire(steps(state, held(0, first), time / 200), held(1, first))
        state = steps(state, held(1, first), (switch - time) / 200)
        state = steps(state, last, (3 - switch) / 200)
        row, state = read(state, last), steps(state, last, 1 / 200)
    results = casadi.vertcat(row, read(state, held(1, second)), state[-2])
    return casadi.Function("slopes", [unknowns], [casadi.jacobian(results, unknowns)])(POINT).full()


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_both_methods(seed, discrete):
    text, jump, seen = random_text(seed, discrete)
    model = es.parse(text.replace("ON", "if(pool > c, 1, 0)") + f"when pool > c: z = {jump}")
    # The second run of the batch is the one that is checked.
    values = {"p": [0.5, POINT[0]], "w[1]": POINT[1], "z": POINT[2], "c": POINT[3]}
    inputs = {"u": Schedule([0.0, POINT[6]], POINT[4:6])}
    experiment, each = prepare(model, values=values, inputs=inputs), np.eye(len(POINT))
    seeds = {name: each[[at]] for at, name in enumerate(values)}
    directions = Directions(len(POINT), seeds, {"u": each[:, 4:6]}, {"u": each[:, [6]] * [0, 1]})
    measures = Measures([parse_measure(model, f"{how}({seen})") for how in ("final", "integral")])
    problem = experiment, measures, np.array([3.0]), directions
    tangents = tangents_for(experiment, measures, directions)
    wanted, expected = np.array([[1, 1], [0, 1]], bool), reference(text, jump, seen, discrete)
    for _, slopes in (forward(*problem, tangents), adjoint(*problem, tangents, wanted)):
        np.testing.assert_allclose(slopes[1][wanted], expected, rtol=1e-5, atol=1e-6)
