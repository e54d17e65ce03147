"""What is not supported, or is broken, is refused by name and never simulated."""

import random
from pathlib import Path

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
from language.random_texts import EFFORT, differences, meaning, mutated

import episteer as es
from episteer.formats.sbml.reader import read_sbml
from episteer.language.writer import write_model

BASE = (compartment(), species("S"), parameter("x"))


def raw(markup):
    math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{markup}</math>'
    return f'<rateRule variable="x">{math}</rateRule>'


def ranked(name, value, priority):
    return event(name, "time > 1", {"x": value}, f"<priority>{{{priority}}}</priority>")


CASES = {
    "not linear in 'x' is not supported, in the algebraic rule 'a'": [
        '<algebraicRule id="a">{x*x - 1}</algebraicRule>'
    ],
    "an algebraic rule with 2 unknowns": ["<algebraicRule>{x + S - 1}</algebraicRule>"],
    "is settled already": [rule("rateRule", "x", "1"), "<algebraicRule>{x - 1}</algebraicRule>"],
    "between computing 'S' and setting it, while 'c' changes": [
        rule("rateRule", "c", "1"),
        event("e", "time > 1", {"S": "1"}, "<delay>{2}</delay>"),
    ],
    "'f' is used twice": [function("f", "y, y"), function("f", "y, 2*y")],
    "names an argument twice": [function("f", "y, y, y"), rule("rateRule", "x", "f(1, 2)")],
    "both a first amount and": [species("Q", 'initialAmount="1" initialConcentration="2"')],
    "'K' is constant, but": [species("K", constant=True), reaction("r", "1", [("K", 1)])],
    "'k' is constant, but the rate rule": [
        parameter("k").replace("false", "true"),
        rule("rateRule", "k", "1"),
    ],
    "'f' uses 'q', which is not its argument": [
        function("f", "y, q*y"),
        parameter("q"),
        reaction("r", "f(S)", [("S", 1)], local=LOCAL),
    ],
    "'lt' with 1 arguments": [raw("<apply><lt/><pi/></apply>")],
    "a second <math>": ['<rateRule variable="x">{1}{2}</rateRule>'],
    "a second <kineticLaw>": [
        reaction("r", "1").replace("</reaction>", "<kineticLaw>{2}</kineticLaw></reaction>")
    ],
    "<math> cannot have 2": [raw("<pi/><cn>2</cn>")],
    "<piece> cannot have 1": [raw("<piecewise><piece><pi/></piece></piecewise>")],
    "once, and last": [
        raw("<piecewise><otherwise><pi/></otherwise><piece><pi/><true/></piece></piecewise>")
    ],
    "a random draw": [
        raw(
            '<apply><csymbol definitionURL="http://www.sbml.org/sbml/symbols/distrib/normal">n'
            "</csymbol><pi/><pi/></apply>"
        )
    ],
    "priority that matters is not supported, in the event 'b'": [
        ranked("a", "1", "1"),
        ranked("b", "2", "1"),
    ],
    "priority that matters .* event 'd'": [ranked("c", "1", "time"), ranked("d", "2", "time")],
    "uses 'k', which is not defined": [rule("rateRule", "x", "k")],
    "calls 'f', which is not defined": [rule("rateRule", "x", "f(1)")],
    "'f' calls itself": [function("f", "y, f(y)"), rule("rateRule", "x", "f(1)")],
    "'f' takes 1 values, not 2": [function("f", "y, y"), rule("rateRule", "x", "f(1, 2)")],
    "has no such target": [rule("rateRule", "y", "1")],
    "conflicts with": [rule("rateRule", "x", "1"), rule("assignmentRule", "x", "1")],
    "a cycle": [rule("assignmentRule", "x", "x + 1")],
    "'x' is used twice": [parameter("x")],
    "'r' has no kinetic law": [reaction("r", "1", [("S", 1)]).replace("{1}", "")],
    "an event resizes through a rule, is not supported, in the rate rule for 'S'": [
        rule("rateRule", "S", "1"),
        rule("assignmentRule", "c", "1 + x"),
        event("e", "time > 1", {"x": "1"}),
    ],
    "'Q', which is not a species": [reaction("r", "1", [("Q", 1)])],
    "both by a rule and by": [rule("rateRule", "S", "1"), reaction("r", "1", [("S", 1)])],
    "must be a double": [parameter("k", "1,5")],
    "'1,5' is not a number": [raw("<cn>1,5</cn>")],
    "'1e5' is not a number of type integer": [raw('<cn type="integer">1e5</cn>')],
    "'2<sep/>3' is not a number": [raw("<cn>2<sep/>3</cn>")],
    "base 10": [raw('<cn type="integer" base="16">10</cn>')],
    "loose text '2'": [raw("<apply><plus/>2<cn>2</cn></apply>")],
    "after any <degree>": [raw("<apply><root/><cn>8</cn><degree><cn>3</cn></degree></apply>")],
    "400 levels": [raw("<apply><minus/>" * 9999 + "<pi/>" + "</apply>" * 9999)],
    "150 levels": [raw("<apply><sin/><apply><plus/>" * 70 + ("<pi/>" * 23 + "</apply>" * 2) * 70)],
    "5,000 terms in a row": [raw("<apply><plus/>" + "<pi/>" * 9999 + "</apply>")],
    "500,000 operations": [
        function("f", "y, y + y"),
        rule("rateRule", "x", "f(" * 50 + "x" + ")" * 50),
    ],
}


