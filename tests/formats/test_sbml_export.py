"""Exported SBML is valid, and means the same to libRoadRunner and to our own reader."""

import re
from dataclasses import replace
from pathlib import Path

import libsbml
import numpy as np
import pytest
from language.random_texts import EFFORT, random_text

import episteer as es
from episteer.formats.sbml.reader import read_sbml
from episteer.formats.sbml.writer import write_sbml
from episteer.language import examples
from episteer.model.parts import Kind
from episteer.model.scalars import Expansion, Floats
from episteer.model.stays import with_stages

FROZEN = Path(__file__).parents[1] / "language" / "frozen" / "continuous.epi"


def exported(model):
    text, _ = write_sbml(model)
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    found = map(document.getError, range(document.getNumErrors()))
    assert [error.getMessage() for error in found if error.isError() or error.isFatal()] == []
    return text


def starts_and_slopes(model):
    plain = Expansion(model, Floats(), lambda _: None, 0.0)
    starts = [x for state in model.of_kind(Kind.STATE) for x in plain.variable(state.name)]
    return dict(zip(model.states, zip(starts, plain.dynamics(), strict=True), strict=True))


def assert_same_when_read_back(model):
    again = read_sbml(exported(model).encode(), "m.xml")
    # Ids are ASCII, so an element's own name is kept as its SBML name.
    theirs = {again.by_name[id].description or id: x for id, x in starts_and_slopes(again).items()}
    for name, expected in starts_and_slopes(model).items():
        found = theirs.get(name) or theirs[name.replace(" ", "_")]
        assert found == pytest.approx(expected, rel=1e-11, abs=1e-11), name


def undescribed(model):
    return replace(model, variables=tuple(replace(v, description="") for v in model.variables))


@pytest.mark.parametrize("name", [n for n in examples.names() if not es.load(n).discrete])
def test_examples(name):
    assert_same_when_read_back(undescribed(with_stages(es.load(name))))


@pytest.mark.parametrize("seed", range(6 * EFFORT))
def test_random_models(seed):
    assert_same_when_read_back(replace(es.parse(random_text(seed, discrete=False)), events=()))


def test_every_statement_in_another_simulator():
    roadrunner = pytest.importorskip("roadrunner")
    model = es.load(FROZEN)
    runner = roadrunner.RoadRunner(exported(model))
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-10
    names, times = [*model.states, *model.outputs], [0, 0.5, 1.5, 4.5, 8.5, 9.5]
    ids = [re.sub(r"\W+", "_", name).strip("_") for name in names]
    theirs = np.array(runner.simulate(times=times, selections=ids)).T
    run = es.simulate(model, times=times)
    for name, expected in zip(names, theirs, strict=True):
        assert run[name] == pytest.approx(expected, abs=1e-6), name


