"""Delays with chance, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from simulation.stochastic.chance_tools import SIR, assert_follows, assert_mean

import episteer as es

METHODS = [{"method": "exact"}, {"method": "binomial", "dt": 0.25}]
ARRIVALS = "state I = 0\nstate R = 0\nstate D = 0\nflow arrive: -> I = 3\n"
each_method = pytest.mark.parametrize("method", METHODS, ids=["exact", "binomial"])


def draw(text, method, runs=4000, **options):
    return es.simulate(es.parse(text), runs=runs, seed=1, **method, **options)


def earlier(series, rows):
    return np.concatenate([np.zeros((len(series), rows)), series[:, :-rows]], axis=1)


@each_method
def test_a_delayed_flow_moves_the_very_individuals(method):
    text = ARRIVALS + "param lag = 5\nflow out: I -> R = delay(arrive, lag, 0)\n"
    text += "let ripe = delay(out, 2, 0)\nflow R -> D = ripe"
    runs = draw(text, method, until=20, values={"lag": [5, 0] * 2000})
    entered = runs["total(arrive)"]
    assert_array_equal(runs["D"][::2], earlier(entered, 7)[::2])
    assert_array_equal(runs["D"][1::2], earlier(entered, 2)[1::2])
    assert_follows(runs["I"][::2, -1], stats.poisson(15))
    assert not runs.warnings


@each_method
def test_shares_split_the_individuals_and_lose_none(method):
    text = """state S = 40\nstate I = 0\nstate R = 0\nstate D = 0\nstate seen = 0
        flow ill: S -> I = 0.5*S
        flow I -> R = 0.5*delay(ill, 5, 0) + delay(0.2*ill, 2, 0)
        flow I -> D = delay(ill, 5, 0)*0.3
        flow -> seen = 0.9*delay(ill, 1, 0)"""
    runs = draw(text, method, times=[4, 60])
    assert (runs["I"][:, -1] == 0).all()
    assert_follows(runs["D"][:, -1], stats.binom(40, 0.3))
    assert_follows(runs["R"][:, 0], stats.binom(40, 0.2 * -np.expm1(-1)))
    assert_follows(runs["seen"][:, -1], stats.binom(40, 0.9))
    assert not runs.warnings


@each_method
def test_those_who_entered_before_the_start_are_a_fixed_number(method):
    text = """state I = 35\nstate R = 0\nstate D = 0\nflow arrive: -> I = 0
        flow I -> R = 0.5*delay(arrive, 2, 10)
        flow I -> D = 0.5*delay(arrive, 5, 10)"""
    runs = draw(text, method, until=5)
    assert (runs["I"][:, -1] == 0).all()
    assert_mean(runs["R"], 5 * np.minimum(runs.time, 2))
    assert_mean(runs["D"], 5 * runs.time)
    steady = draw(
        ARRIVALS.replace("I = 0", "I = 15") + "flow I -> R = delay(arrive, 5)", method, times=[2]
    )
    assert_follows(steady["R"][:, 0], stats.binom(15, 0.4))


@pytest.mark.parametrize(
    ("method", "header", "survival"),
    [
        (METHODS[0], "", np.exp(-1.2)),
        (METHODS[1], "", np.exp(-1.2)),
        ({"method": "binomial"}, "time discrete day\n", 0.7**4),
    ],
)
def test_another_exit_takes_from_those_who_wait(method, header, survival):
    text = f"""state A = 20\nstate B = 10\nstate E = 0\nstate I = 0\nstate D = 0
        flow a: A -> E = 0.5*A
        flow b: B -> E = 0.9*B
        flow E -> D = 0.1*E
        flow E -> = 0.2*E
        flow E -> I = {survival}*(delay(a, 4, 0) + delay(b, 4, 0))"""
    runs = draw(header + text, method, times=[60])
    assert (runs["E"] == 0).all()
    assert_follows(runs["I"][:, 0], stats.binom(30, survival))
    assert not [warning for warning in runs.warnings if "more than it has" in warning]


def test_a_fixed_stay_dies_out_with_the_chance_of_poisson_offspring():
    """The first case comes at once by a flow. Its expression may stand for a flow's name."""
    text = """state first = 1\nstate I = 0\nstate R = 0
        flow seed: first -> I = 1000*first
        flow -> I = if(R + I < 60, 0.4*I, 0)
        flow I -> R = delay(seed + if(R + I < 60, 0.4*I, 0), 5, 0)"""
    sizes = draw(text, METHODS[0], times=[200])["R"][:, 0]
    n = np.arange(1, 60)
    borel = stats.poisson(2 * n).pmf(n - 1) / n
    assert_follows(sizes, np.array([0, *borel, 1 - borel.sum()]))


