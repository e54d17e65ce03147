"""Long tables, against the same model with the whole matrix."""

import pickle

import numpy as np
import pytest
from scipy import special

import episteer as es
from episteer.analysis.r0.reproduction import r0
from episteer.formats.latex import write_latex
from episteer.language.writer import write_model
from episteer.model.scalars import Expansion, Floats
from episteer.model.values import starting_values
from episteer.views.diagram.graph import definitions, flow_graph

N = 110
LONG = 'table("links.csv", "from", "to", "weight")'
HEAD = f"""
group r = 1..{N}
group age = young, old
param C[r, r] = TABLE
state S[r] = 100
state I[a in r] = if(a < 9, a, 0)
flow [a in r]: I[a] -> = 0.2*I[a]
"""
USES = {
    "rows": "let force[a in r] = 0.002*sum(b in r, C[a, b]*I[b])\n"
    "flow [a in r]: S[a] -> I[a] = force[a]*S[a]",
    "columns": "param out[a in r] = 1 + sum(b in r, C[b, a])\n"
    "flow [a in r]: S[a] -> I[a] = sum(b in r, S[a]*C[b, a]*I[b]/out[b])/200",
    "movement": "flow move[a in r, b in r]: I[a] -> I[b] = 0.1*C[a, b]*I[a]\n"
    "output y = sum(total(move)) + sum(b in r, move[3, b]) + sum(new(move, 2))",
    "diffusion": "state x[a in r] = a\nderiv x[a in r] = sum(b in r, C[b, a]*x[b] - C[a, b]*x[a])"
    "/9\noutput y = x[7]",
    "derived": "let M[b in r, a in r, g in age] = C[a, b]*I[b]*(1 + position(g))\n"
    "flow [a in 3..50]: S[a] -> I[a] = sum(g in age, b in 2..99, M[b, a, g])/50",
    "events": "flow [a in r]: -> I[a] = sum(b in r, C[a, b]*I[b])/20\n"
    "at 2: C[a in r, b in r] = C[a, b]/2\nwhen sum(b in r, C[1, b]*I[b]) > 9: S[1] = 0\n"
    "output y = C[1, 2] + C[50, 51] + sum(C)",
    "stays": "stay I = 4 in 2 stages\nflow [a in r]: I[a] -> S[a] = leaving(I[a])\n"
    "flow [a in r, b in r]: I[a] -> I[b] = 0.1*C[a, b]*I[a]",
    "delays": "flow [a in r]: -> I[a] = delay(sum(b in r, C[a, b]*I[b]), 2)/30",
    "discrete": "time discrete\nflow [a in r, b in r]: S[a] -> I[b] = C[a, b]*S[a]/500",
}


@pytest.fixture
def matrix(tmp_path):
    random = np.random.default_rng(1)
    present = random.random((N, N)) < 0.02
    present[0, 1:7], present[40] = True, False
    matrix = present * random.uniform(0.1, 1, (N, N)).round(3)
    rows = [f"{i + 1},{j + 1},{matrix[i, j]}\n" for i, j in random.permutation(np.argwhere(matrix))]
    (tmp_path / "links.csv").write_text("from,to,weight\n" + "".join(rows))
    return matrix


def both(use, matrix, folder):
    texts = (HEAD.replace("TABLE", table) + use for table in (LONG, str(matrix.tolist())))
    return [es.parse(text, folder=folder) for text in texts]


@pytest.mark.parametrize("use", USES)
def test_absent_pairs_are_left_out(use, matrix, tmp_path):
    model, whole = both(USES[use], matrix, tmp_path)
    assert model.by_name["C"].shape == (np.count_nonzero(matrix),)
    again = pickle.loads(pickle.dumps(es.parse(write_model(model))))
    assert write_model(again) == write_model(model)
    run, expected = (es.simulate(each, until=5, values={"C[1, 2]": 2}) for each in (again, whole))
    for name in ("S", "I", *model.outputs):
        assert run[name] == pytest.approx(expected[name], rel=1e-6, abs=1e-7)
    assert (flow_graph(model), definitions(model)) == (flow_graph(whole), definitions(whole))
    assert (
        write_latex(model).partition("longtable}{")[0]
        == write_latex(whole).partition("longtable}{")[0]
    )


def test_the_scalar_reading_r0_and_batches(matrix, tmp_path):
    model, _ = both(USES["rows"], matrix, tmp_path)
    start = starting_values(model).arrays
    expected = 0.002 * matrix @ start["I"][:, 0]
    assert Expansion(model, Floats(), lambda _: None, 0.0).variable("force") == pytest.approx(
        expected
    )
    radius = max(abs(np.linalg.eigvals(matrix)))
    assert r0(model, {"I": 1e-9}) == pytest.approx(radius)
    run = es.simulate(model, until=3, values={"S[1]": [100, 50]})
    assert run["force"] == pytest.approx(0.002 * run["I"] @ matrix.T)
    assert run["I"][0] == pytest.approx(es.simulate(model, until=3)["I"], rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_with_chance_individuals_move_along_pairs(method, matrix, tmp_path):
    model, _ = both("flow [a in r, b in r]: S[a] -> S[b] = 0.01*C[a, b]*S[a]", matrix, tmp_path)
    runs = es.simulate(model, until=2, method=method, runs=200, seed=1)
    assert (runs["S"].sum(axis=-1) == 100 * N).all()
    assert runs.mean("S") == pytest.approx(es.simulate(model, until=2)["S"], abs=1.5)


def test_a_use_of_absent_pairs_makes_the_table_whole(matrix, tmp_path):
    model, _ = both("output y = sum(a in r, b in r, exp(C[a, b]))", matrix, tmp_path)
    assert es.simulate(model, until=1)["y"][0] == pytest.approx(np.exp(matrix).sum())


def test_a_ring_of_ten_thousand(tmp_path):
    n = 10_000
    rows = "".join(f"r{a},r{(a + step) % n},1\n" for a in range(n) for step in (-1, 1))
    (tmp_path / "links.csv").write_text("from,to,weight\n" + rows)
    text = f"""
        group r = table("links.csv", "from")
        param C[r, r] = {LONG}
        state x[r] = 0
        flow [a in r, b in r]: x[a] -> x[b] = C[a, b]*x[a]
        """
    model = es.parse(text, folder=tmp_path)
    assert sum(variable.size for variable in model.variables) == 5 * n
    last = es.simulate(model, until=3, values={"x[r0]": 1})["x"][-1]
    assert last[[0, 2, -2]] == pytest.approx(special.ive([0, 2, 2], 6))
    with pytest.raises(es.ModelError, match="absent pairs") as caught:
        es.parse(text + "let y[a in r] = sum(b in r, exp(C[a, b]))", folder=tmp_path)
    assert caught.value.span.line == 6


def test_a_small_table_is_a_plain_matrix():
    model = es.parse("group g = a, b\nparam C[g, g] = table([b, a], [a, a], [3, 4])")
    assert starting_values(model).arrays["C"][..., 0].tolist() == [[4, 0], [3, 0]]
    for table in ("[a, a], [b, b], [1, 2]", "[a], [c], [1]", "[a], [b], 1", '"f", "a", "b"'):
        with pytest.raises(es.ModelError):
            es.parse(f"group g = a, b\nparam C[g, g] = table({table})")
