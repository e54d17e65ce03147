import math

import numpy as np
import pytest
from analysis.one_line import PREDATORS, SIR, analysed, model_of

import episteer as es
from episteer.analysis.dynamics.system import NotApplicable, system_of
from episteer.analysis.r0.reproduction import r0, reproduction_of

SEIR = SIR + "state E = 0; flow E -> I = 0.2*E;"
VITAL = """
    param mu = 1/25550; state S = 1e6; state I = 10; state R = 59e6; let N = S + I + R
    flow S -> I = 0.5*S*I/N; flow I -> R = 0.1*I; flow S -> = mu*S; flow I -> = mu*I
    flow R -> = mu*R;"""
MU = 1 / 25550

KNOWN = {
    "births in proportion": (VITAL + "flow -> S = mu*N", 0.5 / (0.1 + MU)),
    "vaccinated at birth": (
        VITAL + "flow -> S = 0.4*mu*N; flow -> R = 0.6*mu*N",
        0.4 * 0.5 / (0.1 + MU),
    ),
    "vaccinated later": (VITAL + "flow -> S = 900; flow S -> R = 3*mu*S", 0.5 / (0.1 + MU) / 4),
    "a growing population": (VITAL + "flow -> S = 2*mu*N", 0.5 / (0.1 + MU)),
    "born infected": (
        VITAL + "flow -> S = mu*(S + R); flow -> I = mu*I",
        (0.5 + MU) / (0.1 + MU),
    ),
    "constant births, mass action": (
        """state S = 5; state I = 1; flow -> S = 20; flow S -> = 0.01*S
        flow S -> I = 0.001*S*I; flow I -> = 0.5*I""",
        4,
    ),
    "logistic hosts": (
        """state S = 2; state I = 1; flow -> S = 0.3*S*(1 - (S + I)/500); flow S -> = 0.1*S
        flow S -> I = 0.003*S*I; flow I -> = 0.5*I""",
        2,
    ),
    "waning": (SEIR + "flow S -> E = 0.3*S*I; flow R -> S = 0.01*R", 3),
    "counts": (SEIR + "flow S + I -> E + I = 0.3*S*I", 3),
    "doubling": (SIR + "flow S + I -> 2 I = 0.3*S*I", 3),
    "latent left out": (SEIR + "flow S -> E = 0.3*S*I; infected I", 3),
    "relapse": (
        SIR + "flow S -> I = 0.3*S*I; flow R -> I = 0.01*R; flow R -> = 0.03*R; infected I",
        4,
    ),
    "reinfection": (SIR + "flow S -> I = 0.3*S*I; flow R -> I = 0.1*R*I", 3),
    "imports": (SIR + "flow S -> I = 0.3*S*(I + 1e-4)", 3),
    "a test at zero": (SIR + "flow S -> I = if(I > 0, 0.3*S*I, 0)", 3),
    "a kink at zero": (SIR + "flow S -> I = max(0, 0.3*S*I)", 3),
    "a guarded quotient": (SIR + "let N = S + I + R; flow S -> I = if(N > 0, 0.3*S*I/N, 0)", 3),
    "saturating": (SIR + "flow S -> I = 0.3*S*I/(1 + 40*I)", 3),
    "a net flow": ("state S = 0.9; state I = 0.1; flow S -> I = 0.3*S*I - 0.1*I; infected I", 3),
    "a campaign that ends with nobody left": (
        SIR + "state V = 0; flow S -> I = 0.3*S*I; flow S -> V = 0.01*S",
        3,
    ),
    "a leaky vaccine that wanes": (
        SIR
        + """state V = 0; flow S -> I = 0.3*S*I; flow V -> I = 0.06*V*I; flow S -> V = 0.01*S
        flow V -> S = 0.01*V""",
        1.8,
    ),
    "fear of the dead": (
        SIR + "state V = 0; flow S -> I = 0.3*S*I; flow S -> V = S*R; flow V -> S = 0.1*V",
        3,
    ),
    "water": (
        SIR
        + """state W = 1e6; flow S -> I = S*(0.1*I + 1e-4*W); flow -> W = 500*I
        flow W -> = 0.25*W""",
        3,
    ),
    "vectors": (
        """state Sh = 999; state Ih = 1; state Sv = 100; state Iv = 0
        flow Sh -> Ih = 0.2*Sh*Iv/1000; flow Ih -> Sh = 0.1*Ih; flow -> Sv = 500
        flow Sv -> Iv = 0.1*Sv*Ih/1000; flow Sv -> = 0.1*Sv; flow Iv -> = 0.1*Iv""",
        math.sqrt(0.2 / 0.1 * 0.1 * 5 / 0.1),
    ),
    "behaviour that reads a total": (
        SIR + "flow new: S -> I = 0.3*S*I*exp(-5*total(new))",
        3,
    ),
    "a contact rate that is a state": (
        SIR + "state c = 0.3; flow S -> I = c*S*I; deriv c = 0.1*(0.3 - c) + I",
        3,
    ),
    "half flows": (
        """state S = 0.9; state E = 0; state I = 0.1; flow S -> = 0.3*S*I; flow -> E = 0.3*S*I
        flow E -> = 0.2*E; flow -> I = 0.2*E; flow I -> = 0.1*I""",
        3,
    ),
    "equations": (
        """state S = 0.7; state E = 0.1; state I = 0.1; state R = 0.1; deriv S = -0.3*S*I
        deriv E = 0.3*S*I - 0.2*E; deriv I = 0.2*E - 0.1*I; deriv R = 0.1*I""",
        3,
    ),
    "factored equations": (
        "state S = 0.9; state I = 0.1; deriv S = -0.3*S*I; deriv I = (0.3*S - 0.1)*I",
        3,
    ),
    "equations with births": (
        """state S = 1e6; state E = 0; state I = 10; state R = 5e6; let N = S + E + I + R
        deriv S = 0.01*N - (0.6*I/N + 0.01)*S; deriv E = 0.6*S*I/N - (0.2 + 0.01)*E
        deriv I = 0.2*E - (0.1 + 0.01)*I; deriv R = 0.1*I - 0.01*R""",
        0.6 * 0.2 / 0.21 / 0.11,
    ),
    "equations with a counter and water": (
        """state S = 0.99; state I = 0.01; state C = 0.01; state W = 1e5
        deriv S = -1e-4*S*W; deriv I = 1e-4*S*W - 0.1*I; deriv C = 1e-4*S*W
        deriv W = 500*I - 0.25*W""",
        2,
    ),
    "saturating treatment": (
        """state S = 0.9; state I = 0.1; state T = 0; deriv S = -S*(0.3*I + 0.1*T)
        deriv I = S*(0.3*I + 0.1*T) - 0.1*I - 0.1*I/(1 + I); deriv T = 0.1*I/(1 + I) - 0.5*T""",
        0.3 / 0.2 + 0.5 * 0.1 / 0.5,
    ),
    "equations that split the infected": (
        """param p = 0.4; param q = 0.6; state S = 0.99; state A = 0; state I = 0.01
        let f = S*(0.5*I + 0.2*A); deriv S = -f; deriv A = p*f - A/6; deriv I = q*f - I/5""",
        0.4 * 0.2 * 6 + 0.6 * 0.5 * 5,
    ),
    "equations in many groups": (
        """group g = 1..30; state S[g] = 0.99; state I[g] = 0.01
        deriv S[a in g] = -S[a]*sum(b in g, 0.01*I[b])
        deriv I[a in g] = S[a]*sum(b in g, 0.01*I[b]) - 0.1*I[a]""",
        3,
    ),
    "one equation": ("state I = 0.1; deriv I = 0.3*(1 - I)*I - 0.1*I; infected I", 3),
    "Ross and Macdonald": (
        """state x = 0.01; state y = 0; deriv x = 0.8*y*(1 - x) - 0.05*x
        deriv y = 0.1*x*(1 - y) - 0.1*y; infected x, y""",
        4,
    ),
    "discrete flows": ("time discrete;" + SEIR + "flow S -> E = S*(1 - exp(-0.3*I))", 3),
    "discrete equations": (
        """time discrete; state S = 990; state I = 10; next S = S*exp(-0.0003*I)
        next I = S*(1 - exp(-0.0003*I)) + (1 - 0.1)*I""",
        3,
    ),
    "Reed and Frost": (
        """time discrete; state S = 99; state I = 1; next S = S*0.98^I
        next I = S*(1 - 0.98^I)""",
        -100 * math.log(0.98),
    ),
    "discrete and factored": (
        """time discrete; state S = 0.9; state I = 0.1; next S = S*(1 - 0.3*I)
        next I = I*(1 + 0.3*S - 0.1)""",
        3,
    ),
    "two groups": (
        """group g = a, b; param N[g] = [1000, 3000]; param C[g, g] = [[8, 6], [2, 4]]
        state I[g] = [10, 0]; state S[i in g] = N[i] - I[i]
        flow [i in g]: S[i] -> I[i] = S[i]*0.05*sum(j in g, C[i, j]*I[j]/N[j])
        flow [i in g]: I[i] -> = 0.25*I[i]""",
        2,
    ),
    "two strains": (
        SIR + "state J = 0; flow S -> I = 0.3*S*I; flow S -> J = S*J; flow J -> R = J/4;"
        "infected I, J",
        4,
    ),
    "a removal that is a difference": (
        SIR + "flow S -> I = 0.3*S*I; flow I -> R = 1 - exp(-0.1*I)",
        1.5,
    ),
    "all but those who escape": (
        """time discrete; state S = 0.99; state I = 0.01; let left = S*exp(-0.3*I); next S = left
        next I = S - left + 0.9*I""",
        3,
    ),
    "imports in equations": (
        """state S = 0.99; state I = 0.01; deriv S = -0.3*S*I - 1e-4*S + 0.1*I
        deriv I = 0.3*S*I + 1e-4*S - 0.1*I""",
        3,
    ),
    "a predator that eats the sick": (
        """state S = 50; state I = 1; state P = 2; deriv P = 0.004*S*P + 0.01*I*P - 0.2*P
        deriv S = S*(1 - (S + I)/100) - 0.02*S*I - 0.01*S*P
        deriv I = 0.02*S*I - 0.3*I - 0.05*I*P""",
        0.02 * 50 / (0.3 + 0.05 * 50),
    ),
    "strains that mutate": (
        SIR
        + """state J = 0; flow S -> I = 0.3*S*I; flow S -> J = 0.8*S*J; flow I -> J = 0.001*I
        flow J -> R = 0.2*J""",
        4,
    ),
    "compartments as labels": (
        """group k = s, i, r; state x[k] = [0.99, 0.01, 0]; flow x[s] -> x[i] = 0.3*x[s]*x[i]
        flow x[i] -> x[r] = 0.1*x[i]""",
        3,
    ),
    "births that equal deaths but for rounding": (
        """param mu = 0.01037; state S = 0.00098; state I = 2e-5; let N = S + I
        flow -> S = 0.3*(mu*N); flow S -> = 0.7*(mu*S); flow S -> = 0.3*(mu*S)
        flow -> S = 0.7*(mu*N); flow S -> I = 300*S*I; flow I -> S = 0.1*I""",
        3,
    ),
    "steps in which the latent fall ill by contact": (
        """time discrete; state S = 0.99; state E = 0; state L = 0; state I = 0.01
        next S = S - 0.3*S*I; next E = 0.5*E + 0.3*S*I; next L = 0.8*L + 0.5*E - 0.1*L*I
        next I = 0.9*I + 0.2*L + 0.1*L*I""",
        3,
    ),
    "a param that follows an input": (
        SIR + "input u = 0.5 in [0, 1]; param b = 0.6*(1 - u); flow S -> I = b*S*I",
        3,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_r0_matches_the_closed_form(name):
    text, expected = KNOWN[name]
    model = model_of(text)
    assert r0(model) == pytest.approx(expected, rel=1e-9)
    assert reproduction_of(system_of(model)).r0 == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (SIR + "flow S -> I = 0.05*S", "does not depend"),
        (SIR + "flow S -> I = 0.05*S; flow R -> S = R; infected I", "does not depend on I"),
        (SIR + "flow S -> I = 0.3*S*sqrt(I)", "no derivative"),
        (SIR + "flow S -> I = if(I > 0, 0.3*S*I^0.9, 0)", "no derivative"),
        ("state S = 1; state I = 0.1; flow S -> I = S*I", "nobody leaves I"),
        (PREDATORS, "one for one"),
        ("state x = 0.1; deriv x = x*(1 - x)", "infected"),
        ("time discrete;" + SIR + "flow S -> I = S*I; flow I -> = I", "in one step"),
    ],
)
def test_r0_is_declined_with_a_reason(text, reason):
    with pytest.raises(NotApplicable, match=reason):
        r0(model_of(text))


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("sir", {}, 3),
        ("sip", {}, 1.5),
        ("sip", {"delta": 9}, 1.5),
        ("covid-masks", {}, 2.82530120),
        ("covid-masks", {"u": 0.85}, 2.82530120),
    ],
)
def test_examples(name, values, expected):
    found = reproduction_of(system_of(es.load(name), values))
    assert found.r0 == pytest.approx(expected, rel=1e-8)
    assert found.disease_free["S"] == pytest.approx(1)


