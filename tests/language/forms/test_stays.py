"""Stays in stages, against the gamma distribution and against chains written out by hand."""

import numpy as np
import pytest
from scipy import integrate, stats

import episteer as es
from episteer.analysis.r0.reproduction import r0
from episteer.language import examples
from episteer.language.writer import write_model

COHORT = """
param mean = 5
param p = 0.3
state I = 100
state R = 0
state D = 0
stay I = mean in 3 stages
flow I -> R = (1 - p)*leaving(I)
flow death: I -> D = p*leaving(I)
"""
DRAINED = "state X = 0\nflow lost: I -> X = "
SIR = examples.text("sir").replace("gamma*I", "leaving(I)\nstay I = 10 in 3 stages")


def final(text, name, until=5, **options):
    return es.simulate(es.parse(text), until=until, **options)[name][..., -1]


def test_a_cohort_leaves_as_the_gamma_distribution_says():
    model = es.parse(COHORT)
    run = es.simulate(model, until=5)
    assert model.states == run.names == ("I", "R", "D")
    assert (run["I"][-1], run["D"][-1]) == pytest.approx((42.319008, 17.304298), abs=1e-6)
    assert run["leaving(I)"] == pytest.approx(100 * stats.gamma(3, scale=5 / 3).pdf(run.time))
    assert run["stages(I)"].sum(axis=1) == pytest.approx(run["I"])
    assert list(run.to_dict()["values"]) == ["I", "R", "D"]


def test_another_flow_takes_from_every_stage():
    run = es.simulate(es.parse(COHORT + DRAINED + "0.1*I"), until=200)
    assert run["R + D"][-1] == pytest.approx(62.97376, abs=1e-5)
    assert run["total(lost)"] == pytest.approx(run["X"])
    assert run["lost"] == pytest.approx(0.1 * run["I"])


def test_the_peak_and_r0_of_an_epidemic():
    model = es.parse(SIR)
    peak = es.simulate(model).peak("I")
    assert (peak.value, peak.time) == (pytest.approx(0.4334327), pytest.approx(31.122, abs=1e-3))
    assert r0(model) == pytest.approx(3)


@pytest.mark.parametrize("rate", ["0.1*I", "min(0.1*I, 0.01)", "tanh(0.1*I)", "cure"])
def test_r0_counts_other_exits_from_every_stage(rate):
    model = es.parse(f"{SIR}\nlet cure = I/(10 + I)\nflow I -> R = {rate}")
    assert r0(model) == pytest.approx(0.3 * (1 - 0.75**3) / 0.1)


def test_values_and_batches_speak_of_the_whole_state():
    means = np.array([2.0, 5, 9])
    left = final(COHORT, "I", values={"I": [10, 20, 30], "mean": means})
    assert left == pytest.approx([10, 20, 30] * stats.gamma(3, scale=means / 3).sf(5))
    assert final(COHORT + "state N = 2*I", "N", values={"I": 4}) == 8


@pytest.mark.parametrize("stages", [1, 1.2, 2.5, 3.9, 40])
def test_any_number_of_stages_keeps_the_mean_and_the_variance(stages):
    text = COHORT.replace("in 3", "in n") + "param n = 3\nstate a = 0\nstate b = 0\n"
    model = es.parse(text + "deriv a = I/100\nderiv b = 2*t*I/100")
    run = es.simulate(model, until=200, values={"n": stages})
    mean, square = run["a"][-1], run["b"][-1]
    assert (mean, square - mean**2) == pytest.approx((5, 25 / stages))


@pytest.mark.parametrize(("step", "stages"), [(1, 3), (0.5, 3), (1, 2.5)])
def test_in_discrete_time_the_mean_is_kept(step, stages):
    text = f"time discrete day step {step}\n" + COHORT.replace("in 3", f"in {stages}")
    run = es.simulate(es.parse(text), until=200)
    assert run["I"].sum() * step == pytest.approx(500)
    assert run.warnings == ()


def test_an_event_adds_to_the_first_stage_and_takes_from_all():
    left = stats.gamma(3, scale=5 / 3).sf
    assert final(COHORT + "at 2: I = I + 50", "I") == pytest.approx(100 * left(5) + 50 * left(3))
    assert final(COHORT + "at 2: I = I/4", "I") == pytest.approx(25 * left(5))