@each_method
def test_groups_with_their_own_lags(method):
    text = """group g = a, b\nparam lag[g] = [1, 3]\nstate I[g] = 0\nstate R[g] = 0
        flow arrive[i in g, j in g]: -> I[i] = 2
        flow leave[k in g]: I[k] -> R[k] = delay(sum(j in g, arrive[k, j]), lag[k], 0)"""
    runs = draw(text, method, runs=20, until=10)
    entered = runs["I"] + runs["R"]
    for at, lag in enumerate([1, 3]):
        assert_array_equal(runs["R"][..., at], earlier(entered[..., at], lag))


@each_method
def test_other_delayed_values_read_the_history(method):
    text = """state X = 1\nstate Y = 0\nstate day = 0\nflow X -> = X\nat 0: day = 0
        flow -> Y = 2*delay(X, 3, 0)
        when delay(X, 2) == 0: day = t"""
    runs = draw(text, method, until=30)
    alive = runs["day"][:, -1] - 2
    assert_array_equal(runs["X"], runs.time < alive[:, None])
    assert (runs["Y"][:, :4] == 0).all()
    assert_mean(runs["Y"][:, -1] - 2 * alive, 0)


@each_method
def test_incidence_in_rows_limits_and_conditions_leaves_the_run_as_it_was(method):
    seasonal = SIR.replace("beta*S", "beta*(1 + 0.5*sin(t))*S")
    plain = draw(seasonal, method, runs=50, step=0.25)
    text = seasonal + "output week = new(infection, 7)\nkeep new(infection, 7) <= 80\n"
    runs, total = draw(text, method, runs=50, step=0.25), plain["total(infection)"]
    week = total - earlier(total, 28)
    assert_array_equal(runs["week"], week)
    assert_array_equal(runs["new(infection, 2)"], total - earlier(total, 8))
    between = runs.peak("week").value - week.max(axis=1)
    assert between.min() == 0
    assert between.max() <= (10 if method["method"] == "exact" else 0)
    assert runs.limits[1].chance == np.mean(runs.peak("week").value > 80)

    text += "state day = -1\nwhen new(infection, 7) > 30 wait 3: day = if(day < 0, t, day)"
    # A condition is part of the model, so these are other runs.
    runs = draw(text, method, runs=50, step=0.25)
    day, total = runs["day"][:, -1], runs["total(infection)"]
    week = total - earlier(total, 28)
    passed = (week > 30).any(axis=1) & (day > 0)
    lead = runs.time[(week > 30).argmax(axis=1)] - (day - 3)
    assert passed.sum() > 20
    assert np.median(lead[passed]) <= 0.25
    assert lead[passed].min() >= 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flow I -> R = delay(arrive, 1 + R, 0)", "lag cannot change"),
        ("flow I -> R = delay(arrive, 1, t)", "one fixed number"),
        ("flow I -> R = 0.5*delay(arrive, 1, 0)\nflow I -> D = 0.5*delay(arrive, 1)", "must agree"),
        ("flow I -> R = 0.7*delay(arrive, 1, 0)\nflow I -> D = 0.7*delay(arrive, 2, 0)", "shares"),
        ("flow I -> R = 0.1*delay(arrive, 1)\nflow I -> D = I", "unknown who is left"),
        ("param lag = -1\nflow I -> R = delay(arrive, lag)", "negative"),
        ("flow -> R = delay(I, t/2)", "lag that depends on t"),
        ("flow -> R = delay(arrive, 1e7)", "16,777,216 numbers"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(text, message):
    with pytest.raises(es.EpisteerError, match=message):
        draw(ARRIVALS + text, METHODS[0], runs=None)


def test_an_outbreak_has_not_died_out_while_some_still_wait():
    text = """state S = 50\nstate E = 0\nstate I = 1\nflow infection: S -> E = 0.02*S*I
        flow E -> I = delay(infection, 9, 0)\nflow I -> = I"""
    assert list(draw(text, METHODS[0], runs=50, until=8).extinction) == ["E + I"]