def test_a_batch_gives_nan_where_r0_is_undefined():
    beta, gamma = np.array([0.3, 0.5, 0.2]), np.array([0.1, 0.25, 0.0])
    found = r0(es.load("sir"), {"beta": beta, "gamma": gamma, "u": 0.5})
    np.testing.assert_allclose(found, [1.5, 1.0, np.nan])


def test_thresholds():
    sir = reproduction_of(system_of(es.load("sir")))
    assert sir.herd_threshold == pytest.approx(2 / 3)
    assert sir.thresholds[0].level == pytest.approx(2 / 3)
    assert sir.effective_at_start == pytest.approx(3 * 0.999)
    masks = reproduction_of(system_of(es.load("covid-masks"))).thresholds[0]
    assert masks.level is None
    assert masks.lowest == pytest.approx(2.82530120)


def test_an_input_without_a_range_is_searched_far():
    model = model_of(VITAL + "input v = 0; flow -> S = mu*N; flow S -> R = v*S")
    level = reproduction_of(system_of(model)).thresholds[0].level
    assert level == pytest.approx(MU * (0.5 / (0.1 + MU) - 1), rel=1e-8)


def test_effective_r_keeps_the_infected_in_the_denominator():
    model = model_of(VITAL + "flow -> S = mu*N")
    found = reproduction_of(system_of(model, {"S": 3e6, "I": 4e6, "R": 3e6}))
    assert found.effective_at_start == pytest.approx(0.3 * found.r0)


@pytest.mark.parametrize("until", [300, 3000])
def test_effective_r_falls_below_one_at_the_peak_whatever_the_horizon(until):
    found = analysed("sir", until=until).effective_r
    assert found.below_one_at == pytest.approx(38.3553, abs=1e-3)
    run = es.simulate(es.load("sir"), times=found.time)
    np.testing.assert_allclose(found.values, 3 * run["S"], rtol=1e-6)


def test_effective_r_follows_a_schedule():
    schedule = {"u": {20: 0.9, 60: 0}}
    found = analysed("sir", inputs=schedule).effective_r
    run = es.simulate(es.load("sir"), times=found.time, inputs=schedule)
    np.testing.assert_allclose(found.values, 3 * (1 - run["u"]) * run["S"], rtol=1e-6)
    assert found.below_one_at == pytest.approx(20)
