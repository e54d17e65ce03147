"""The binomial method, its samplers and its random numbers."""

import math

import numpy as np
import pytest
from scipy import stats
from simulation.stochastic.chance_tools import assert_follows, assert_mean, last, sir

import episteer as es
from episteer.kernels.llvm import jit
from episteer.kernels.llvm.code import INTEGER, POINTER, Array, Module
from episteer.kernels.stochastic.streams import Luck, round_keys

STEP = es.parse("""
    time discrete day
    param p = 0.5
    param mean = 1
    state A = 1
    state B = 0
    state C = 0
    flow A -> B = p*A
    flow -> C = mean
""")


# Counter, key and answer, from the known-answer file of the Random123 library.
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0, 0, 0, 0], 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0_A4093822,
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_the_generator_is_philox(counter, key, answer):
    module = Module()
    code = module.function("draw", INTEGER, [POINTER, POINTER, INTEGER], exported=True)
    words = Array(code.args[1], INTEGER)
    words[0], words[1] = Luck(code.args[0], words[0], words[1]).bits()
    code.give(code.args[2])
    keys, memory = round_keys(key), np.array(counter, dtype="<u4")
    library = jit.compile_module(module)
    library.entry("draw")(keys.ctypes.data, memory.ctypes.data, 0)
    assert memory.tolist() == answer


@pytest.mark.parametrize(
    ("trials", "chance"),
    [(1, 0.3), (20, 0.9), (59, 0.5), (61, 0.5), (400, 0.08), (1000, 0.97), (10**12, 2e-11)]
    + [(10**power, 0.37) for power in (4, 9)],
)
def test_a_step_is_binomial(trials, chance):
    moved = last(STEP, "B", 1, 100_000, method="binomial", values={"A": trials, "p": chance})
    assert_follows(moved, stats.binom(trials, chance))


def test_a_step_of_very_many_is_normal():
    """To 1e-7, which is closer than SciPy 1.15 computes this binomial law."""
    moved = last(STEP, "B", 1, 100_000, method="binomial", values={"A": 1e14, "p": 0.37})
    assert_follows(moved, stats.norm(0.37e14, np.sqrt(0.37e14 * 0.63)))


@pytest.mark.parametrize("mean", [0.02, 3, 29.9, 30, 45, 1e4, 1e9])
def test_arrivals_are_poisson(mean):
    counts = last(STEP, "C", 1, 100_000, method="binomial", values={"mean": mean})
    assert_follows(counts, stats.poisson(mean))


def test_certain_and_impossible_steps():
    for chance in (0, 1):
        moved = last(STEP, "B", 1, 100, method="binomial", values={"A": 77, "p": chance})
        assert (moved == 77 * chance).all()


def test_competing_exits_share_one_draw():
    model = es.parse("state A = 100\nstate B = 0\nstate C = 0\nflow A -> B = A\nflow A -> C = A")
    draws = es.simulate(model, until=1, dt=1, method="binomial", runs=50_000, seed=1)
    stay, first, second = (draws[name][:, 1] for name in "ABC")
    assert (stay + first + second == 100).all()
    for counts, mean in ((stay, 13.534), (first, 43.233), (second, 43.233)):
        assert_mean(counts, mean)
        assert_follows(counts, stats.binom(100, mean / 100))
    assert np.cov(first, second)[0, 1] == pytest.approx(-100 * 0.43233**2, rel=0.03)
    assert "smaller dt" in draws.warnings[0]


def test_a_discrete_model_takes_its_own_steps():
    model, values = es.load("sird-chain"), {"S": 500}
    draws = es.simulate(model, until=50, values=values, method="binomial", runs=4000, seed=1)
    smooth = es.simulate(model, until=50, values=values)
    assert draws.dt == 1
    for name in model.states:
        assert_follows(draws[name][:, -1], stats.binom(500, smooth[name][-1] / 500))


def test_events_and_schedules_in_discrete_time_act_as_without_chance():
    model = es.parse("""
        time discrete day
        input u = 0
        state A = 9
        state B = 0
        flow moved: A -> B = u*A
        at 4: A = A + 5
        when B > 10: B = 0
        output n = total(moved)
    """)
    settings = {"until": 8, "inputs": {"u": {2: 1, 3: 0, 5: 1}}}
    certain = es.simulate(model, method="binomial", seed=1, **settings)
    smooth = es.simulate(model, **settings)
    for name in smooth:
        assert certain[name].tolist() == smooth[name].tolist()
        assert certain.peak(name) == smooth.peak(name)


def test_reed_and_frost_chain():
    text = """
        time discrete day
        state S = 2
        state I = 1
        state R = 0
        flow S -> I = S*(1 - 0.7^I)
        flow I -> R = I
    """
    law = np.array([0, 0.7**2, 2 * 0.3 * 0.7**2, 0.3**2 * (1 + 2 * 0.7)])
    assert_follows(last(text, "R", 5, method="binomial"), law)


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_counts_never_go_negative_however_greedy_the_flows(method):
    model = es.parse("""
        state A = 31
        state B = 17
        state C = 0
        flow A + B -> 2 C = 40*A*B
        flow 2 A -> 2 C = 30*A
        flow B + A -> 2 A = 500
        flow B -> A = 1000
        flow 3 C -> A + 2 B = 5*C
    """)
    options = {"dt": 0.5} if method == "binomial" else {}
    draws = es.simulate(model, until=3, method=method, runs=300, seed=1, **options)
    assert min(draws[name].min() for name in "ABC") == 0
    assert (draws["A + B + C"] == 48).all()
    assert any("ask for more than it has" in warning for warning in draws.warnings)


def test_a_short_step_agrees_with_the_exact_method():
    exact, stepped = (
        last(sir(), "R", 20, 3000, seed, **options)
        for seed, options in ((1, {}), (2, {"method": "binomial", "dt": 0.02}))
    )
    assert stats.ks_2samp(exact, stepped).pvalue > 1e-3


def test_a_last_step_that_is_cut_short_counts_for_its_length():
    counts = last("state X = 1000\nflow X -> = X", "X", 0.25, method="binomial")
    assert_follows(counts, stats.binom(1000, math.exp(-0.25)))


def test_idle_steps_are_skipped_without_a_change_to_the_run():
    """A condition on the state must be watched at every step, so that model takes them all."""
    text = "until 200\nstate S = 500\nstate I = 0\nflow S -> I = S*I/1000\nflow I -> = 0.4*I\n"
    text += "at 50.03: I = 3\nat 150: I = 3\n"
    skipping, stepping = (
        es.simulate(es.parse(text + more), method="binomial", runs=20, seed=1)["S"]
        for more in ("", "when S > 1000: S = 0")
    )
    assert (skipping == stepping).all()
    assert (skipping[:, -1] < skipping[:, 150]).any()
