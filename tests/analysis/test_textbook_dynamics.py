"""Models of ecology and epidemiology, with answers from their closed forms or from SciPy."""

import math

import numpy as np
import pytest
from analysis.one_line import analysed
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-12}).fun


def budworm_rate(x):
    return x / (1 + x**2) / (1 - x / 10)


def treated_contact(i):
    """The contact rate at which a share i stays infected, where treatment saturates."""
    return (0.1 + 0.4 / (1 + 20 * i)) / (1 - i)


def blowfly_lag(slope, death):
    return math.acos(death / slope) / math.sqrt(slope**2 - death**2)


BIFURCATIONS = {
    "an Allee effect under harvest": (
        "param p = 0.1; state N = 80; deriv N = 0.5*N*(N/20 - 1)*(1 - N/100) - p*N",
        (0, 1),
        [("fold", 0.5 * 2 * 0.4)],
    ),
    "spruce budworm": (
        "param p = 0.5; state x = 1; deriv x = p*x*(1 - x/10) - x^2/(1 + x^2)",
        (0.1, 1),
        [("fold", least(budworm_rate, 2, 8)), ("fold", -least(lambda x: -budworm_rate(x), 0.5, 2))],
    ),
    "Rosenzweig and MacArthur": (
        """param p = 3; state N = 1; state P = 0.5; deriv N = N*(1 - N/p) - N*P/(1 + N)
        deriv P = 0.5*N*P/(1 + N) - 0.2*P""",
        (0.1, 6),
        [("transcritical", 2 / 3), ("hopf", 1 + 4 / 3)],
    ),
    "Ricker": (
        "time discrete; param p = 1; state N = 30; next N = N*exp(p*(1 - N/500))",
        (0.5, 3),
        [("flip", 2)],
    ),
    "Lotka and Volterra's competition": (
        """param p = 0.5; state a = 10; state b = 10; deriv a = a*(1 - (a + p*b)/100)
        deriv b = 0.5*b*(1 - (b + 0.5*a)/80)""",
        (0, 1.9),
        [("transcritical", 100 / 80)],
    ),
    "a chemostat with inhibition": (
        """param p = 0.2; state S = 10; state X = 1; let mu = S/(1 + S + S^2/4)
        deriv S = p*(10 - S) - 2*mu*X; deriv X = (mu - p)*X""",
        (0.01, 0.8),
        [("transcritical", 10 / 36), ("fold", 0.5)],
    ),
    "treatment that saturates": (
        """param p = 0.4; state S = 0.9; state I = 0.1; flow S -> I = p*S*I
        flow I -> S = 0.1*I + 0.4*I/(1 + 20*I)""",
        (0.05, 1),
        [("fold", least(treated_contact, 0, 0.9)), ("transcritical", 0.5)],
    ),
    "Ross and Macdonald": (
        """param p = 2; state x = 0.01; state y = 0.01; deriv x = p*0.3*0.5*y*(1 - x) - 0.01*x
        deriv y = 0.3*0.5*x*(1 - y) - 0.1*y""",
        (0.001, 5),
        [("transcritical", 0.01 * 0.1 / 0.15**2)],
    ),
    "the delayed logistic map": (
        "time discrete; param p = 1.5; state x = 0.1; next x = p*x*(1 - delay(x, 1))",
        (0.5, 2.25),
        [("transcritical", 1), ("hopf", 2)],
    ),
    "Nicholson's blowflies": (
        """param p = 5; state N = 100; flow -> N = 8*delay(N, p)*exp(-delay(N, p)/600)
        flow N -> = 0.175*N""",
        (0, 15),
        [("hopf", blowfly_lag(0.175 * (1 - math.log(8 / 0.175)), 0.175))],
    ),
    "two strains": (
        """param p = 0.2; state S = 0.98; state A = 0.01; state B = 0.01; flow S -> A = 0.3*S*A
        flow S -> B = p*S*B; flow A -> S = 0.1*A; flow B -> S = 0.2*B""",
        (0.05, 1),
        [("transcritical", 0.2), ("transcritical", 0.6)],
    ),
    "a shallow lake": (
        "param p = 0.1; state P = 0.2; deriv P = p - 0.6*P + P^2/(1 + P^2)",
        (0, 0.3),
        [
            ("fold", least(lambda x: 0.6 * x - x**2 / (1 + x**2), 0.6, 2)),
            ("fold", -least(lambda x: x**2 / (1 + x**2) - 0.6 * x, 0, 0.6)),
        ],
    ),
}


@pytest.mark.parametrize("name", BIFURCATIONS)
def test_bifurcations(name):
    text, ends, expected = BIFURCATIONS[name]
    found = analysed(text, vary={"p": list(ends)})
    assert found.diagram.warnings == ()
    assert [each.kind for each in found.bifurcations] == [kind for kind, _ in expected]
    values = [each.value for each in found.bifurcations]
    assert values == pytest.approx([value for _, value in expected], rel=1e-6)
    assert ("is backward" in str(found)) == (name == "treatment that saturates")


