"""Models on which R0, the effective R or the herd threshold is easily got wrong."""

import math

import numpy as np
import pytest
from analysis.one_line import SIR, analysed, model_of
from scipy.optimize import brentq

import episteer as es
from episteer.analysis.dynamics.system import Withheld, system_of
from episteer.analysis.quick import quick_analysis
from episteer.analysis.r0.reproduction import r0, reproduction_of
from episteer.views.report.analysis import analysis_section


def found_in(text, **options):
    return reproduction_of(system_of(model_of(text)), **options)


TUBERCULOSIS = """param mu = 0.02; state S = 0.99; state L = 0; state I = 0.01; flow -> S = mu
    flow S -> L = 10*S*I; flow L -> I = (0.005 + I)*L; flow I -> S = I
    flow S -> = mu*S; flow L -> = mu*L; flow I -> = mu*I"""
VERTICAL = """param mu = 0.02; param q = 0.6; state S = 0.99; state I = 0.01; state R = 0
    flow -> S = mu*(S + R + (1 - q)*I); flow -> I = mu*q*I; flow S -> I = 0.1*S*I
    flow I -> R = 0.03*I; flow S -> = mu*S; flow I -> = mu*I; flow R -> = mu*R"""
SLOW_VACCINATION = """state S = 999; state V = 0; state I = 1; state R = 0; flow S -> V = 0.001*S
    flow S -> I = 0.3*S*I/1000; flow V -> I = 0.1*0.3*V*I/1000; flow I -> R = 0.1*I"""
SEASONAL = """time continuous year; param b = 40; input u = 0 in [0, 1]; state S = 0.99
    state I = 0.01; flow S -> I = (1 - u)*b*(1 + 0.5*cos(2*pi*t))*S*I; flow I -> S = 50*I"""
MEASLES = """time continuous year; param mu = 0.02; param p = 0.5; state S = 0.055
    state I = 0.0001; state R = 1 - S - I; flow -> S = mu; flow S -> I = 1800*S*I
    flow I -> R = 100*I; flow S -> = mu*S; flow I -> = mu*I; flow R -> = mu*R;"""
PULSE = "S = (1 - p)*S, R = R + p*S"
CONTACT = SIR + "flow infection: S -> I = 0.3*S*I;"
OPEN = "state S = 0.99; state I = 0.01; state R = 0; flow infection: S -> I = 0.3*S*I;"


def test_the_latent_are_infected_although_they_can_be_infected_again():
    found = found_in(TUBERCULOSIS)
    assert found.r0 == pytest.approx(10 * 0.2 / 1.02)
    assert (found.infected, found.disease_free["L"]) == (("L", "I"), 0)
    assert "inferred" in found.warnings[0]


def test_an_infected_line_wins():
    two = CONTACT + "state J = 0; flow S -> J = S*J; flow J -> R = J/4"
    both, first = found_in(two), found_in(two + "; infected I")
    assert (both.r0, first.r0) == pytest.approx((4, 3))
    assert "(I) with 3 and (J) with 4" in both.warnings[0]
    assert first.warnings == ()


def test_effective_r_uses_the_present_removal():
    found = found_in(
        """state S = 9000; state I = 1000; state R = 0; flow S -> I = 0.2*S*I/10000
        flow I -> R = 0.05*I + min(0.25*I, 20); infected I"""
    )
    assert (found.r0, found.effective_at_start) == pytest.approx((2 / 3, 0.18 / 0.07))
    assert "can grow" in found.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        """param mu = 0.02; state S = 0.99; state I = 0.01; state R = 0; infected I
        deriv S = mu - 2*S*I - mu*S; deriv I = 2*S*I + 0.8*R*I - (1 + mu)*I
        deriv R = I - 0.8*R*I - mu*R""",
        TUBERCULOSIS,
    ],
)
def test_effective_r_is_one_at_an_endemic_equilibrium(text):
    assert analysed(text, until=2000).effective_r.values[-1] == pytest.approx(1, abs=1e-5)


def test_the_herd_threshold_is_solved_for():
    assert found_in(VERTICAL).herd_threshold == pytest.approx(0.62)
    shielded = SIR + "flow S -> I = 0.3*S*I/(S + I + R)/(1 + R)"
    assert found_in(shielded).herd_threshold == pytest.approx(0.5)
    lasting = SIR + "flow S -> I = 0.3*S*I; flow -> I = 0.2*I"
    assert math.isnan(found_in(lasting).herd_threshold)
    assert "No share of immune" in str(analysed(lasting, until=1))


