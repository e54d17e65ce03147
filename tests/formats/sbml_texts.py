"""Small SBML files, written briefly: a formula stands in braces, as in `{k*S}`."""

import re

import libsbml

from episteer.formats.sbml.reader import read_sbml

PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'
_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def mathml(formula):
    xml = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return " ".join(xml.partition("?>")[2].split())


def sbml(*elements, level=(3, 2), root="", model=""):
    lists = {name: [] for name in _LISTS.values()}
    for element in elements:
        lists[_LISTS[re.match(r"<(\w+)", element)[1]]].append(element)
    body = "\n".join(
        "\n".join([f"<listOf{name}>", *members, f"</listOf{name}>"])
        for name, members in lists.items()
        if members
    )
    space = "http://www.sbml.org/sbml/level{}/version{}".format(*level) + "/core" * (level[0] == 3)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="{space}" level="{level[0]}" version="{level[1]}" {root}>\n'
        f'<model id="m" {model}>\n{re.sub("{(.*?)}", lambda m: mathml(m[1]), body)}\n'
        "</model>\n</sbml>\n"
    )


def read(*elements, **options):
    return read_sbml(sbml(*elements, **options).encode(), "m.xml")


def flag(value):
    return str(bool(value)).lower()


def compartment(size=1, name="c"):
    return f'<compartment id="{name}" size="{size}" constant="false"/>'


def parameter(name, value=0):
    return f'<parameter id="{name}" value="{value}" constant="false"/>'


def species(name, start='initialAmount="0"', amount=False, boundary=False, constant=False):
    return (
        f'<species id="{name}" compartment="c" {start} hasOnlySubstanceUnits="{flag(amount)}" '
        f'boundaryCondition="{flag(boundary)}" constant="{flag(constant)}"/>'
    )


def reaction(name, law, uses=(), makes=(), local="", more=""):
    def side(tag, references):
        inside = "".join(
            f'<speciesReference species="{species}" stoichiometry="{count}" constant="false"'
            + "".join(f' id="{identifier}"' for identifier in named)
            + "/>"
            for species, count, *named in references
        )
        return f"<listOf{tag}>{inside}</listOf{tag}>" if inside else ""

    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    return (
        f'<reaction id="{name}" reversible="false" {more}>{side("Reactants", uses)}'
        f"{side('Products', makes)}<kineticLaw>{{{law}}}{local}</kineticLaw></reaction>"
    )


def rule(kind, target, formula):
    attribute = "symbol" if kind == "initialAssignment" else "variable"
    return f'<{kind} {attribute}="{target}">{{{formula}}}</{kind}>'


def function(name, definition):
    return f'<functionDefinition id="{name}">{{lambda({definition})}}</functionDefinition>'


def event(name, trigger, sets, more="", at_start=False, early=True, persistent=True):
    changes = "".join(rule("eventAssignment", *change) for change in sets.items())
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{flag(early)}">'
        f'<trigger initialValue="{flag(not at_start)}" persistent="{flag(persistent)}">'
        f"{{{trigger}}}</trigger>{more}"
        f"<listOfEventAssignments>{changes}</listOfEventAssignments></event>"
    )


def everything():
    """One model with each kind of element."""
    return sbml(
        function("mass", "k, x, k*x"),
        compartment(2),
        species("S", 'initialConcentration="5"'),
        species("I", 'initialAmount="1"', amount=True),
        species("B", 'initialAmount="3"', boundary=True),
        parameter("k", 0.5),
        parameter("y"),
        parameter("z", 1),
        rule("initialAssignment", "z", "k + S"),
        rule("assignmentRule", "y", "piecewise(1, time < 2, log(2, S + 1)) + rateOf(I)"),
        rule("rateRule", "z", "root(3, y) - 1.5e-1*z"),
        reaction("r", "mass(k, S)*c*q", [("S", 1)], [("I", 2, "n")], LOCAL),
        event("e", "I > 2", {"k": "k/2", "c": "3"}, "<delay>{0}</delay><priority>{1}</priority>"),
        model='name="Größe"',
    )


LOCAL = '<localParameter id="q" value="0.25"/>'
