"""Runs that pause and are copied go on as if they had not."""

import gc
import pickle

import numpy as np
import pytest
from scipy import stats
from simulation.filtering.filters import filter_of, is_near, series_of

import episteer as es
from episteer.model.expressions import Ref
from episteer.model.parts import Measure, Reduction
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.smoothing import run_filter
from episteer.simulation.schedules import Schedule

REMEMBERING = """
    param R0 = 2.5
    param beta = R0/4
    input u = 0
    state S = 500
    state E = 10
    state I = 0
    state R = 0
    state V = 0
    {onset}
    flow infection: S -> E = (1 - u)*beta*S*I/510
    flow I -> R = delay(onset, 4, 0)
    at 6: S = S - 20, V = V + 20
    every 7: V = V + 1
    when new(onset, 3) > 12 wait 5: u = u + 0.2*(1 - u)
"""
STAGED = REMEMBERING.format(onset="stay E = 3 in 3 stages\nflow onset: E -> I = leaving(E)")
STEPPED = "time discrete\n" + REMEMBERING.format(onset="flow onset: E -> I = E/3")
STIFF = """
    param R0 = 1
    state S = 1
    state V = 0
    deriv S = -0.05*R0*S
    deriv V = 1e5*(S - V)
"""
SIR = """
    param R0 = 2
    param beta = R0/4
    input u = 0
    state S = 990
    state I = 10
    flow infection: S -> I = (1 - u)*beta*S*I/1000
    flow recovery: I -> = I/4
    observe cases = negbin(new(infection), 20)
"""
CASES = [5, 7, 9, 8, 14, 15, 22, 24]


def shuffled(built, particles, times, **options):
    """Through `times`, with the filters in another order after each. Gives the first order."""
    rng, order = np.random.default_rng(0), np.arange(particles.filters)
    for time in times:
        chosen = rng.permutation(particles.filters)
        particles = built.ahead(particles, time, **options).particles.select(chosen)
        order = order[chosen]
    return particles.select(np.argsort(order))


@pytest.mark.parametrize("text", [STAGED, STEPPED, STIFF], ids=["staged", "stepped", "stiff"])
def test_without_chance_the_run_is_the_plain_one(text):
    model, names = es.parse(text), ["S", "V"] + ["I", "u", "total(onset)"] * (text != STIFF)
    values = {"R0": np.linspace(1, 4, 19)}
    inputs = {"R0": Schedule([13], values["R0"][:, None] * 0.7)}
    plain = es.simulate(model, times=[0, 30], values=values, inputs=inputs)
    built = Filter(model, [], method="ode", watch=names, rtol=1e-9)
    begun = built.start(2, values=values, inputs=inputs)
    last = shuffled(built, begun, [0, 1, 2, 6, 7, 8, 9, 11, 13, 14, 17, 21, 30])
    for name in names:
        assert last[name][:, 1] == pytest.approx(plain[name][:, -1], rel=1e-6, abs=1e-5), name


@pytest.mark.parametrize(("method", "dt"), [("exact", None), ("binomial", 0.5)])
def test_with_chance_the_runs_have_the_plain_distribution(method, dt):
    model, names = es.parse(STAGED), ["S", "I", "V", "u"]
    plain = es.simulate(model, times=[0, 22], method=method, dt=dt, runs=1500, seed=1)
    built = Filter(model, [], method=method, dt=dt, watch=names)
    last = shuffled(built, built.start(15, filters=100, seed=2), [1, 6, 7, 9, 12, 14, 17, 22])
    assert (last["V"] == 23).all()
    for name in names:
        assert stats.ks_2samp(last[name].ravel(), plain[name][:, -1]).pvalue > 1e-3, name


def test_copies_own_their_history():
    built = filter_of(STAGED, method="exact", watch=["I", "R"])
    one = built.ahead(built.start(1, seed=1), 10).particles
    ill, gone = one["I"].item(), one["R"].item()
    many = one.sample(50)
    del one
    gc.collect()
    for _ in range(2):
        later = built.ahead(many, 14).particles
        # All who were ill leave within 4 days, and nobody else.
        assert (later["R"] == gone + ill).all()
        assert len(np.unique(later["I"])) > 5


@pytest.mark.parametrize("method", ["ode", "binomial", "exact"])
def test_the_same_bits_on_any_threads_and_in_any_batch(method):
    model = es.parse(SIR + "drift R0 = 0.1")

    def found(threads, values):
        built = filter_of(model, range(1, 9), CASES, method=method, threads=threads, watch=["I"])
        return run_filter(built, 101, values={"R0": values}, seed=5, repeats=2)

    one, three, alone = found(1, [2, 3]), found(3, [2, 3]), found(1, [2])
    assert np.array_equal(one.log_likelihood, three.log_likelihood)
    assert np.array_equal(one.smoothed["I"], three.smoothed["I"])
    assert np.array_equal(one.smoothed["I"][:1], alone.smoothed["I"])