def test_a_caveat_shows_wherever_r0_does():
    analysis = analysed(SLOW_VACCINATION)
    [caveat] = analysis.reproduction.warnings
    assert analysis.r0 == pytest.approx(0.3)
    assert "years away" in caveat and "of the start it is 3." in caveat
    assert caveat in analysis.warnings
    assert caveat in quick_analysis(analysis.model).warnings
    assert caveat in analysis_section(analysis).findings[0]
    assert "years away" in " ".join(str(analysis).split())


def test_no_outbreak_is_said_to_fade_in_a_growing_population():
    analysis = analysed(
        """until 20; state S = 1000; state E = 100; state I = 50; state N = 1165
        deriv S = 0.525*N - 0.5*S - 0.001*S*I; deriv E = 0.001*S*I - E
        deriv I = 0.5*E - 0.8*I; deriv N = 0.025*N - 0.2*I"""
    )
    [finding] = analysis_section(analysis).findings
    assert analysis.r0 < 1
    assert "fades" not in finding and "it rises" in finding


@pytest.mark.slow
def test_a_fit_has_the_caveats_of_its_r0(tmp_path):
    model = model_of(
        """param beta = 3; param N = 100000; state S = 10000; state I = 10; flow -> S = 5
        flow S -> I = beta*S*I/N; flow I -> = 0.2*I"""
    )
    ill = es.simulate(model, until=30)["I"].round()
    (tmp_path / "ill.csv").write_text(
        "day,ill\n" + "".join(f"{t},{x}\n" for t, x in enumerate(ill))
    )
    fit = es.fit(model, tmp_path / "ill.csv", match="I=ill", noise="poisson", free={"beta": (2, 4)})
    assert fit.r0.value == pytest.approx(1.5, rel=0.01)
    assert any("10% of N" in text and "would be 15" in text for text in fit.warnings)


def test_hosts_that_cycle_by_themselves_are_a_caveat():
    found = found_in(
        """time discrete; state S = 1; state I = 0.01; flow -> S = S*(exp(2.4*(1 - S)) - 1)
        flow S -> I = 0.5*S*I; flow I -> = 0.4*I"""
    )
    assert "does not stay" in found.warnings[0]


def test_r0_is_withheld_if_the_whole_model_contradicts_it():
    # Bacteria that multiply in the water, and that no infected person ever sheds.
    text = SIR + "state W = 0; flow S -> I = S*(0.05*I + W); flow -> W = 0.1*W; infected I, W"
    with pytest.raises(Withheld, match="a small infection grows"):
        found_in(text)


@pytest.mark.parametrize(
    "name", ["sir", "seir", "sip", "sir-ages", "covid-masks", "hospital", "measles"]
)
def test_the_examples_have_no_caveats(name):
    assert reproduction_of(system_of(es.load(name))).warnings == ()


def test_seasons_give_the_periodic_r0():
    found = found_in(SEASONAL)
    assert (found.r0, found.period) == pytest.approx((0.8, 1))
    assert found_in(SEASONAL, frozen=True).r0 == pytest.approx(1.2)
    model = model_of(SEASONAL)
    assert r0(model, {"b": np.array([25.0, 100.0])}) == pytest.approx([0.5, 2])
    higher = reproduction_of(system_of(model, {"b": 100}))
    assert (higher.herd_threshold, higher.thresholds[0].level) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(
    "pulses",
    [
        f"every 2: {PULSE}",
        f"every 2 from 7.5: {PULSE}",
        f"state due = 2; when t >= due: {PULSE}, due = due + 2",
        f"state clock = 0; deriv clock = 1; when clock >= 2: {PULSE}, clock = 0",
    ],
)
def test_pulse_vaccination_has_the_r0_of_the_mean_susceptible(pulses):
    """Shulgin, Stone and Agur's periodic solution."""
    mean = 1 - 0.5 * math.expm1(0.04) / (0.04 * (math.exp(0.04) - 0.5))
    found = found_in(MEASLES + pulses)
    assert (found.r0, found.period) == pytest.approx((1800 * mean / 100.02, 2), rel=1e-6)


