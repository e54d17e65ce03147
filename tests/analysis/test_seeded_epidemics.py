"""Seeded epidemics against SciPy runs, and against themselves written in other ways.

`checks/generated.py` runs many more.
"""

import pytest
from analysis.one_line import analysed
from analysis.seeded.brute_force import Twin, of_analysis
from analysis.seeded.epidemics import Epidemic

import episteer as es
from episteer.analysis.dynamics.setting import setting_of
from episteer.analysis.dynamics.system import system_of
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.r0.reproduction import reproduction_of

REWRITINGS = (
    {"equations": True},
    {"people": 1e-3},
    {"shuffled": True},
    {"split": True},
    {"equations": True, "split": True, "shuffled": True, "people": 1e4},
)


def numbers(found):
    return [found.r0, found.effective_at_start, found.herd_threshold]


def numbers_of(model):
    return numbers(reproduction_of(system_of(model)))


@pytest.mark.parametrize("seed", range(100, 104))
def test_every_claim_holds_in_brute_force(seed):
    epidemic = Epidemic(seed)
    analysis = analysed(es.parse(epidemic.text(equations=bool(seed % 2))), until=400)
    claims = list(of_analysis(Twin(epidemic), analysis))
    assert ("R0", "") in claims
    assert [claim for claim in claims if claim[1]] == []


@pytest.mark.parametrize("seed", range(10))
def test_r0_does_not_depend_on_how_a_model_is_written(seed, tmp_path):
    epidemic = Epidemic(seed)
    model = es.parse(epidemic.text())
    known = pytest.approx(numbers_of(model), rel=1e-6, nan_ok=True)
    rewritings = [*REWRITINGS, *[{"speed": 365.0}] * (not epidemic.discrete)]
    for options in rewritings[-1:] if epidemic.period else rewritings:
        assert numbers_of(es.parse(epidemic.text(**options))) == known, options
    if not epidemic.discrete and not epidemic.period:
        es.save(model, tmp_path / "model.xml")
        assert numbers_of(es.load(tmp_path / "model.xml")) == known


@pytest.mark.parametrize("seed", [1, 4])
def test_equilibria_and_the_long_run_do_not_depend_on_it_either(seed):
    epidemic = Epidemic(seed)
    plain = analysed(es.parse(epidemic.text()))
    other = analysed(es.parse(epidemic.text(**REWRITINGS[-1])))
    scaled = {name: 1e4 * value for name, value in plain.limit.items()}
    assert other.limit == pytest.approx(scaled, rel=1e-5, abs=1e-3 * epidemic.people)
    kinds = [sorted((e.kind, e.stability) for e in each.equilibria) for each in (plain, other)]
    assert kinds[0] == kinds[1]


@pytest.mark.parametrize("options", [{}, {"split": True, "equations": True}])
def test_each_strain_has_its_own_equilibrium(options):
    model = es.parse(Epidemic(13).text(**options))
    rests = SteadyStates(setting_of(model), confirm=False).equilibria.whole
    present = [(e.state["I0"] > 0, e.state["Ib0"] > 0) for e in rests if e.kind == "endemic"]
    assert sorted(present) == [(False, True), (True, False)]


@pytest.mark.parametrize("equations", [False, True])
def test_the_partly_immune_who_stay_a_step_are_not_born(equations):
    model = es.parse(Epidemic(1886).text(equations=equations))
    r0 = 0.1204 * (1 / 0.14 + 1 / 0.2344 + 1 / (0.1035 + 0.1743))
    assert numbers_of(model)[0] == pytest.approx(r0)
