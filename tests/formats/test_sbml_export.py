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
    assert_same_when_read_back(undescribed(es.load(name)))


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
