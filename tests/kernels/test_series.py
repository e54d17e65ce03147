"""The Taylor method, which steps models whose rates are smooth."""

import os
import random

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.stats import poisson

import episteer as es
from episteer.kernels.frame import Results
from episteer.kernels.lowering import lower
from episteer.kernels.methods import taylor
from episteer.kernels.system import Request
from episteer.model.functions import FUNCTIONS

SEEDS = range(int(os.environ.get("EPISTEER_RANDOM_MODELS", "4")))
SHAPES = (
    *("({} + {})", "({} - {})", "{}*{}", "{}/(2 + ({})^2)", "-({})", "if(t < 1.25, {}, {})"),
    *("sin({})", "exp(-({})^2)", "(1 + ({})^2)^p", "tanh({})", "log(2 + cos({}))"),
)


def by_series(text):
    model = es.parse("group g = 0..39\n" + text)
    assert taylor.recurrences_for(lower(model, Request())) is not None
    return model


def steps(run):
    return run._solution.results[:, Results.STEPS]


def expression(chance, leaves, depth):
    if depth == 0:
        return chance.choice([*leaves, f"{chance.uniform(0.1, 1):.2f}"])
    shape = chance.choice(SHAPES)
    return shape.format(*(expression(chance, leaves, depth - 1) for _ in range(shape.count("{}"))))


@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_agree_with_runge_kutta(seed, monkeypatch):
    chance = random.Random(seed)
    shared = ["t", "p", "u", "z", "still", "A[0]", "exp(-p)", "every"]
    own = [*shared, "A[a]", "B[a]", "w[a]", "a/40", "mix[a]"]
    text = f"""
    param p = 0.7
    param w[a in g] = 1/(a + 1)
    param M[a in g, b in g] = 0.1/(1 + a + 2*b)
    input u = 0.5
    state A[a in g] = w[a]
    state B[g] = 0
    state z = 0.3
    state still = 0.4
    state unused[g] = 1
    let every = sum(b in g, {expression(chance, ["A[b]", "B[b]", "w[b]", "z"], 1)})/40
    let mix[a in g] = sum(b in g, A[a]*M[a, b]*{expression(chance, ["B[b]", "p"], 1)}/(1 + B[b]^2))
    flow move[a in g]: A[a] -> B[a] = 0.3*{expression(chance, own, 2)}
    flow [a in 1..39]: B[a] -> B[a - 1] = 0.3*{expression(chance, own, 1)}
    flow [a in g]: -> A[a] = 0.01*u
    deriv z = -z^3 + 0.2*{expression(chance, shared, 2)}
    output moved = total(move[3])
    at 0.7: z = z/2
    """
    options = {"times": np.linspace(0, 2, 9), "inputs": {"u": {0.5: 0.9}}}
    single = es.simulate(by_series(text), **options)
    batch = es.simulate(by_series(text), values={"p": [0.1, 0.7]}, **options)
    found = {name: (single[name], batch[name][1]) for name in ("A", "B", "z", "moved", "unused")}
    monkeypatch.setattr(taylor, "recurrences_for", lambda _: None)
    expected = es.simulate(es.parse("group g = 0..39\n" + text), rtol=1e-12, **options)
    for name, pair in found.items():
        for values in pair:
            assert values == pytest.approx(expected[name], rel=2e-8, abs=1e-9), name


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10, 1e-13])
def test_the_error_follows_the_tolerance(rtol):
    model = by_series("state x[g] = 0.01\nderiv x[a in g] = (a + 1)/40*x[a]*(1 - x[a])")
    run = es.simulate(model, until=12, step=0.1, rtol=rtol)
    exact = 1 / (1 + 99 * np.exp(-np.outer(run.time, np.arange(1, 41) / 40)))
    assert np.abs(run["x"] / exact - 1).max() < 10 * rtol


def test_a_chain_longer_than_the_series():
    model = by_series(
        "state x[a in g] = if(a == 0, 1, 0)\nflow [a in 0..38]: x[a] -> x[a + 1] = x[a]"
    )
    run = es.simulate(model, until=30)
    assert run["x"][:, :39] == pytest.approx(poisson.pmf(range(39), run.time[:, None]), abs=1e-10)