def test_a_flow_that_is_not_by_the_head_takes_in_proportion():
    def rates(_, x):
        return 0.6 * (np.append(0, x[:2]) - x) - min(x.sum() / 5, 9) * x / x.sum()

    expected = integrate.solve_ivp(rates, (0, 8), [100, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    assert final(COHORT + DRAINED + "min(I/5, 9)", "I", 8) == pytest.approx(expected.sum())


@pytest.mark.parametrize("seed", range(4))
def test_groups_agree_with_the_chain_by_hand(seed):
    random = np.random.default_rng(seed)
    n, means = int(random.integers(2, 6)), random.uniform(6, 12, 3).round(2).tolist()
    common = f"""
        time {"discrete" if seed % 2 else "continuous"}
        group g = a, b, c
        param m[g] = {means}
        state S[g] = 300
        state R[g] = 0
        let force = {random.uniform(2e-4, 5e-4)}*sum(I)
        """
    staged = f"""
        state I[g] = [5, 0, 1]
        stay I[i in g] = m[i] in {n} stages
        flow [i in g]: S[i] -> I[i] = force*S[i]
        flow [i in g]: I[i] -> R[i] = leaving(I[i])
        flow ageing[i in g[a..b]]: I[i] -> I[i + 1] = 0.05*I[i]
        """
    by_hand = f"""
        group k = 1..{n}
        param first[g] = [5, 0, 1]
        state X[i in g, j in k] = if(j == 1, first[i], 0)
        let I[i in g] = sum(j in k, X[i, j])
        flow [i in g]: S[i] -> X[i, 1] = force*S[i]
        flow [i in g, j in 1..{n - 1}]: X[i, j] -> X[i, j + 1] = {n}/m[i]*X[i, j]
        flow [i in g]: X[i, {n}] -> R[i] = {n}/m[i]*X[i, {n}]
        flow [i in g[a..b], j in k]: X[i, j] -> X[i + 1, j] = 0.05*X[i, j]
        """
    model = es.parse(common + staged)
    expected = es.simulate(es.parse(common + by_hand), values={"first[b]": 2})["I"]
    for each in (model, es.parse(write_model(model))):
        assert es.simulate(each, values={"I[b]": 2})["I"] == pytest.approx(expected, 1e-6, 1e-7)


def test_with_chance_each_individual_has_a_stay_of_its_own():
    model = es.parse(COHORT + DRAINED + "0.1*I\nat 6: I = I + 3")
    runs = es.simulate(model, until=8, method="exact", runs=4000, seed=1)
    p = stats.gamma(3, scale=5 / 3).sf(5) * np.exp(-0.5)
    assert runs.mean("I")[5] == pytest.approx(100 * p, abs=0.3)
    assert runs.sd("I")[5] == pytest.approx(np.sqrt(100 * p * (1 - p)), rel=0.05)
    assert (runs["total(lost)"] == runs["X"]).all()
    assert (runs["I + R + D + X"][:, -1] == 103).all()


def test_the_mean_can_be_fitted():
    times = np.arange(15.0)
    data = {"time": times, "left": 100 * stats.gamma(3, scale=7 / 3).sf(times)}
    fit = es.fit(es.parse(COHORT), data, match={"I": "left"}, free={"mean": (1, 20)})
    assert fit.values["mean"] == pytest.approx(7, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("(1 - p)*", "0.5*", 9, r"share out 80% of leaving\(I\)"),
        ("(1 - p)*", "", 9, r"share out 130%"),
        ("(1 - p)*", "if(I > 99.9, 0.7, 0)*", 9, "need not later"),
        ("(1 - p)*leaving(I)", "(1 - p)*leaving(I) + I", 9, "adds something"),
        ("leaving(I)", "I", 7, "no flow out of 'I' uses"),
        ("= p*leaving(I)", "= p*leaving(R)", 9, "'R' has no stay"),
        ("in 3", "in 0.5", 7, "from 1 to 1,000 stages"),
        ("in 3", "in 1e9", 7, "from 1 to 1,000 stages"),
        ("in 3", "in R", 7, "cannot decide a size"),
        ("= mean in", "= -1 in", 7, "must be positive"),
        (" in 3 stages", "", 7, "ends too early"),
        ("stay I", "stay p", 7, "cannot have a stay"),
        ("param mean = 5", "time discrete\nparam mean = 2", 8, "a mean of at least 3"),
    ],
)
def test_bad_stays_are_refused(old, new, line, message):
    with pytest.raises(es.ModelError, match=message) as caught:
        es.parse(COHORT.replace(old, new))
    assert caught.value.span.line == line
    assert caught.value.hint


def test_values_and_schedules_that_break_the_shares_are_refused():
    model = es.parse(COHORT.replace("(1 - p)", "q") + "param q = 0.7")
    assert es.simulate(model, values={"p": 0.1, "q": 0.9})["D"][-1] == pytest.approx(10)
    for options in ({"values": {"p": [0.3, 0.4]}}, {"inputs": {"p": {10: 0.5}}}):
        with pytest.raises(es.ModelError, match="share"):
            es.simulate(model, **options)
    with pytest.raises(es.ModelError, match="must be positive"):
        es.simulate(model, values={"mean": 0})


def test_warnings_speak_of_the_whole_state():
    (warning,) = es.simulate(es.parse(COHORT + DRAINED + "30"), until=5).warnings
    assert warning.startswith("'I' goes below zero")
    assert warning.endswith("the flow 'lost' (line 11); limit the flow, or add 'clamp I'")
