"""Seeded random models: the kernels against the plain evaluator and SciPy."""

import os
import random
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episteer as es
from episteer.model.arrays import flatten
from episteer.model.parts import SETTABLE, Kind
from episteer.model.scalars import Expansion, Floats
from episteer.model.values import starting_values

SEEDS = range(int(os.environ.get("EPISTEER_RANDOM_MODELS", "6")))
SHAPES = (
    "({} + {})",
    "({} - {})",
    "{}*{}",
    "{}/(1 + ({})^2)",
    "sin({})",
    "cos({})",
    "tanh({})",
    "exp(-abs({}))",
    "log(1 + ({})^2)",
    "(1 + ({})^2)^0.3",
    "min({}, {})",
    "max({}, {})",
    "if(t < 1.25, {}, {})",
)


def expression(chance, leaves, depth=2):
    if depth == 0 or chance.random() < 0.15:
        return chance.choice([*leaves, f"{chance.uniform(0.1, 2):.2f}"])
    shape = chance.choice(SHAPES)
    return shape.format(*(expression(chance, leaves, depth - 1) for _ in range(shape.count("{}"))))


def random_model(seed, discrete):
    chance = random.Random(seed)
    last = chance.choice([1, 2, 3, 6, 12])
    keyword, damping = ("next", "0.5*") if discrete else ("deriv", "-")
    shared = ["p", "u", "t", "z", "y", "A[0]", f"B[{last}]"]
    own = [*shared, "A[a]", "B[a]", "w[a]", "a/9"]
    pair = ["M[a, b]", "M[b, a]", "A[b]", "w[b]", "B[a]", "p"]

    def rate(leaves):
        return f"0.3*tanh({expression(chance, leaves)})^2"

    return es.parse(f"""
    time {"discrete" if discrete else "continuous"} day
    group g = 0..{last}
    param p = {chance.uniform(0.5, 1.5)}
    param w[a in g] = 1 + p/(a + 1)
    param M[a in g, b in g] = 1/(1 + a + 2*b)
    input u = 0.5
    state A[a in g] = w[a]
    state B[g] = 0
    state z = {chance.uniform(-1, 1)}
    state y = 1
    state pool = 0
    let mix[a in g] = sum(b in g, M[a, b]*{expression(chance, pair, 1)}*A[b]/w[b])
    let all[a in g] = w[a]*sum(b in g, B[b])/{last + 1}
    flow move[a in g]: A[a] -> B[a] = {rate([*own, "mix[a]", "all[a]"])}*A[a]
    flow [a in 1..{last}]: B[a] -> B[a - 1] = {rate(own)}*B[a]
    flow [a in g]: 2 A[a] -> pool = {rate(own)}*A[a]/3
    {keyword} z = {damping}z + tanh({expression(chance, shared, 3)})
    {keyword} y = {damping}y + sin(mix[1] + {expression(chance, shared)})
    output seen = {expression(chance, [*shared, "mix[0]", "move[1]"])}
    """)


def plain(model, values):
    """The starting states, and the model written out at a time, states and a level of u."""
    arrays = starting_values(model, values).arrays

    def expanded(time, states, level):
        known = {name: array.ravel().tolist() for name, array in arrays.items()} | {"u": [level]}
        numbers = iter(states)
        for state in model.of_kind(Kind.STATE):
            known[state.name] = [next(numbers) for _ in range(state.size)]
        return Expansion(
            model, Floats(), lambda v: known[v.name] if v.kind in SETTABLE else None, time
        )

    return flatten(model, arrays, Kind.STATE)[:, 0], expanded


def check(model, times, reference, tolerance):
    options = {"times": times, "inputs": {"u": {2: 1.5}}}
    single = es.simulate(model, values={"p": 0.8}, **options)
    batch = es.simulate(model, values={"p": [1.1, 0.8, 0.6]}, **options)
    start, expanded = plain(model, {"p": 0.8})
    expected = reference(start, expanded)
    for states in ([single[n] for n in model.states], [batch[n][1] for n in model.states]):
        assert np.transpose(states) == pytest.approx(expected, abs=tolerance)
    seen = expanded(times[-1], expected[-1], 1.5).variable("seen")[0]
    assert batch["seen"][1, -1] == pytest.approx(seen, abs=30 * tolerance)
    assert single.peak("seen").value >= single["seen"].max() - tolerance


@pytest.mark.parametrize("seed", SEEDS)
def test_continuous(seed):
    times = [0, 0.3, 1.25, 1.7, 2, 2.5]

    def reference(start, expanded):
        rows = [start]
        for begin, end in pairwise(times):

            def rates(t, y, begin=begin, end=end):
                return expanded(min(t, end - 1e-13), y, 0.5 if begin < 2 else 1.5).dynamics()

            rows.append(
                solve_ivp(rates, (begin, end), rows[-1], "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
            )
        return np.array(rows)

    check(random_model(seed, discrete=False), times, reference, 1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_discrete(seed):
    def reference(start, expanded):
        rows = [start]
        for step in range(5):
            rows.append(expanded(step, rows[-1], 0.5 if step < 2 else 1.5).dynamics())
        return np.array(rows)

    check(random_model(1000 + seed, discrete=True), range(6), reference, 1e-11)
