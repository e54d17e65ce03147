"""What text means: expressions against Python's own, groups, tables, and names."""

import json
import math
import pickle
import random
import subprocess
import sys

import pytest
from language.random_texts import EFFORT, differences, meaning, random_text

import episteer as es
from episteer.language import examples
from episteer.language.syntax import automaton


def value(expression):
    return meaning(es.parse(f"state x = {expression}"))["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("1/2*4", 2),
        ("3 > 2 > 1", 1),
        ("not 1 > 2", 1),
        ("1 or 0 and 0", 1),
        ("if(0, 1/0, 2)", 2),
        ("mod(-1, 3)", 2),
        ("round(-2.5)", -2),
        ("log(8, 2)", 3),
        ("logistic(logit(0.2))", 0.2),
        ("arctan(1)", math.pi / 4),
        ("1_000 + 1. + .5 + 1E1", 1011.5),
        ("if(" + "".join(f"77 <= {n}, {n}, " for n in range(100)) + "0)", 77),
    ],
)
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(40 * EFFORT))
def test_chains_of_any_length_agree_with_python(seed):
    chance = random.Random(seed)
    signs = chance.choice([["+", "-"], ["*", "/"], ["+", "-", "*", "/", "*-", "**2*", "**-1+"]])
    terms = (f"{chance.choice(signs)}{chance.uniform(0.5, 2):.2f}" for _ in range(3 * seed % 200))
    text = "1.5" + "".join(terms)
    assert value(text) == pytest.approx(eval(text), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "name", ["e", "lambda", "gamma", "β", "in", "at", "step", "flow", "title", "sum", "pi", "S₀"]
)
def test_any_word_can_be_a_name(name):
    found = meaning(es.parse(f"state {name} = 3\nparam twice = 2*start({name})"))
    assert (found[name], found["twice"]) == (3, 6)


def test_the_order_of_statements_does_not_matter():
    lines = examples.text("sir").split("\n")
    assert not differences(meaning(es.load("sir")), meaning(es.parse("\n".join(lines[::-1]))))


def test_an_index_means_its_label_and_a_row_is_the_first_index():
    found = meaning(
        es.parse("""
        group year = 2010..2012
        group dose = 10, 25
        group age = child, adult, old
        param C[dose, age] = [[1, 2, 3], [4, 5, 6]]
        param y[a in year] = a
        param d[a in dose] = a*C[a, adult]
        param later[a in adult..old] = C[25, a - 1]
        state x[a in age] = (a >= adult) + 10*position(a)
        """)
    )
    assert [found[name] for name in ("y[2011]", "d[25]", "later[old]")] == [2011, 125, 5]
    assert [found[f"x[{age}]"] for age in ("child", "adult", "old")] == [0, 11, 21]


def test_a_long_row_of_numbers_reads_like_a_short_one():
    found = meaning(es.parse("group g = 1..10\nstate x[g] = [1, -2, 3e1, 4, 5, 6, 7, 8, 9, 0.5]"))
    assert [found[f"x[{at}]"] for at in (2, 3, 10)] == [-2, 30, 0.5]


def test_tables_are_found_beside_the_model_and_matched_by_label(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "n.csv").write_text("age,people\nadult,30\nchild,10\n")
    (tmp_path / "c.csv").write_text(",adult,child\nchild,6,8\nadult,4,2\n")
    (tmp_path / "m.epi").write_text(
        'group age = child, adult\nstate N[age] = table("data\\n.csv", "people")/10\n'
        'param C[age, age] = table("c.csv")'
    )
    found = meaning(es.load(tmp_path / "m.epi"))
    assert (found["N[child]"], found["C[child,adult]"], found["C[adult,child]"]) == (1, 6, 2)


def test_a_confined_model_reads_no_table_outside_its_folder(tmp_path):
    (tmp_path / "inside").mkdir()
    (tmp_path / "n.csv").write_text("g,n\na,1\nb,2\n")
    text = 'group g = a, b\nstate x[g] = table("../n.csv")'
    assert meaning(es.parse(text, folder=tmp_path / "inside"))["x[b]"] == 2
    with pytest.raises(es.ModelError, match="outside the model's folder"):
        es.parse(text, folder=tmp_path / "inside", confine=True)
    with pytest.raises(es.ModelError, match="no folder"):
        es.parse(text, confine=True)


def test_a_default_outside_its_range_is_a_warning():
    assert es.parse("input u = 2 in [0, 1]").warnings == ("u = 2 is outside its range [0, 1]",)


def test_a_model_survives_pickling():
    model = es.parse(random_text(0))
    assert not differences(meaning(model), meaning(pickle.loads(pickle.dumps(model))))


@pytest.mark.parametrize("name", examples.names())
def test_each_example_is_commented_and_clean(name):
    model = es.load(name)
    assert model.text.startswith("# ") and model.title and model.until and not model.warnings


def test_the_stored_parser_table_is_that_of_the_grammar():
    stored = json.loads(automaton.STORED.read_bytes())
    assert stored == automaton.build(), "run: python -m episteer.language.syntax.automaton"


def test_loading_a_model_imports_no_heavy_library():
    script = (
        "import sys, episteer; episteer.load('covid-masks');"
        "print(*{'lark', 'scipy', 'sympy', 'libsbml', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