@pytest.mark.parametrize("message", CASES)
def test_elements(message):
    with pytest.raises(es.ModelError, match=rf"m\.xml:\d+:\d+: .*{message}"):
        read(*BASE, *CASES[message])


def test_a_fast_reaction():
    with pytest.raises(
        es.ModelError, match="a fast reaction is not supported, in the reaction 'r'"
    ):
        read(*BASE, reaction("r", "1", [("S", 1)], more='fast="true"'), level=(3, 1))


@pytest.mark.parametrize(
    ("package", "required", "part"),
    [("qual", "true", "qualitativeSpecies"), ("fbc", "false", "objective")],
)
def test_a_package_counts_only_if_it_is_used(package, required, part):
    text = sbml(*BASE, root=PACKAGE.format(package, required))
    assert read_sbml(text.encode(), "m.xml").states == ("S",)
    text = text.replace("</model>", f'<{package}:{part} {package}:id="s"/></model>')
    with pytest.raises(es.ModelError, match=f"'{package}' is not supported, in the {part} 's'"):
        read_sbml(text.encode(), "m.xml")


def test_two_local_parameters_of_one_name():
    with pytest.raises(es.ModelError, match=r":32:\d+: the id 'k' is used twice"):
        es.load(Path(__file__).parent / "sbml_files" / "two-locals.xml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty or cut short"),
        (sbml(*BASE)[:300], "cut short"),
        (sbml(*BASE).replace("</listOfSpecies>", ""), r"m\.xml:\d+:3: broken XML: mismatched tag"),
        ("<!DOCTYPE html><html></html>", "a web page"),
        ("<sedML/>", "not SBML"),
        (sbml(*BASE, level=(1, 2)), "level 1 is not supported"),
        (sbml(), "no species and no parameters"),
    ],
)
def test_broken_files(text, message):
    with pytest.raises(es.ModelError, match=message):
        read_sbml(text.encode(), "m.xml")


def test_entities_are_never_resolved(tmp_path):
    (tmp_path / "value.txt").write_text("12345")
    doctype = f'<!DOCTYPE sbml [<!ENTITY n SYSTEM "{(tmp_path / "value.txt").as_uri()}">]>\n<sbml'
    text = sbml(*BASE, raw("<cn>&n;</cn>")).replace("<sbml", doctype)
    with pytest.raises(es.ModelError, match="entities are never resolved"):
        read_sbml(text.encode(), "m.xml")


@pytest.mark.parametrize("seed", range(EFFORT))
@pytest.mark.slow
def test_mutants_are_refused_or_converted_faithfully(seed):
    chance, text, models = random.Random(seed), everything(), []
    extras = ("0", "-1", "NaN", "INF", "1e999", "<sep/>", "<apply/>", "<true/>", "<pi/>", "&", "S")
    for _ in range(1000):
        mutant = mutated(chance, text, r"<\w+/>|(?<=[\"> ])[\w.]+(?=[\"<]| <)|.", extras)
        try:
            models.append(read_sbml(mutant.encode(), "m.xml"))
        except es.EpisteerError as error:
            assert "m.xml" in str(error), mutant
    assert len(models) > 20
    for model in models:
        assert differences(meaning(model), meaning(es.parse(write_model(model)))) == []