SIR = "state S = 990\nstate I = 10\nstate R = 0\nflow infection: S -> I = 0.4*S*I/1000\n"
RECOVERY = "flow I -> R = 0.2*I\n"
CLOCK = "state x = 0\nstate y = 0\nderiv y = x\n"
FORMS = {
    "stay": SIR + "stay I = 5 in 2.5 stages\nflow I -> R = leaving(I)\nflow I -> = 0.01*I\n"
    "at 7.3: I = I/2",
    "series": 'function hill(x, k) = x^2/(k^2 + x^2)\nstate x = 0\nlet w = series("w.csv", "w")\n'
    'let s = steps("w.csv", "w")\nderiv x = hill(w, 2) + s',
    "every": SIR + RECOVERY + "param p = 3.1\nevery p from -5 to 16.7: S = 0.9*S, R = R + 0.1*S\n"
    "every 6.2 from 1.2: R = R/2",
    "wait": CLOCK + "when sin(t) > 0.5 wait 7.3 using trigger values: x = t",
    "computed wait": CLOCK + "when sin(t) > 0.5 wait 1 + t/9: x = t",
    "dropped wait": CLOCK + "when sin(t) > 0.5 wait t/5 while true: x = x + 1",
    "priority": "state x = 1\nat 2.3: x = x + 1\nat 2.3 priority 5: x = 3*x\nat 2.3: x = x^2",
    "computed priority": "state x = 1\nat 2.3: x = x + 1\nat 2.3 priority x - 2: x = 3*x\n"
    "at 2.3: x = x^2",
    "start": "time continuous year from 1950\nstate x = t - 1900\nderiv x = t - 1960\n"
    "at 1940: x = 0\nat 1955.2: x = 2*x\nevery 7.1: x = x + 100",
    "calendar": "time continuous day from 2020-02-24\n" + SIR + RECOVERY + "at 2020-03-01: S = S/2",
    "long table": 'group g = a, b, c\nparam M[g, g] = table("m.csv", "i", "j", "m")\n'
    "state x[g] = [1, 2, 3]\nderiv x[i in g] = sum(j in g, M[i, j]*x[j]) - x[i]",
    "delay": "state x = 1\nderiv x = -delay(x, 1.2)",
    "history": "time continuous day from 5\nstate x = 1\nlet s = x + sin(t)\n"
    "deriv x = -0.3*delay(s, 1.2) + delay(x, 2.2, t)/9",
    "incidence": SIR + RECOVERY + "output cases = new(infection)\n"
    "when new(infection, 7) > 80 wait 3: S = S/2",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_mean_the_same_when_read_back_and_to_another_simulator(form, tmp_path):
    (tmp_path / "w.csv").write_text("day,w\n2.2,1\n5.2,4\n11.7,0.5\n")
    (tmp_path / "m.csv").write_text("i,j,m\na,b,0.5\nc,a,0.7\nb,c,1.1\n")
    model = es.parse(FORMS[form], folder=tmp_path)
    text, times = exported(model), np.arange(0.5, 22)
    run = es.simulate(model, times=times + model.start)
    ids = [re.sub(r"\W+", "_", name).strip("_") for name in model.states]
    expected = np.array([run[name] for name in model.states])
    again = es.simulate(read_sbml(text.encode(), "m.xml"), times=times)
    assert np.array([again[name] for name in ids]) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    if not model.delays:  # libRoadRunner has none.
        runner = pytest.importorskip("roadrunner").RoadRunner(text)
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-10
        runner.integrator.maximum_time_step = 0.1
        theirs = np.array(runner.simulate(times=[0, *times], selections=ids)).T[:, 1:]
        assert theirs == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (FORMS["incidence"], "new(flow) is left out: cases"),
        (FORMS["calendar"], "its time 0 is 2020-02-24"),
        (FORMS["start"], "stands for t = 1950"),
        ("param n = 2\ngroup g = 1..n\nstate x[g] = 1", "no longer follow n"),
    ],
    ids=range(4),
)
def test_forms_that_sbml_lacks_are_named(text, warning):
    assert warning in " ".join(write_sbml(es.parse(text))[1])


def test_ids_are_plain_and_distinct():
    model = es.parse("group g = a, b\nstate x[g] = 1\nstate x_a = 2\nstate β = 3\nstate `é <` = 4")
    assert read_sbml(exported(model).encode(), "m").states == ("x_a_2", "x_b", "x_a", "beta", "e")


def test_what_sbml_cannot_hold_is_named():
    assert write_sbml(es.load("sir"))[1][0].endswith("inputs, limits, which states are infected")
    cascade = "state x = 0\nstate y = 0\nat 1: x = 1\nwhen x > 0: y = 1\nat 1: y = 2"
    assert "the event on line 4" in write_sbml(es.parse(cascade))[1][0]
    assert write_sbml(es.parse(cascade.replace("at 1: y", "at 2: y")))[1] == ()


def test_refusals():
    with pytest.raises(es.ModelError, match="no discrete time"):
        write_sbml(es.load("sird-chain"))
    with pytest.raises(es.ModelError, match="the limit for SBML"):
        write_sbml(es.parse("group g = 1..999\nstate x[g] = 1\nderiv x[g] = sum(x)"))
