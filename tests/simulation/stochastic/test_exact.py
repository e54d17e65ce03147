"""The exact method against distributions that are known."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from simulation.stochastic.chance_tools import UNLIKELY, assert_follows, assert_mean, last, sir

import episteer as es
from episteer.kernels.enclosing import RULES
from episteer.language.fragments import parse_measure
from episteer.model.functions import FUNCTIONS
from episteer.simulation.stochastic.measure import measure_draws


def test_birth_and_death_follow_kendalls_law():
    birth, death, time = 1.0, 0.6, 3.0
    growth = math.exp((birth - death) * time)
    gone, ratio = (rate * (growth - 1) / (birth * growth - death) for rate in (death, birth))
    law = np.append(gone, (1 - gone) * (1 - ratio) * ratio ** np.arange(400))
    assert_follows(last("state X = 1\nflow X -> 2 X = X\nflow X -> = 0.6*X", "X", time), law)


def final_sizes(people, first, r0):
    """The chance of each final size, by walking the chain of jumps."""
    reach, law = {(people - first, first): 1.0}, np.zeros(people + 1)
    for s in range(people - first, -1, -1):
        for i in range(people - s, 0, -1):
            infection, here = r0 * s / (r0 * s + people), reach.get((s, i), 0.0)
            reach[s - 1, i + 1] = reach.get((s - 1, i + 1), 0.0) + here * infection
            reach[s, i - 1] = reach.get((s, i - 1), 0.0) + here * (1 - infection)
        law[people - s] = reach[s, 0]
    return law


def test_a_small_outbreak_has_the_known_final_size():
    sizes = last(sir(), "R", 1000, values={"N": 30, "I0": 1})
    assert_follows(sizes, final_sizes(30, 1, 2.5))


def test_early_extinction_is_one_over_r0():
    draws = es.simulate(
        sir(), method="exact", runs=4000, seed=1, values={"N": 5000, "I0": 1}, times=[0, 200]
    )
    early = draws.extinction["I"].early
    assert abs(early.chance - 0.4) < early.high - early.low


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_large_numbers_follow_the_ode(method):
    settings = {"values": {"N": 1e6, "I0": 2e4}, "inputs": {"u": {5: 0.6, 12.5: 0.1}}}
    options = {"dt": 0.005} if method == "binomial" else {}
    draws = es.simulate(sir(), method=method, runs=16, seed=1, **settings, **options)
    smooth = es.simulate(sir(), **settings)
    for name in "SIR":
        np.testing.assert_allclose(draws.mean(name), smooth[name], atol=2000)


ARRIVALS = {
    "2*t": 25.0,
    "if(t > 2.2 and t < 2.200001, 7e6, 0)": 7.0,
    "1e4*exp(-((t - 3)/0.001)^2)": 10 * math.sqrt(math.pi),
    "3*(1 + sin(40*t))": 15 + 3 * (1 - math.cos(200)) / 40,
    "9*(1 - exp(-t)*(1 + t))": 9 * (3 + 7 * math.exp(-5)),
    "floor(t)^2 + abs(t - 1)": 30 + 8.5,
    "if(t - floor(t) < 0.25, 8, 0) + 1/(t + 0.01)": 10 + math.log(501),
}


@pytest.mark.parametrize("method", ["exact", "binomial"])
@pytest.mark.parametrize(("rate", "mean"), ARRIVALS.items())
def test_rates_that_change_with_time_are_not_frozen(rate, mean, method):
    options = {"dt": 2.5} if method == "binomial" else {}
    text = f"state X = 0\nflow -> X = {rate}"
    assert_follows(last(text, "X", 5, 4000, 2, method, **options), stats.poisson(mean))


def test_every_function_can_be_bounded_over_time():
    assert RULES.keys() == FUNCTIONS.keys()


def test_bounds_hold_for_every_kind_of_function():
    rates = [
        "tan(t/4) + cos(3*t)^2 + cosh(t - 2)",
        "acos(t/5) + asin(t/5) + log(1 + t) + sqrt(5 - t)",
        "max(0, (t - 2)^3) + min(t, 1) + ceil(t) + 2^(-t)",
        "(t - 1)*(t - 1)/(1 + t) + if(not (t >= 1 or t <= 0.5), 9, tanh(t))",
    ]
    model = es.parse("\n".join(f"state X{n} = 0\nflow -> X{n} = {x}" for n, x in enumerate(rates)))
    draws = es.simulate(model, times=[5], method="exact", runs=4000, seed=1)
    smooth = es.simulate(model, times=[5])
    for name in model.states:
        assert_follows(draws[name][:, 0], stats.poisson(smooth[name][0]))


def test_a_seasonal_sis_matches_its_master_equation():
    people, count = 12, np.arange(13)

    def change(time, chances):
        up = (1 + math.sin(3 * time)) * count * (people - count) / people * chances
        down = 0.5 * count * chances
        return np.append(0, up[:-1]) + np.append(down[1:], 0) - up - down

    law = integrate.solve_ivp(change, (0, 4), 1.0 * (count == 2), rtol=1e-9, atol=1e-12).y[:, -1]
    text = """
        state S = 10
        state I = 2
        let beta = 1 + sin(3*t)
        flow S + I -> 2 I = beta*S*I/12
        flow I -> S = I/2
    """
    assert_follows(last(text, "I", 4), law)


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_match_their_master_equation(seed):
    random, names = np.random.default_rng(seed), "ABC"
    states = [x for x in itertools.product(range(7), repeat=3) if sum(x) == 6]
    generator, lines = np.zeros((len(states),) * 2), [f"state {name} = 2" for name in names]
    for number in range(6):
        size, constant = 1 + number % 2, round(random.uniform(0.2, 1), 2)
        left, right = random.integers(3, size=(2, size))
        if not (change := np.bincount(right, minlength=3) - np.bincount(left, minlength=3)).any():
            continue
        same = [int(at > 0 and left[0] == left[1]) for at in range(size)]
        sides = (" + ".join(names[x] for x in side) for side in (left, right))
        factors = "*".join(f"({names[x]} - {less})" for x, less in zip(left, same, strict=True))
        lines.append(f"flow f{number}: {' -> '.join(sides)} = {constant}*{factors}")
        for at, state in enumerate(states):
            if (rate := constant * np.prod(np.array(state)[left] - same)) > 0:
                generator[at, states.index(tuple(state + change))] += rate
                generator[at, at] -= rate
    law = linalg.expm(0.7 * generator)[states.index((2, 2, 2))]
    draws = es.simulate(es.parse("\n".join(lines)), times=[0.7], method="exact", runs=9000, seed=1)
    for at, name in enumerate(names):
        assert_follows(draws[name][:, 0], np.bincount(np.array(states)[:, at], law))


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_schedules_and_events_act_at_their_times(method):
    text = """
        input u = 1
        param k = 1
        param twice = 2*k
        state X = 0
        flow -> X = u*twice
        at 1.23: k = 3
        when t^2 > 8: k = 0.5
    """
    options = {"dt": 1} if method == "binomial" else {}
    counts = last(text, "X", 4, method=method, inputs={"u": {0.37: 2}}, **options)
    mean = 2 * 0.37 + 4 * (1.23 - 0.37) + 12 * (8**0.5 - 1.23) + 2 * (4 - 8**0.5)
    if method == "binomial":  # which tests a condition between its steps
        mean += 10 * (3 - 8**0.5)
    assert_follows(counts, stats.poisson(mean))


def test_a_condition_fires_at_the_very_jump():
    text = "param k = 5\nparam seen = 0\nstate X = 0\nflow -> X = k\nwhen X >= 3: k = 0, seen = t"
    draws = es.simulate(es.parse(text), times=[50], method="exact", runs=4000, seed=1)
    assert (draws["X"] == 3).all()
    assert stats.kstest(draws["seen"][:, 0], stats.gamma(3, scale=0.2).cdf).pvalue > UNLIKELY


def test_an_event_that_moves_a_share_moves_whole_people_without_bias():
    model = sir("state V = 0\nflow V -> R = 0*V\nat 0: S = 0.7*S, V = V + 0.3*S")
    draws = es.simulate(model, times=[0], method="exact", runs=4000, seed=1)
    assert set(draws["V"].ravel()) == {59, 60}
    assert (draws["S + V"] == 198).all()
    assert_mean(draws["V"], 0.3 * 198)


def test_a_row_at_an_events_time_shows_it_and_a_peak_sees_both_sides():
    text = "state X = 5\nflow X -> = 0*X\nat 1: X = 40\nat 1.5: X = 2"
    run = es.simulate(es.parse(text), times=[0, 1, 2], method="exact", seed=1)
    assert run["X"].tolist() == [5, 40, 2]
    assert run.peak("X") == (40, 1)


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_groups_draw_like_the_same_model_written_out(method):
    grouped = """
        group age = young, old
        param C[age, age] = [[0.02, 0.004], [0.001, 0.01]]
        state S[age] = [30, 50]
        state I[age] = [2, 0]
        flow [a in age]: S[a] -> I[a] = S[a]*sum(b in age, C[a, b]*I[b])
        flow [a in age]: I[a] -> = 0.25*I[a]
    """
    plain = """
        state S1 = 30
        state S2 = 50
        state I1 = 2
        state I2 = 0
        flow S1 -> I1 = S1*(0.02*I1 + 0.004*I2)
        flow S2 -> I2 = S2*(0.001*I1 + 0.01*I2)
        flow I1 -> = 0.25*I1
        flow I2 -> = 0.25*I2
    """
    ours, theirs = last(grouped, "S", 10, 500, 1, method), last(plain, "S2", 10, 500, 1, method)
    assert ours[:, 1].tolist() == theirs.tolist()


def test_people_age_along_a_long_group():
    text = """
        group age = 0..39
        state x[a in age] = if(a == 0, 50, 0)
        flow [a in 0..38]: x[a] -> x[a + 1] = x[a]
    """
    assert_follows(last(text, "x[7]", 6, 2000), stats.binom(50, stats.poisson.pmf(7, 6)))


def test_measures_see_every_jump_and_the_time_between():
    model = es.parse("state X = 1\nflow gone: X -> = X")
    texts = ["integral(X)", "onset(X < 1)", "integral(t*X)", "peak(t*X)", "final(total(gone))"]
    measures = [parse_measure(model, text) for text in texts]
    found = measure_draws(model, measures, method="exact", runs=2000, seed=1, until=30).values[0]
    life = found[:, 1]
    assert stats.kstest(life, "expon").pvalue > UNLIKELY
    expected = np.column_stack([life, life, life**2 / 2, life, np.ones(2000)])
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_two_plans_share_their_luck():
    def sizes(level, seed):
        return last(sir(), "R", 200, 1000, seed, values={"u": level})

    assert np.var(sizes(0, 1) - sizes(0.05, 1)) < np.var(sizes(0, 1) - sizes(0.05, 2)) / 4
    early, late = (
        es.simulate(sir(), method="exact", runs=50, seed=1, inputs={"u": {time: 0.9}})["I"]
        for time in (10, 20)
    )
    assert (early[:, :11] == late[:, :11]).all()
    assert (early[:, 15] != late[:, 15]).any()
