"""Nothing that a model says gives a traceback: it is read and run, or refused with its place."""

import random
from contextlib import suppress
from pathlib import Path

import pytest
from language.random_texts import EFFORT, differences, meaning, mutated

import episteer as es
from episteer.formats.latex import write_latex
from episteer.language import examples
from episteer.language.fragments import parse_expression, parse_limits, parse_measure
from episteer.language.writer import write_model

FROZEN = Path(__file__).with_name("frozen")
TOKENS = r'"[^"\n]*"|\w+|->|\.\.|[<>=!]=|.'
EXTRAS = (
    *"()[],:=+-*/^<>\"'`#\n²\0\ud800",
    *("..", "->", "in", "not", "if", "t", "nan", "inf", "sum", "total", "start", "table", "age"),
    *("0", "-1", "1.5", "1e308", "1e-320", "999999999", "0/0", "0..5", "[0]", "[1, 2]", '""'),
    *("[a in age]", "[1,2,3,4,5,6,7,8,9,10]", 'table("towns.csv")', "position(a)"),
)


def survivors(texts, seed, count):
    """The mutants that are still models."""
    chance = random.Random(seed)
    for _ in range(count):
        text = mutated(chance, chance.choice(texts), TOKENS, EXTRAS)
        try:
            yield es.parse(text, folder=FROZEN, confine=True)
        except es.ModelError as error:
            assert f"model:{error.span.line}:" in str(error), text
            assert error.span.line_text == text.split("\n")[error.span.line - 1]


@pytest.mark.parametrize("seed", range(EFFORT))
@pytest.mark.slow
def test_mutants_are_refused_or_written_faithfully(seed):
    texts = [path.read_text("utf-8") for path in sorted(FROZEN.glob("*.epi"))]
    models = list(survivors([*texts, examples.text("sir-ages")], seed, 700))
    assert len(models) > 50
    for model in models:
        assert differences(meaning(model), meaning(es.parse(write_model(model)))) == [], model.text
        assert write_latex(model).endswith("\\end{document}\n")


@pytest.mark.parametrize("seed", range(EFFORT))
def test_mutants_run_or_fail_cleanly(seed):
    equation = "state x = 1\nparam k = 2\nderiv x = k/x^2 - log(x)\nwhen x > 1.1: x = x/k\nclamp x"
    finished = 0
    for model in survivors([equation], seed, 80):
        with suppress(es.EpisteerError):
            finished += len(es.simulate(model, until=2).to_dict()["time"]) == 3
    assert finished


@pytest.mark.parametrize("seed", range(EFFORT))
def test_mutant_fragments(seed):
    chance, model, read = random.Random(seed), es.load("sir-ages"), 0
    for _ in range(500):
        for parse, text in (
            (parse_expression, "sum(a in age, total(infection[a]))/N[child]"),
            (parse_limits, "[a in age]: 0 <= I[a] <= q*N[a]"),
            (parse_measure, "onset(I[adult] > 2*gamma)"),
        ):
            with suppress(es.ModelError):
                read += bool(parse(model, mutated(chance, text, TOKENS, EXTRAS)))
    assert read


@pytest.mark.parametrize("seed", range(EFFORT))
def test_random_bytes(seed, tmp_path):
    chance, path = random.Random(seed), tmp_path / "noise.epi"
    for _ in range(300):
        opening = chance.choice([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"state x = (", b"<?xml"])
        path.write_bytes(opening + chance.randbytes(chance.randrange(40)))
        with pytest.raises(es.EpisteerError):
            es.load(path)