def test_a_series_whose_last_terms_vanish():
    model = by_series("state c = 0\nstate y[g] = 0\nderiv c = 1 + 0*c\nderiv y[g] = ((c^4)^4)^2")
    run = es.simulate(model, times=[0.05, 1, 2, 64], atol=1e-12)
    assert run["y"][:, 0] == pytest.approx(run.time**33 / 33, rel=1e-8, abs=1e-11)


def test_a_state_is_followed_down_to_1e_100_and_back():
    model = by_series("state c = -24\nstate I[g] = 1\nderiv c = 1 + 0*c\nderiv I[a in g] = c*I[a]")
    run = es.simulate(model, times=[24, 48])
    assert run["I"][:, 7] == pytest.approx([np.exp(-288), 1], rel=1e-6, abs=0)


def test_mixing_matches_scipy_in_a_third_of_its_evaluations():
    mixing = np.random.default_rng(0).random((40, 40)) / 60
    model = by_series(f"""
    param M[g, g] = {mixing.tolist()}
    state S[g] = 1e6
    state I[a in g] = if(a == 0, 10, 0)
    state R[g] = 0
    let N[a in g] = S[a] + I[a] + R[a]
    flow [a in g]: S[a] -> I[a] = sum(b in g, S[a]*M[a, b]*I[b]/N[b])
    flow [a in g]: I[a] -> R[a] = I[a]/10
    """)

    def rates(_, y):
        S, I, R = y.reshape(3, 40)
        infection = S * (mixing @ (I / (S + I + R)))
        return np.concatenate([-infection, infection - I / 10, I / 10])

    run = es.simulate(model, until=150)
    start = np.concatenate([run[name][0] for name in "SIR"])
    theirs = solve_ivp(rates, (0, 150), start, "DOP853", run.time, rtol=1e-11, atol=1e-11)
    assert run["I"] == pytest.approx(theirs.y[40:80].T, rel=1e-8)
    assert steps(run)[0] * (taylor.ORDER + 1) < theirs.nfev / 3
    assert run.peak("I[3]").value == pytest.approx(run["I[3]"].max(), rel=1e-3)


def test_a_blow_up_is_named_and_leaves_its_neighbours_alone():
    model = by_series("param k = 1\nstate x[g] = 1\nderiv x[a in g] = k*x[a]^2")
    with pytest.raises(es.NumericalError, match="blows up at day 1:"):
        es.simulate(model, until=2)
    batch = es.simulate(model, values={"k": [0.25, 1, -1e30, 0]}, times=[2])
    assert batch.failed.tolist() == [False, True, False, False]
    assert batch["x"][[0, 2, 3], 0, 5] == pytest.approx([2, 5e-31, 1], rel=1e-8, abs=1e-11)


def test_a_stiff_run_is_handed_over():
    model = by_series(
        "state x[g] = 0\nstate y = 1\nderiv y = -y/10\nderiv x[a in g] = 1e7*(y - x[a])"
    )
    run = es.simulate(model, until=20)
    assert run._solution.stiff == (0,)
    assert run["x"][1:, 9] == pytest.approx(np.exp(-run.time[1:] / 10), rel=1e-6)


@pytest.mark.parametrize(
    "rate", ["sqrt(x[a]^2)", "min(x[a], 1)", "factorial(x[a])", "if(x[a] < 2, 1, 0)"]
)
def test_other_rates_are_left_to_runge_kutta(rate):
    model = es.parse(f"group g = 0..39\nstate x[g] = 1\nderiv x[a in g] = {rate}")
    assert taylor.recurrences_for(lower(model, Request())) is None


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-12])
def test_peaks_are_as_accurate_as_the_run(rtol):
    swing = es.parse("state x = 0\nstate v = 1\nderiv x = v\nderiv v = -x - v/5")
    run, turning = es.simulate(swing, until=30, rtol=rtol), 0.99**0.5
    top = np.arctan(10 * turning) / turning
    assert run.peak("x").value == pytest.approx(np.exp(-top / 10), rel=3 * rtol)
    assert run.peak("2*x").value == pytest.approx(2 * np.exp(-top / 10), rel=3 * rtol)


