import json
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from analysis.one_line import VITAL, analysed, model_of
from matplotlib.figure import Figure

import episteer as es
from episteer.cli.main import run
from episteer.formats.latex import equations
from episteer.views.documents.html import as_html
from episteer.views.documents.mathml import mathml
from episteer.views.plots.analysis import available
from episteer.views.plots.style import render
from episteer.views.report.analysis import analysis_section


@pytest.fixture(scope="module")
def epidemic():
    return analysed(VITAL, at="endemic", transfer="beta:I", vary={"beta": [0.2, 0.4, 0.6]})


@pytest.fixture(scope="module")
def population():
    return analysed("us-population")


def drawn(analysis, show):
    ax = Figure().subplots()
    es.plot(analysis, ax=ax, show=show)
    return ax


@pytest.mark.slow
def test_every_picture_can_be_drawn(epidemic, population):
    stepped = analysed("sird-chain", to_continuous=True, transfer="S(0):I")
    seen = set()
    for analysis in (epidemic, population, stepped):
        names = available(analysis)
        assert render(es.plot(analysis, show=names), "svg").count(b"<path") > 20
        seen.update(names)
    assert len(seen) == 9


def test_the_bode_and_step_plots_show_the_transfer_function():
    found = analysed("state x = 0; input u = 0; deriv x = 6*u - 2*x", transfer="u:x")
    frequency, gain = drawn(found, "bode").lines[0].get_data()
    np.testing.assert_allclose(gain, 20 * np.log10(6 / np.hypot(frequency, 2)), atol=1e-9)
    time, response = drawn(found, "step").lines[0].get_data()
    np.testing.assert_allclose(response, 3 * (1 - np.exp(-2 * time)), atol=1e-9)


def test_the_age_profile_has_a_line_for_each_of_five_years(population):
    lines = {line.get_label(): line.get_ydata() for line in drawn(population, "ages").lines}
    assert list(lines) == ["year 2010", "year 2020", "year 2035", "year 2060", "year 2110"]
    assert lines["year 2020"].sum() == pytest.approx(322.346178)


def test_a_picture_that_is_not_there_is_explained(population):
    with pytest.raises(es.UsageError, match="--transfer"):
        es.plot(population, show="bode")
    with pytest.raises(es.UsageError, match="did you mean 'poles'"):
        es.plot(population, show="pole")


def test_results_are_frozen_and_survive_pickling(epidemic):
    copy = pickle.loads(pickle.dumps(epidemic))
    assert json.dumps(copy.to_dict(), allow_nan=False) == json.dumps(epidemic.to_dict())
    with pytest.raises(ValueError, match="read-only"):
        copy.linear.A[0, 0] = 1
    with pytest.raises(TypeError, match="cannot be changed"):
        copy.equilibria[0].state["S"] = 1


def test_the_section_is_typeset_with_no_script_or_address():
    section = analysis_section(analysed("sir"))
    html = as_html(section.blocks)
    assert "<mi>β</mi>" in html
    assert html.count("<figure>") == 2
    assert "<script" not in html
    assert "http" not in html
    assert section.findings[0].startswith("R0 is 3")


def test_a_small_r0_does_not_hide_an_outbreak_at_the_start():
    found = analysed(VITAL + "flow S -> R = 9*mu*S", values={"I": 1e3}, until=1)
    assert found.r0 < 1
    assert analysis_section(found).findings[0].startswith("At the start a case causes 5 more")


def test_labels_stay_text_in_equations():
    label = r"<b>&{x}_$\frac β"
    lines = equations(
        model_of(
            f"""group g = "{label}", other; state x[g] = 1
            deriv x["{label}"] = if(x[other] < 1, sqrt(2), abs(-t)); deriv x[other] = 1e-9"""
        )
    )
    tree = ElementTree.fromstring(f"<div>{''.join(map(mathml, lines))}</div>")
    assert label.replace(" ", "\u00a0") in [node.text for node in tree.iter("mtext")]
    assert len(list(tree.iter("mtr"))) == 2


def test_mathml_nests_as_the_latex_does():
    tree = ElementTree.fromstring(mathml(r"\frac{\sqrt[3]{x_{1}^{2}}}{\left(a - b\right)}"))
    assert tree.find(".//mfrac//mroot//msup/msub") is not None
    assert "".join(tree.itertext()) == "x123(a−b)"


def test_the_command_prints_the_promised_keys_and_writes_files(tmp_path, capsys):
    paths = [tmp_path / name for name in ("steps.epi", "both.svg")]
    flags = [
        "--transfer=f:p",
        "--to-discrete=1/100",
        "--budget=0",
        "--json",
        "--show=conversion,step",
    ]
    assert run(["analyze", "mass-drag", *flags, f"--out={paths[0]}", f"--plot={paths[1]}"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["linear"]["eigenvalues"] == [[0, 0], [-1, 0]]
    assert answer["equilibria"][0]["family"]
    assert (answer["r0"], answer["growth"], answer["limit"]) == (None, None, {"p": 0, "v": 0})
    assert es.load(paths[0]).dt == 0.01
    assert paths[1].stat().st_size
    assert run(["analyze", "sird-chain", "--latex"]) == 0
    assert r"\begin{bmatrix} 0.95 & 0.04" in capsys.readouterr().out
