"""What is not supported, or is broken, is refused by name and never simulated."""

import random

import pytest
from formats.sbml_texts import (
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
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'


def raw(markup):
    math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{markup}</math>'
    return f'<rateRule variable="x">{math}</rateRule>'


def ranked(name, value, priority):
    return event(name, "time > 1", {"x": value}, f"<priority>{{{priority}}}</priority>")


CASES = {
    "a delay is not supported, in the event 'e'": [
        event("e", "time > 1", {"x": "1"}, "<delay>{2}</delay>")
    ],
    "a delay is not supported, in the rate rule for 'x'": [rule("rateRule", "x", "delay(x, 1)")],
    "an algebraic rule is not supported, in the algebraic rule 'a'": [
        '<algebraicRule id="a">{x - 1}</algebraicRule>'
    ],
    "priority that matters is not supported, in the event 'a'": [
        ranked("a", "1", "1"),
        ranked("b", "2", "1"),
    ],
    "priority that matters .* event 'c'": [ranked("c", "1", "1"), ranked("d", "2", "time")],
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


def test_packages():
    with pytest.raises(es.ModelError, match="package 'comp' is not supported, in the model 'm'"):
        read(*BASE, root=PACKAGE.format("comp", "true"))
    assert read(*BASE, root=PACKAGE.format("layout", "false")).states == ("S",)
    part = '<comp:listOfSubmodels><comp:submodel comp:id="s"/></comp:listOfSubmodels></model>'
    text = sbml(*BASE, root=PACKAGE.format("comp", "false")).replace("</model>", part)
    with pytest.raises(es.ModelError, match="'comp' is not supported, in the submodel 's'"):
        read_sbml(text.encode(), "m.xml")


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