def test_nicholson_and_bailey_never_settle():
    found = analysed(
        "time discrete; state H = 25; state P = 10;"
        "next H = 2*H*exp(-0.068*P); next P = H*(1 - exp(-0.068*P))"
    )
    assert [rest.stability for rest in found.equilibria] == ["unstable", "unstable"]
    assert found.limit is None or not any(map(math.isfinite, found.limit.values()))


def test_ricker_has_a_cycle_of_eight():
    fate = analysed("time discrete; state x = 0.3; next x = x*exp(2.67*(1 - x))").long_run.fates[
        "x"
    ]
    orbit = [0.3]
    for _ in range(20_000):
        orbit.append(orbit[-1] * math.exp(2.67 * (1 - orbit[-1])))
    period = next(lag for lag in range(1, 99) if abs(orbit[-1] - orbit[-1 - lag]) < 1e-10)
    assert (fate.period, fate.high) == (period, pytest.approx(max(orbit[-99:])))


def test_predators_and_prey_keep_the_period_of_their_start():
    found = analysed("state x = 10; state y = 5; deriv x = x - 0.4*x*y; deriv y = 0.1*x*y - 0.4*y")
    run = solve_ivp(
        lambda _, z: [z[0] - 0.4 * z[0] * z[1], 0.1 * z[0] * z[1] - 0.4 * z[1]],
        (0, 40),
        [10, 5],
        "DOP853",
        events=lambda _, z: z[1] - 2.5,
        rtol=1e-11,
        atol=1e-12,
    )
    fate, times = found.long_run.fates["x"], run.t_events[0]
    expected = (times[2] - times[0], run.y_events[0][:, 0].max())
    assert (fate.period, fate.high) == pytest.approx(expected, rel=1e-6)


def test_forced_measles_comes_every_second_year():
    found = analysed(
        """time continuous year; state S = 0.06; state E = 0.0001; state I = 0.0001
        flow -> S = 0.02; flow S -> E = 1800*(1 + 0.2*cos(2*pi*t))*S*I; flow E -> I = 35.84*E
        flow I -> = 100.02*I; flow S -> = 0.02*S; flow E -> = 0.02*E"""
    )

    def rates(t, logs):
        s, e, i = np.exp(logs)
        force = 1800 * (1 + 0.2 * math.cos(2 * math.pi * t)) * i
        return [0.02 / s - force - 0.02, force * s / e - 35.86, 35.84 * e / i - 100.02]

    times = np.linspace(196, 200, 8001)
    run = solve_ivp(
        rates, (0, 200), np.log([0.06, 1e-4, 1e-4]), "LSODA", times, rtol=1e-9, atol=1e-9
    )
    ill = np.exp(run.y[2])
    assert ill[0] == pytest.approx(ill[4000], rel=0.01) != ill[2000]
    fate = found.long_run.fates["I"]
    assert (fate.period, fate.high) == (2, pytest.approx(ill.max(), rel=2e-3))


def test_a_yearly_harvest_of_a_logistic_stock():
    fate = analysed(
        "time continuous year; state N = 10; deriv N = 0.8*N*(1 - N/1000); every 1: N = 0.6*N"
    ).long_run.fates["N"]
    after = 1000 * (0.6 * math.exp(0.8) - 1) / (math.exp(0.8) - 1)
    assert (fate.period, fate.low, fate.high) == pytest.approx((1, after, after / 0.6), rel=1e-6)


def test_a_stock_that_is_cut_whenever_it_is_large():
    fate = analysed("state N = 10; deriv N = 0.1*N*(1 - N/100); when N > 80: N = 30").long_run.fates
    assert fate["N"].period == pytest.approx(quad(lambda n: 10 / n / (1 - n / 100), 30, 80)[0])


def test_a_fixed_infectious_period_has_the_usual_final_size():
    found = analysed(
        """state S = 0.999; state I = 0.001; state R = 0; flow infection: S -> I = 0.4*S*I
        flow I -> R = delay(infection, 5, 0); at 5: I = I - 0.001, R = R + 0.001"""
    )
    final = brentq(lambda s: s - 0.999 * math.exp(2 * (s - 1)), 0, 0.5)
    assert found.limit == pytest.approx({"S": final, "I": 0, "R": 1 - final}, abs=1e-6)


def test_a_metapopulation_whose_habitat_is_slowly_lost():
    found = analysed(
        """time continuous year from 1950; state p = 0.5; let h = 0.5 + 0.5/(1 + exp((t - 9000)/50))
        deriv p = 0.4*p*(h - p) - 0.1*p"""
    )
    assert found.limit["p"] == pytest.approx(0.5 - 0.1 / 0.4)
