"""Submodels, from the same file and from others."""

import numpy as np
import pytest
from formats.sbml_texts import PACKAGE, parameter, rule, sbml

import episteer as es
from episteer.formats.loading import model_text

T = np.arange(4.0)
DECAY = sbml(parameter("x", 8), parameter("k", 1), rule("rateRule", "x", "-k*x"))
RATE = (
    '<parameter id="k" value="0.5" constant="false"><comp:listOfReplacedElements>'
    '<comp:replacedElement comp:submodelRef="s0" comp:idRef="k"/>'
    "</comp:listOfReplacedElements></parameter>"
)


def submodels(*models):
    parts = (f'<comp:submodel comp:id="s{k}" comp:modelRef="{m}"/>' for k, m in enumerate(models))
    return f"<comp:listOfSubmodels>{''.join(parts)}</comp:listOfSubmodels>"


def composed(definitions, *elements, uses=("part", "part")):
    text = sbml(*elements, root=PACKAGE.format("comp", "true"))
    return text.replace("</model>", f"{submodels(*uses)}</model>{definitions}")


def inner(**bodies):
    tag = "comp:modelDefinition"
    parts = "".join(f'<{tag} id="{name}">{body}</{tag}>' for name, body in bodies.items())
    return f"<comp:listOfModelDefinitions>{parts}</comp:listOfModelDefinitions>"


def outer(source):
    return (
        "<comp:listOfExternalModelDefinitions><comp:externalModelDefinition "
        f'comp:id="part" comp:source="{source}" comp:modelRef="m"/>'
        "</comp:listOfExternalModelDefinitions>"
    )


BODY = DECAY.partition('<model id="m" >')[2].partition("</model>")[0]


@pytest.fixture
def load(tmp_path):
    home = tmp_path / "my models"
    (home / "parts").mkdir(parents=True)
    for path in (tmp_path / "decay.xml", home / "parts" / "the decay.xml"):
        path.write_text(DECAY)
    (home / "link.xml").symlink_to(tmp_path / "decay.xml")
    (home / "parts" / "relay.xml").write_text(composed(outer("the%20decay.xml"), uses=["part"]))

    def load(text):
        (home / "main.xml").write_text(text)
        return es.load(home / "main.xml")

    return load


@pytest.mark.parametrize("definitions", [inner(part=BODY), outer("parts/the%20decay.xml")])
def test_a_replaced_parameter_reaches_one_submodel(load, definitions):
    run = es.simulate(load(composed(definitions, RATE)), times=T)
    assert run["s0__x"] == pytest.approx(8 * np.exp(-T / 2))
    assert run["s1__x"] == pytest.approx(8 * np.exp(-T))


def test_a_file_names_others_from_its_own_folder(load):
    assert load(composed(outer("parts/relay.xml"), uses=["part"])).states == ("s0__s0__x",)


def test_a_file_that_no_submodel_uses_is_not_looked_for(load):
    definitions = inner(own=BODY) + outer("absent.xml")
    assert load(composed(definitions, uses=["own"])).states == ("s0__x",)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        (outer("../decay.xml"), "outside the model's folder"),
        (outer("link.xml"), "outside the model's folder"),
        (outer("urn:miriam:decay"), "a URL, which is never fetched"),
        (outer("absent.xml"), "'absent.xml' is not there"),
        (outer("main.xml"), "contains itself"),
        (inner(part=submodels("part")), "contains itself"),
        (inner(part=BODY.replace('id="k"', 'id="x"')), "invalid SBML"),
        (inner(other=BODY), "has no model 'part'"),
        (inner(part=BODY.replace('id="k"', 'id="q"')), "invalid SBML.*'k'"),
        (
            inner(
                part=submodels("m0"),
                **{f"m{k}": submodels(*[f"m{k + 1}"] * 10) for k in range(9)},
                m9=BODY,
            ),
            "elements, once flattened",
        ),
    ],
    ids=range(10),
)
def test_refusals(load, definitions, message):
    with pytest.raises(es.ModelError, match=message):
        load(composed(definitions, RATE))


def test_an_upload_reads_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.xml").write_text(DECAY)
    with pytest.raises(es.ModelError, match="cannot be read for an upload"):
        model_text(composed(outer("decay.xml")).encode(), "main.xml")
    assert "s1__x" in model_text(composed(inner(part=BODY)).encode(), "main.xml")[0]