def test_pulses_that_cure_count_as_removal():
    found = found_in(CONTACT + "flow R -> S = R; every 10: I = I/2, S = S + I/2")
    assert found.r0 == pytest.approx(3 / (1 + math.log(2)))


def test_school_terms_that_begin_with_a_holiday():
    found = found_in(SIR + "flow S -> I = if(mod(t, 100) < 25, 0, 0.4)*S*I")
    assert (found.r0, found.period) == pytest.approx((3, 100))


def test_a_week_in_discrete_time():
    found = found_in("time discrete;" + SIR + "flow S -> I = if(mod(t, 7) < 5, 0.4, 0.1)*S*I")
    known = brentq(lambda r: (0.9 + 0.4 / r) ** 5 * (0.9 + 0.1 / r) ** 2 - 1, 1, 9)
    assert (found.r0, found.period) == pytest.approx((known, 7))


def test_rates_that_change_once_are_frozen_with_a_caveat():
    found = found_in(SIR + "flow S -> I = 0.3*(1 + 0.5*cos(t))*if(t > 50, 0.2, 1)*S*I")
    assert (found.r0, found.period) == (pytest.approx(4.5), None)
    assert "those of t = 0" in found.warnings[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (OPEN + "stay I = 10 in 3 stages; flow I -> R = leaving(I)", 3),
        (OPEN + "stay I = 10 in 2.5 stages; flow I -> R = leaving(I); infected I", 3),
        (
            OPEN + "stay I = 5 in 3 stages; flow I -> R = leaving(I); flow I -> = 0.1*I",
            3 * (1 - (0.6 / 0.7) ** 3),
        ),
        (OPEN + "flow I -> R = delay(infection, 10, 0)", 3),
        (SIR + "flow S -> I = 0.3*S*delay(I, 4)", 3),
        (CONTACT + "flow R -> S = 0.1*delay(I, 100, 0)", 3),
        (
            SIR
            + """state E = 0; flow infection: S -> E = 0.3*S*I; flow E -> = 0.02*E
            flow E -> I = exp(-0.1)*delay(infection, 5, 0)""",
            3 * math.exp(-0.1),
        ),
    ],
)
def test_stays_and_delays(text, expected):
    found = found_in(text)
    assert (found.r0, found.effective_at_start) == pytest.approx((expected, 0.99 * expected))
    assert found.herd_threshold == pytest.approx(1 - 1 / expected)
    assert (found.infected, found.disease_free["S"]) == (("I",), pytest.approx(1))
    assert all("(" not in name for name in found.disease_free)


@pytest.mark.parametrize("past", ["new(infection, 7)", "delay(I, 7, 0)"])
def test_effective_r_answers_to_the_true_past(past):
    model = model_of(SIR + f"output care = exp(-5*{past}); flow infection: S -> I = 0.3*care*S*I")
    found = analysed(model, until=60)
    run = es.simulate(model, times=found.effective_r.time)
    assert found.r0 == pytest.approx(3)
    np.testing.assert_allclose(found.effective_r.values, 3 * run["care"] * run["S"], rtol=1e-5)


def test_a_series_is_frozen_with_a_caveat(tmp_path):
    (tmp_path / "b.csv").write_text("day,b\n0,0.2\n50,0.4\n100,0.1\n")
    text = SIR + 'let b = series("b.csv", "b"); flow S -> I = b*S*I'
    found = analysed(es.parse(text.replace(";", "\n"), folder=tmp_path))
    run = es.simulate(found.model, times=found.effective_r.time)
    assert found.r0 == pytest.approx(2)
    assert "depend on time" in found.reproduction.warnings[0]
    np.testing.assert_allclose(found.effective_r.values, 10 * run["b"] * run["S"], rtol=1e-5)


def test_a_check_speaks_of_no_stages_and_no_memories():
    staged = es.check(model_of(OPEN + "stay I = 10 in 3 stages; flow I -> R = leaving(I)"))
    lagged = es.check(model_of(OPEN + "flow I -> R = delay(infection, 10, 0)"))
    for found in (staged, lagged):
        assert ([total.expression for total in found.conserved], found.closed) == (
            ["S + I + R"],
            True,
        )
    leaky = es.check(model_of(OPEN + "stay I = 10 in 3 stages; flow I -> = leaving(I)"))
    assert [leak.state for leak in leaky.leaks] == ["I"]
