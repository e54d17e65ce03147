"""A model written as text reads back as the same model."""

from pathlib import Path

import pytest
from language.random_texts import EFFORT, differences, meaning, random_text

import episteer as es
from episteer.language import examples
from episteer.language.writer import with_values, write_model

FROZEN = sorted(Path(__file__).with_name("frozen").glob("*.epi"))


def remarks(model):
    named = (variable for variable in model.variables if variable.series is None)
    each = {v.name: (v.kind, v.elements, v.bounds, v.description) for v in named}
    whole = (model.title, model.dt, model.time_unit, model.until, model.clamped, model.infected)
    return each, whole, [event.sees_trigger_values for event in model.events]


def assert_round_trip(model):
    again = es.parse(write_model(model), confine=True)
    assert differences(meaning(model), meaning(again)) == []
    assert remarks(again) == remarks(model)


@pytest.mark.parametrize("source", [*examples.names(), *FROZEN], ids=lambda s: Path(s).stem)
def test_files(source):
    assert_round_trip(es.load(source))


@pytest.mark.parametrize("seed", range(25 * EFFORT))
def test_random_models(seed):
    assert_round_trip(es.parse(random_text(seed)))


def test_numbers_keep_every_digit():
    model = es.parse("state x = 0.1 + 0.2\nstate y = 0.30000000000000004e-200\nstate `𝑆` = 1")
    assert meaning(es.parse(write_model(model))) == meaning(model)


def test_only_the_needed_brackets_are_written():
    model = es.parse("state x = 1\nderiv x = ((x - (x - 1))*((-x)^(2)))/(x*(2))")
    assert "deriv x = (x - (x - 1))*(-x)^2/(x*2)\n" in write_model(model)


def test_new_values_leave_the_rest_of_the_text_alone():
    model = es.load("sir-ages")
    text = with_values(model, {"q": 0.055, "I[child]": 3})
    changed = set(text.split("\n")) - set(model.text.split("\n"))
    assert changed == {
        'param q     = 0.055 in [0.01, 0.1]       "chance of infection in a contact"',
        'state I[age]      = [3, 10, 0]          "infected"',
    }
    assert meaning(es.parse(text))["S[child]"] == 19997


def test_a_new_value_for_a_name_declared_in_pieces():
    model = es.parse("group g = a, b\nparam p = 2\nstate x[a] = 1\nstate x[b] = 3*p")
    changed = es.parse(with_values(model, {"x[a]": 5, "p": 4}))
    assert (meaning(changed)["x[a]"], meaning(changed)["x[b]"]) == (5, 12)
