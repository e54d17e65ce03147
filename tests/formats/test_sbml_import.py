"""SBML as it is read, and again as .epi text, against closed forms."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from formats.sbml_texts import (
    LOCAL,
    PACKAGE,
    compartment,
    event,
    everything,
    function,
    parameter,
    reaction,
    read,
    rule,
    sbml,
    species,
)
from language.random_texts import differences, meaning

import episteer as es
from episteer.formats.sbml.reader import read_sbml
from episteer.language.writer import write_model

T = np.arange(5.0)


def as_text(model):
    again = es.parse(write_model(model))
    assert differences(meaning(model), meaning(again)) == []
    return again


def check(model, **expected):
    as_text(model)
    run = es.simulate(model, times=T)
    for name, values in expected.items():
        assert run[name] == pytest.approx(values + 0 * T, abs=1e-7), name


def test_concentrations_amounts_and_species_that_reactions_leave_alone():
    model = read(
        compartment(2),
        species("S", 'initialConcentration="5"'),
        species("P", 'initialConcentration="1"', amount=True),
        species("B", 'initialAmount="3"', boundary=True),
        species("K", 'initialAmount="8"', boundary=True, constant=True),
        parameter("q", 100),
        reaction("r", "q*S", [("S", 2), ("B", 1), ("K", 1)], [("P", 3)], LOCAL),
    )
    left = np.exp(-T / 4)
    check(model, S=5 * left, S_amount=10 * left, P=2 + 15 * (1 - left), B=1.5, K=4, r_q=0.25)


def test_a_growing_compartment_dilutes():
    model = read(
        compartment(1),
        species("S", 'initialConcentration="6"'),
        species("B", 'initialConcentration="2"', boundary=True),
        parameter("slope"),
        rule("rateRule", "c", "1"),
        rule("assignmentRule", "slope", "rateOf(S)"),
        reaction("r", "1", makes=[("S", 1)]),
    )
    check(model, S=(6 + T) / (1 + T), B=2 / (1 + T), slope=-5 / (1 + T) ** 2)


def test_conversion_factors_and_changing_stoichiometry():
    model = read(
        compartment(),
        species("A"),
        species("B").replace("/>", ' conversionFactor="own"/>'),
        parameter("all", 2),
        parameter("own", 10),
        rule("assignmentRule", "n", "time"),
        reaction("r", "1", makes=[("A", 1, "n"), ("B", 3)]),
        model='conversionFactor="all"',
    )
    check(model, A=T**2, B=30 * T)


def test_an_initial_assignment_holds_the_value_at_the_start():
    model = read(
        function("twice", "x, 2*x"),
        *(parameter(name, 1) for name in ("x", "k", "first", "rate")),
        rule("rateRule", "x", "k"),
        rule("initialAssignment", "first", "twice(x) + time"),
        rule("initialAssignment", "rate", "k"),
        event("e", "time >= 2", {"k": "0"}),
    )
    check(model, x=1 + np.minimum(T, 2), first=2, rate=1)


def test_events():
    no_delay = "<delay>{0}</delay>"
    model = read(
        *(parameter(name, 1) for name in ("a", "b", "early", "late", "begun", "never", "x")),
        parameter("lag", 0),
        event("swap", "time >= 1", {"a": "b + 1", "b": "a"}, no_delay),
        event("early_", "time >= 1", {"early": "10*a"}, "<delay>{lag}</delay>"),
        event("late_", "time >= 1", {"late": "10*a"}, early=False),
        event("begun_", "time >= 0", {"begun": "5"}, at_start=True),
        event("never_", "time >= 0", {"never": "5"}),
        rule("rateRule", "x", "delay(a, lag)"),
    )
    after = T >= 1
    check(model, a=1 + after, early=1 + 9 * after, late=1 + 19 * after, begun=5, never=1)
    with pytest.raises(es.UsageError, match="cannot be set"):
        es.simulate(model, values={"lag": 1})


def test_constant_priorities_give_the_order():
    model = read(
        parameter("x", 1),
        event("add", "time >= 1", {"x": "x + 1"}, "<priority>{1}</priority>", early=False),
        event("scale", "time >= 1", {"x": "10*x"}, "<priority>{2}</priority>", early=False),
    )
    check(model, x=np.where(T >= 1, 11, 1))


def test_computed_priorities_are_compared_when_the_events_are_due():
    model = read(
        parameter("x"),
        event("a", "time >= 2", {"x": "1"}, "<priority>{time}</priority>"),
        event("b", "time >= 2", {"x": "5"}, "<priority>{1.5}</priority>"),
    )
    check(model, x=5 * (T >= 2))


def test_events_that_wait():
    wait, pulse = "<delay>{1.5}</delay>", "time >= 1 && time < 2"
    model = read(
        *map(parameter, ("early", "late", "dropped", "count")),
        event("a", pulse, {"early": "time"}, wait),
        event("b", pulse, {"late": "time"}, wait, early=False),
        event("c", pulse, {"dropped": "1"}, wait, persistent=False),
        event("d", "sin(2*pi*time) < -0.5", {"count": "count + 1"}, wait, early=False),
    )
    check(model, early=1 * (T > 2.5), late=2.5 * (T > 2.5), dropped=0, count=np.maximum(T - 2, 0))


def test_before_the_start_a_delay_reads_rules_and_initial_assignments():
    model = read(
        *(parameter(name, 1) for name in ("x", "wave", "ramp", "a", "b", "c", "d", "first")),
        rule("rateRule", "x", "-delay(x, 4)"),
        rule("assignmentRule", "wave", "x + sin(time)"),
        rule("initialAssignment", "ramp", "2*time"),
        rule("assignmentRule", "a", "delay(wave, 1.5)"),
        rule("assignmentRule", "b", "delay(ramp, 1.5)"),
        rule("assignmentRule", "c", "delay(rateOf(x), 1.5)"),
        rule("assignmentRule", "d", "delay(a, 1)"),
        rule("initialAssignment", "first", "delay(wave, 2)"),
    )

    def wave(time):
        return 1 - np.maximum(time, 0) + np.sin(time)

    expected = {"a": wave(T - 1.5), "b": np.minimum(2 * T - 3, 0), "c": -1 * (T > 1.5)}
    expected |= {"d": wave(T - 2.5), "first": wave(0 * T - 2), "x": 1 - T}
    for form in (model, es.parse(write_model(model))):
        run = es.simulate(form, times=T)
        for name, values in expected.items():
            assert run[name] == pytest.approx(values, abs=1e-7), name


def test_algebraic_rules_are_solved_in_turn():
    model = read(
        *map(parameter, "xyz"),
        rule("rateRule", "x", "1"),
        "<algebraicRule>{y - z/(1 + x)}</algebraicRule>",
        "<algebraicRule>{10 - (x + 2)*y - y}</algebraicRule>",
    )
    check(model, y=10 / (T + 3), z=10 * (1 + T) / (T + 3))


@pytest.mark.parametrize(("name", "state"), [("layout", "X"), ("unused-comp", "x")])
def test_a_package_that_is_only_declared_changes_nothing(name, state):
    check(es.load(Path(__file__).parent / "sbml_files" / f"{name}.xml"), **{state: np.exp(-T)})


def test_flawed_drawings_and_remarks_change_nothing_and_keep_the_lines():
    drawing = "<layout:listOfLayouts>\n<layout:oops a='>'/>\n</layout:listOfLayouts><notes/>"
    remark = "<annotation><annotation>é</annotation><!-- </annotation> --></annotation>"
    text = sbml(parameter("x"), rule("rateRule", "x", "1"), root=PACKAGE.format("layout", "true"))
    text = text.replace("<listOfRules>", f"{drawing}{remark}<listOfRules>")
    model = read_sbml(text.encode(), "m.xml")
    check(model, x=T)
    assert model.equations[0].span.line == text[: text.index("<rateRule")].count("\n") + 1


def test_resizing_by_an_event_keeps_amounts():
    model = read(
        compartment(2),
        species("S", 'initialConcentration="6"'),
        species("R", 'initialConcentration="6"'),
        rule("rateRule", "R", "0"),
        event("e", "time >= 2", {"c": "4"}),
    )
    check(model, S=np.where(T >= 2, 3, 6), R=np.where(T >= 2, 3, 6))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("root(3, -8) + sqrt(9)", 1),
        ("quotient(-7, 2) + 10*rem(-7, 2)", -13),
        ("xor(true, true, true) + implies(true, false) + and() + or()", 2),
        ("piecewise(1, false, 2, 1 < 2 < 3, 3)", 2),
        ("piecewise(1, false)", math.nan),
        ("sec(1) + coth(1) + arccsc(2)", 1 / math.cos(1) + 1 / math.tanh(1) + math.pi / 6),
        ("factorial(4) + ceil(0.2) + max(1, 2, 3) + min(4)", 32),
        ("plus() + times() + 2^-1", 1.5),
        ("avogadro", 6.02214179e23),
        ("1.1e-5", 1.1e-5),
    ],
)
def test_mathml(formula, expected):
    model = as_text(read(parameter("y"), rule("assignmentRule", "y", formula)))
    assert meaning(model)["y"] == pytest.approx(expected, rel=1e-14, nan_ok=True)


def test_ids_that_clash_with_the_language():
    ids = ["t", "not", "and", "in", "flow", "title", "pi", "inf", "sum", "after", "e3", "lambda"]
    terms = "".join(f"<ci>{name}</ci>" for name in ids) + "<pi/>"
    math_ = f'<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/>{terms}</apply></math>'
    model = read(
        *(parameter(name, 2**at) for at, name in enumerate(ids)),
        parameter("y"),
        f'<initialAssignment symbol="y">{math_}</initialAssignment>',
        event("e", "1", {"t": "0"}),
    )
    assert meaning(as_text(model))["y"] == 2 ** len(ids) - 1 + math.pi


def test_level_two():
    model = read(
        '<compartment id="c"/>',
        '<species id="S" compartment="c" initialAmount="8"/>',
        '<reaction id="r"><listOfReactants><speciesReference species="S">'
        "<stoichiometryMath>{2*time}</stoichiometryMath></speciesReference></listOfReactants>"
        '<kineticLaw>{k*S}<listOfParameters><parameter id="k" value="0.1"/></listOfParameters>'
        "</kineticLaw></reaction>",
        level=(2, 4),
    )
    check(model, S=8 * np.exp(-0.1 * T**2))
    assert model.warnings == ("the compartment 'c' has no size, and is taken to have size 1",)


def test_a_fraction_as_a_level_two_stoichiometry():
    model = read(
        '<compartment id="c" size="1"/>',
        '<species id="S" compartment="c" initialAmount="0"/>',
        '<reaction id="r"><listOfProducts><speciesReference species="S"><stoichiometryMath>'
        '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn type="rational">3<sep/>10</cn></math>'
        "</stoichiometryMath></speciesReference></listOfProducts>"
        "<kineticLaw>{1}</kineticLaw></reaction>",
        level=(2, 4),
    )
    check(model, S=0.3 * T)


def test_a_reaction_that_changes_nothing_needs_no_rate():
    idle = '<reaction id="r" reversible="false"/>'
    check(read(parameter("x"), rule("rateRule", "x", "1"), idle), x=T)


def test_a_converted_file_reads_like_a_written_one():
    model = read(
        compartment(),
        species("S", 'initialAmount="99" name="susceptible"'),
        species("I", 'initialAmount="1"'),
        parameter("beta", 0.3),
        reaction("infection", "c*beta*S*I", [("S", 1), ("I", 1)], [("I", 2)]),
    )
    lines = [" ".join(line.split()) for line in write_model(model).split("\n")]
    assert {'state S = 99 "susceptible"', "flow infection: S + I -> 2 I = beta*S*I"} < set(lines)


def test_constraints_are_a_warning():
    assert "constraints" in read(parameter("x"), "<constraint>{x < 1}</constraint>").warnings[0]


@pytest.mark.parametrize("name", ["m.xml", "m.SBML", "download"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_files_as_editors_save_them(tmp_path, name, encoding):
    text = everything().replace("UTF-8", encoding if "iso" in encoding else "UTF-8")
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    model = es.load(tmp_path / name)
    assert (model.title, meaning(model)["z"]) == ("Größe", 5.5)


def test_without_the_extra(tmp_path, monkeypatch):
    (tmp_path / "m.xml").write_text(sbml(parameter("x")))
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(es.MissingExtraError, match=r"episteer\[sbml\]"):
        es.load(tmp_path / "m.xml")
