"""Models from matrices, against the matrix exponential and matrix powers."""

import numpy as np
import pytest
from language.random_texts import differences, meaning
from scipy.linalg import expm

import episteer as es
from episteer.language.writer import write_model

NAMINGS = {
    "none": (3, {}),
    "written out": (3, {"states": ["S", "A", "t"], "inputs": ["a", "b"], "outputs": ["y", "z"]}),
    "looped": (24, {"states": ["S", *(f"I[{n}]" for n in range(23))], "outputs": ["A", "z"]}),
}


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("naming", NAMINGS)
def test_runs(naming, dt):
    n, names = NAMINGS[naming]
    chance = np.random.default_rng(n)
    A, B, C, D = (chance.normal(size=shape) / n for shape in ((n, n), (n, 2), (2, n), (2, 2)))
    start, u = chance.normal(size=n), np.array([0.5, -2])
    model = es.linear(A, B, C, D, dt, start=start, **names)
    run = es.simulate(model, times=[2], values=dict(zip(model.inputs, u, strict=True)))
    whole = np.block([[A, B], [np.zeros((2, n)), np.eye(2) * bool(dt)]])
    x = ((np.linalg.matrix_power(whole, 4) if dt else expm(2 * whole)) @ [*start, *u])[:n]
    assert [run[name][0] for name in model.states] == pytest.approx(x, abs=1e-7)
    assert [run[name][0] for name in model.outputs] == pytest.approx(C @ x + D @ u, abs=1e-7)
    assert differences(meaning(model), meaning(es.parse(write_model(model)))) == []


def test_numbers_and_vectors_stand_for_matrices():
    assert es.linear(-1).states == ("x[0]",)
    model = es.linear([[0, 1], [0, -1]], [0, 1], [1, 0], 0)
    assert (model.inputs, model.outputs) == (("u[0]",), ("y[0]",))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1, 2]]}, "A must be a square"),
        ({"A": [[1, 2], [3]]}, "A must be a number or an array"),
        ({"A": np.nan}, "must be finite"),
        ({"B": np.ones((3, 1))}, "B needs a row for each of the 2"),
        ({"C": np.ones((1, 3))}, "C needs a column"),
        ({"B": [1, 0], "C": [1, 0], "D": [1, 2]}, "D must have shape"),
        ({"dt": 0}, "dt must be a positive"),
        ({"states": ["S"]}, "must list 2 names"),
        ({"states": ["S", "S"]}, "'S' twice"),
        ({"start": [1, 2, 3]}, "start needs a number for each"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(es.UsageError, match=message):
        es.linear(**{"A": np.eye(2), **arguments})