def test_the_peak_of_a_solution_that_the_series_holds_exactly():
    model = es.parse("state c = 0\nstate y = 0\nderiv c = 1 + 0*c\nderiv y = 1 - (c^4)^3")
    assert es.simulate(model, until=64).peak("y").value == pytest.approx(12 / 13, rel=1e-8)


CORNERED = ("neg", "not", "abs", "floor", "ceil", "factorial")
SMOOTH = [name for name, each in FUNCTIONS.items() if each.arity == 1 and name not in CORNERED]


@pytest.mark.parametrize("runs", [0.3, [0.3, 0.2]], ids=["alone", "batch"])
def test_every_smooth_function_matches_quadrature(runs):
    calls = [f"{name}({'1 + ' * (name == 'acosh')}v)" for name in SMOOTH]
    calls += ["v^0.97", "v^-2", "v^7", "v^p", "p^v", "v^v", "v^-1.5", "v^20"]
    lines = [f"state y{k} = 0\nderiv y{k} = {text}" for k, text in enumerate(calls)]
    text = "param p = 1\nstate x = 0.3\nderiv x = -x/2\nlet v = x + 0.4 + p*sin(t)\n"
    run = es.simulate(by_series(text + "\n".join(lines)), times=[6], values={"p": runs})
    names = {name: each.apply for name, each in FUNCTIONS.items()} | {"p": 0.3}
    for k, text in enumerate(calls):

        def rate(t, text=text):
            v = 0.3 * np.exp(-t / 2) + 0.4 + 0.3 * np.sin(t)
            return eval(text.replace("^", "**"), names | {"v": v})

        exact = quad(rate, 0, 6, epsabs=0, epsrel=1e-12)[0]
        assert run[f"y{k}"].flat[0] == pytest.approx(exact, rel=1e-8), text
    assert steps(run)[0] < 40


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("deriv y = sqrt(t)", 2 / 3 * 4**1.5),
        ("deriv y = t^0.05", 4**1.05 / 1.05),
        ("state x = 0\nderiv x = 1 - x\nderiv y = x^1.5*(1 - x)", (1 - np.exp(-4)) ** 2.5 / 2.5),
        ("param n = 2\nderiv y = (t - 1)^n", 28 / 3),
        ("param n = 1\nderiv y = t^n", 8),
        ("state x = 0\nderiv x = -x\nderiv y = 1 + x^0.97 + sqrt(x)", 4),
        ("deriv y = if(t > 1, sqrt(t - 1), 0)", 2 / 3 * 3**1.5),
        ("deriv y = sqrt(4 - t)", 2 / 3 * 4**1.5),
        ("state x = 1e-200\nderiv x = if(t > 1, 1, 0)\nderiv y = sqrt(x)", 2 / 3 * 3**1.5),
        ("deriv y = 1/(1 + exp(-1000*(t - 3)))", 1),
        ("param b = 0\nderiv y = 1 + b^(1 + t)", 4),
        ("deriv y = sqrt((t - 1)^2*(t - 1.1)^2)", 64 / 3 - 16.8 + 4.4 + 1 / 3000),
    ],
)
def test_singular_points(text, exact):
    run = es.simulate(by_series("state y = 0\n" + text), times=[4], atol=1e-11)
    assert run["y"][0] == pytest.approx(exact, rel=2e-8)
    assert steps(run)[0] < 800


def test_seasons_take_a_third_of_the_evaluations_of_runge_kutta():
    model = by_series("""
    state S = 0.6
    state I = 0.01
    flow S -> I = 0.3*exp(0.2*cos(2*pi/365*t))*S*I^0.97
    flow I -> = 0.15*I
    flow -> S = 0.005*(1 - S - I)
    """)

    def rates(t, y):
        new = 0.3 * np.exp(0.2 * np.cos(2 * np.pi / 365 * t)) * y[0] * y[1] ** 0.97
        return 0.005 * (1 - y.sum()) - new, new - 0.15 * y[1]

    run = es.simulate(model, until=1095)
    theirs = solve_ivp(rates, (0, 1095), [0.6, 0.01], "DOP853", run.time, rtol=1e-12, atol=1e-15)
    assert run["I"] == pytest.approx(theirs.y[1], rel=1e-8)
    assert steps(run)[0] * (taylor.ORDER + 1) < theirs.nfev / 3