def test_a_backtest_sees_nothing_later_and_a_controller_gives_the_reports_itself():
    whole = filter_of(SIR, range(1, 9), CASES)
    blind = pickle.loads(pickle.dumps(filter_of(SIR, range(1, 9))))
    steps, present = list(whole.steps(whole.start(200, seed=1))), blind.start(200, seed=1)
    for day in range(1, 5):
        present = blind.assimilate(present, day, reports={"cases": CASES[day - 1]})
    assert np.array_equal(present.log_likelihood, steps[3].log_likelihood)
    ours, theirs = (
        x.ahead(y, 7).reports["cases"] for x, y in ((whole, steps[3]), (blind, present))
    )
    assert ours.time.tolist() == [5, 6, 7]
    assert np.array_equal(ours.draws, theirs.draws)


def test_a_coming_report_counts_what_happened_before_the_forecast():
    model = es.parse("state X = 0\nflow f: -> X = 3\nobserve y = poisson(new(f))")
    built = Filter(model, [series_of(model, [7, 14], begin=[0, 7])], method="exact", watch=["X"])
    early = built.ahead(built.start(2000, seed=1), 10, stops=False).particles
    paths = built.ahead(early, 14)
    drawn = paths.reports["y"]
    assert paths.time.tolist() == [10, 14]
    assert is_near(drawn.expected, 21)
    assert drawn.draws.var() == pytest.approx(42, rel=0.15)


@pytest.mark.parametrize("method", ["ode", "exact"])
def test_plans_from_one_sample_share_their_luck(method):
    measures = [Measure(Reduction.PEAK, Ref("I")), Measure(Reduction.INTEGRAL, Ref("u"))]
    measures += [Measure(Reduction.LOW, Ref("S")), Measure(Reduction.FINAL, Ref("S"))]
    options = {"method": method, "measures": measures, "steered": ["u"], "watch": ["I"]}
    built = filter_of(SIR + "drift R0 = 0.05", range(1, 9), CASES, **options)
    now = built.assimilate(built.start(300, seed=1, inputs={"u": {2: 0.1}})).sample(40)
    plans = Schedule([0, 20], [[0.2, 0], [0.2, 0], [1, 1]])
    copies = now.select([0, 0, 0], same_luck=True)
    peak, cost, low, final = np.moveaxis(
        built.ahead(copies, 30, inputs={"u": plans}).measures, -1, 0
    )
    assert np.array_equal(peak[0], peak[1])
    assert cost == pytest.approx(np.broadcast_to([[2.4], [2.4], [22]], cost.shape))
    assert peak[2] == pytest.approx(now["I"][0])
    assert (peak[0] > peak[2]).mean() > 0.9
    assert low == pytest.approx(final)
    assert (built.ahead(now, 30)["u"] == 0.1).all()


def test_params_can_differ_by_particle_and_what_is_written_in_them_follows():
    text = """
        group g = a, b
        param k[g] = 1
        param twice = 2*sum(k)
        state X = twice
        state Y = 0
        deriv X = twice
        deriv Y = delay(twice, 1)
    """
    built, k = filter_of(text, method="ode", watch=["X", "Y"], steered=["k"]), np.arange(12.0)
    k = k.reshape(2, 3, 2)
    first = built.assimilate(built.start(3, by_particle={"k": k}), 1)
    assert first["X"] == pytest.approx(4 * k.sum(axis=-1))
    second = built.assimilate(first, 3, values={"k[a]": [10, 20]})
    later = 2 * (k[..., 1] + [[10], [20]])
    assert second["X"] == pytest.approx(first["X"] + 2 * later)
    assert second["Y"] == pytest.approx(first["X"] + later)
    assert np.array_equal(first["k"], k)


def test_filters_can_be_exchanged():
    built = filter_of(SIR, range(1, 9), CASES, watch=["R0"])
    old, new = (
        built.assimilate(built.start(50, values={"R0": each}, seed=1), 4)
        for each in ([1, 2], [3, 4])
    )
    mixed = built.assimilate(old.replaced([True, False], new))
    direct = built.assimilate(built.start(50, values={"R0": [3, 2]}, seed=1))
    assert np.array_equal(mixed.log_likelihood, direct.log_likelihood)
    assert np.array_equal(mixed.increments, direct.increments)
    assert mixed.pooled(2)["R0"].mean() == 2.5
