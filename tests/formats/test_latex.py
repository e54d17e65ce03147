import re

import pytest
from language.random_texts import EFFORT, random_text

import episteer as es
from episteer.formats.latex import equations, name_to_latex, write_latex


def test_flows_become_equations():
    assert equations(es.load("sir"))[:3] == [
        r"\frac{dS}{dt} = -\mathrm{force} \, S",
        r"\frac{dI}{dt} = \mathrm{force} \, S - \gamma \, I",
        r"\frac{dR}{dt} = \gamma \, I",
    ]


def test_a_step_adds_the_flows_to_the_state():
    model = es.parse("time discrete\nstate A = 1\nstate B = 0\nflow 2 A -> B = A - B")
    assert equations(model) == [r"A(t + 1) = A - 2 \cdot (A - B)", "B(t + 1) = B + (A - B)"]


def test_the_ends_of_a_group_get_equations_of_their_own():
    model = es.parse("group g = 1..9\nstate x[g] = 1\nflow [a in 1..8]: x[a] -> x[a + 1] = x[a]")
    first, middle, last = equations(model)
    assert (first, last) == (r"\frac{dx_{1}}{dt} = -x_{1}", r"\frac{dx_{9}}{dt} = x_{8}")
    assert middle == r"\frac{dx_{a}}{dt} = -x_{a} + x_{a - 1}, \quad a = 2, \dots, 8"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(-x)^2 - -x", "(-x)^{2} - (-x)"),
        ("(x/2)^x^2", r"\left(\frac{x}{2}\right)^{x^{2}}"),
        ("x*2*(x + 1e-7)", r"x \cdot 2 \, (x + 10^{-7})"),
        ("sum(a in 1..3, a)*x", r"\left(\sum_{a = 1, \dots, 3} a\right) \, x"),
        ("x*sum(a in 1..3, a)*x", r"\left(x \, \sum_{a = 1, \dots, 3} a\right) \, x"),
    ],
)
def test_brackets_keep_the_meaning(text, expected):
    assert equations(es.parse(f"state x = 1\nderiv x = {text}")) == [
        rf"\frac{{dx}}{{dt}} = {expected}"
    ]


def test_names():
    names = ("beta1", "λ", "I[65+]", "rate_of_x")
    assert [name_to_latex(name) for name in names] == [
        r"\beta_{1}",
        r"\lambda",
        r"I_{\text{65+}}",
        r"\text{rate\_of\_x}",
    ]


def test_users_text_stays_text():
    text = write_latex(es.parse('title \\input{x} 5%\nstate `\\end$` = 1 "a & b\\\\"'))
    assert r"\section*{\textbackslash{}input\{x\} 5\%}" in text
    assert r"\text{\textbackslash{}end\$}" in text
    assert r"a \& b\textbackslash{}\textbackslash{}" in text


def test_letters_that_pdflatex_lacks(tmp_path):
    assert es.save(es.parse('state β = 1 "Größe ≥ 5 €"'), tmp_path / "a.tex") == ()
    assert r"Größe \ensuremath{\ge} 5" in (tmp_path / "a.tex").read_text("utf-8")
    assert "'人'" in es.save(es.parse("state 人 = 1"), tmp_path / "a.tex")[0]


@pytest.mark.parametrize("seed", range(8 * EFFORT))
def test_random_models_are_balanced(seed):
    for line in equations(es.parse(random_text(seed))):
        for opening, closing in (("{", "}"), (r"\left", r"\right"), (r"\begin", r"\end")):
            assert line.count(opening) == line.count(closing)
        assert not re.search(r"[`#]|\*", line)
