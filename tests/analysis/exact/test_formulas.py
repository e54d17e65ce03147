"""Each formula is read back by the model language, and must give the number that it stands for."""

import numpy as np
import pytest
import sympy
from analysis.one_line import VECTORS, VITAL, analysed

import episteer as es
from episteer.analysis.exact.elimination import solve_all
from episteer.analysis.exact.process import Failure, Job, Worker
from episteer.views.documents.mathml import mathml


def formulas(text, **options):
    found = analysed(text, symbolic=True, budget=240, **options)
    assert found.warnings == ()
    every = [formula for part in found.formulas.values() for formula in part]
    assert not any("\\" in mathml(formula.latex) for formula in every)
    return found, {formula.name: formula.text for formula in every}


def value(model, text, values=None, **symbols):
    extended = es.parse(model.text + "".join(f"\nparam {n} = {x}" for n, x in symbols.items()))
    return es.simulate(extended, times=[0], values=values)[text][0]


@pytest.mark.slow
def test_covid_masks_in_symbols():
    found, texts = formulas("covid-masks", transfer="J(0):J")
    values = {"beta2": 0.07, "sigma1": 0.5, "u": 0.3, "q": 0.02}
    other = analysed("covid-masks", values=values, transfer="J(0):J")
    assert value(found.model, texts["R0"], values) == pytest.approx(other.r0)
    ratio = np.polyval(other.transfer.numerator, 2) / np.polyval(other.transfer.denominator, 2)
    assert value(found.model, texts["G(s)"], values, s=2) == pytest.approx(ratio)
    assert texts["G(s)"].startswith("(s^2 + s*")
    determinant = np.linalg.det(2 * np.eye(6) - other.linear.A)
    assert value(found.model, texts["det(s*I - A)"], values, s=2) == pytest.approx(determinant)


def test_the_endemic_state_in_symbols():
    found, texts = formulas(VITAL)
    assert texts["R0"] == "beta/(gamma + mu)"
    assert found.formulas["equilibria"][1].text.startswith("(N*(gamma + mu)/beta, ")


def test_a_total_that_no_param_names_gets_a_symbol():
    found, texts = formulas(VECTORS)
    assert texts["N"] == "Ih + Sh"
    assert value(found.model, texts["R0"], N=1000) == pytest.approx(10**0.5)


def test_without_time_for_formulas_the_numbers_stand():
    found = analysed("sir", symbolic=True, budget=0.01)
    assert (found.r0, found.formulas) == (pytest.approx(3), {})
    assert "time budget of 0.01 s" in found.warnings[0]


def test_work_that_cannot_finish_is_stopped():
    x = sympy.symbols("x:9")
    hard = [sum(a**3 * x[(i + k) % 9] for i, a in enumerate(x)) - k - 1 for k in range(9)]
    with Worker({"hard": Job("elimination:solve_all", (hard, x))}, 1.0) as worker:
        assert worker.answers() == {"hard": Failure("the time budget of 1 s ran out")}


def test_elimination_keeps_families_and_drops_poles():
    x, y = sympy.symbols("x y")
    assert solve_all([x * (y - 1), x * (x - 2)], [x, y]) == [{x: 0}, {x: 2, y: 1}]
    assert solve_all([x * (x - 1) / (x + y), y], [x, y]) == [{x: 1, y: 0}]
