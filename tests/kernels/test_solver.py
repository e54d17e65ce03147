"""The method's order, its cost, its functions, and its sameness on every processor."""

import platform

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episteer as es
from episteer import cache
from episteer.kernels.frame import Results
from episteer.kernels.kernel import Kernel
from episteer.kernels.llvm import jit
from episteer.kernels.llvm.code import INTEGER
from episteer.kernels.loop import dense
from episteer.kernels.lowering import lower
from episteer.kernels.methods import dop853, taylor
from episteer.kernels.methods.runge_kutta import Attempt
from episteer.kernels.system import Request
from episteer.language.fragments import parse_measure
from episteer.model.functions import FUNCTIONS
from episteer.simulation.experiment import prepare
from episteer.simulation.jobs import make_job
from episteer.simulation.measure import measure

COVID = es.load("covid-masks")


def covid_batch(runs):
    generator = np.random.default_rng(0)
    return {
        "beta1": generator.uniform(0.15, 0.45, runs),
        "gamma": generator.uniform(0.1, 0.35, runs),
    }


def test_the_tableau_integrates_polynomials_up_to_order_8():
    for node, row in zip(dop853.NODES, dop853.COUPLING, strict=True):
        assert sum(row.values()) == pytest.approx(node, abs=1e-13)
    for power in range(8):
        quadrature = sum(weight * dop853.NODES[k] ** power for k, weight in dop853.WEIGHTS.items())
        assert quadrature == pytest.approx(1 / (power + 1), abs=1e-14)


def test_order_of_convergence():
    """The emitted step, at fixed sizes, on x' = x cos t, whose solution is exp(sin t)."""

    def one_step(layout):
        frame = layout.entry("step")
        attempt = Attempt(frame)
        attempt.take(frame.reals("size").get())
        attempt.write_dense_output()
        frame.code.give(frame.code.constant(0, INTEGER))

    model = es.parse("state x = 1\nderiv x = x*cos(t)")
    kernel = Kernel(lower(model, Request()), 1, one_step)
    job = make_job(prepare(model), kernel.system, None)
    memory, address = kernel.workspace()
    time, size, state, terms = (
        memory[kernel.layout.places[name]] for name in ("time", "size", "slots", "dense")
    )

    def worst_local_errors(h):
        errors = []
        for start in np.linspace(0, 2 * np.pi, 50):
            time[0], size[0], state[0] = start - h / 2, h, np.exp(np.sin(start - h / 2))
            kernel.library.entry("step")(job.address, address, 0)
            errors.append(
                [terms @ dense.basis(x) - np.exp(np.sin(time[0] + x * h)) for x in (1, 0.4)]
            )
        return np.abs(errors).max(axis=0)

    # A method of order p has local errors of order p + 1.
    orders = np.log2(worst_local_errors(0.25) / worst_local_errors(0.125)) - 1
    # The step's leading error term is tiny by design, so the next one still shows a little.
    assert 7.95 < orders[0] < 8.35
    assert 6.95 < orders[1] < 7.15


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("rate", ["x*(1 - x)", "abs(x)*(1 - x)"], ids=["series", "stages"])
def test_the_error_follows_the_tolerance(rate, rtol):
    model = es.parse(f"state x = 0.01\nderiv x = {rate}")
    run = es.simulate(model, until=12, step=0.1, rtol=rtol)
    assert np.abs(run["x"] * (1 + 99 * np.exp(-run.time)) - 1).max() < 100 * rtol


@pytest.mark.parametrize(("by_series", "share"), [(True, 0.6), (False, 1.05)])
def test_no_more_evaluations_than_scipy_takes(by_series, share, monkeypatch):
    if not by_series:
        monkeypatch.setattr(taylor, "recurrences_for", lambda _: None)

    def rates(_, y):
        S, E, I, J = y[:4]
        new, onset = S * (0.25 * I + 0.025 * J), 0.2 * E
        leaving = J / 21, 0.15 * J
        changes = -new, new - onset, 0.8 * onset - I / 14, 0.2 * onset - sum(leaving)
        return *changes, I / 14 + leaving[0], leaving[1]

    start = (0.8, 0.145, 0.05, 0.005, 0, 0)
    theirs = solve_ivp(rates, (0, 200), start, "DOP853", rtol=1e-8, atol=1e-10)
    ours = es.simulate(es.parse(COVID.text), times=[200], rtol=1e-8, atol=1e-10)
    a_step = dense.SERIES_TERMS if by_series else dop853.STAGES
    assert a_step * ours._solution.results[0, Results.STEPS] <= share * theirs.nfev
    assert [ours[name][0] for name in "SEIJRD"] == pytest.approx(theirs.y[:, -1], abs=1e-9)


def test_every_function_matches_numpy():
    generator = np.random.default_rng(2)
    edges = [0, 1, -1, 2, 0.5, 10, 1e-310, 1e308, -708.5, 709.5, -745, -800, 800, 1e7, np.pi]
    spread = generator.normal(size=3000) * 10.0 ** generator.uniform(-3, 3, 3000)
    x = np.concatenate([np.repeat(edges, len(edges)), spread])
    y = np.concatenate([np.tile(edges, len(edges)), generator.normal(size=3000) * 3])
    texts = {name: f"{name}(x)" for name, function in FUNCTIONS.items() if function.arity == 1}
    texts |= {"neg": "-x", "not": "(not x)", "pow": "x^y", "min": "min(x, y)", "max": "max(x, y)"}
    model = es.parse("param x = 0\nparam y = 0\nstate s = 0")
    measures = [parse_measure(model, f"final({text})") for text in texts.values()]
    found = measure(model, measures, until=0, values={"x": x, "y": y}).values
    for name, column in zip(texts, found.T, strict=True):
        with np.errstate(all="ignore"):
            expected = FUNCTIONS[name].apply(*(x, y)[: FUNCTIONS[name].arity])
        rtol = {"pow": 3e-14, "factorial": 1e-12}.get(name, 1e-15)
        usable = ~np.isin(x, (-1, -745, -800)) if name == "factorial" else slice(None)
        np.testing.assert_allclose(column[usable], expected[usable], rtol, 1e-300, err_msg=name)


def test_threads_and_batch_size_change_no_bit():
    values = covid_batch(1000)
    one, two = (es.simulate(COVID, values=values, threads=n, step=10)["J"] for n in (1, 2))
    few = es.simulate(COVID, values={name: x[500:503] for name, x in values.items()}, step=10)
    assert (one == two).all()
    assert (one[500:503] == few["J"]).all()


SWITCHING = COVID.text + "\nwhen J > 0.009: u = 0.9\nwhen J < 0.005: u = 0.1*exp(-t/50)"


@pytest.mark.parametrize(
    "text", [COVID.text, SWITCHING, es.load("sird-chain").text], ids=["series", "switching", "map"]
)
def test_every_width_gives_the_same_bits(text, monkeypatch):
    name = "beta1" if "beta1" in text else "die"
    results = []
    for width in (1, 2, 4, 8, 16):
        monkeypatch.setenv("EPISTEER_LANES", str(width))
        batch = es.simulate(es.parse(text), values={name: np.linspace(0.15, 0.45, 21)})
        results.append(batch["D"])
    assert all((result == results[0]).all() for result in results)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 processor")
@pytest.mark.parametrize("processor", [("haswell", "+avx,+avx2,+fma"), ("x86-64", "")])
def test_code_for_older_processors(processor, monkeypatch):
    if processor[1] and "+avx2" not in jit.host().features:
        pytest.skip("needs AVX2")
    expected = es.simulate(es.parse(SWITCHING), values=covid_batch(9))["J"]
    monkeypatch.setattr(jit, "host", lambda: jit.Processor(*processor))
    assert jit.batch_width() == (8 if processor[1] else 4)
    found = es.simulate(es.parse(SWITCHING), values=covid_batch(9))["J"]
    assert found == pytest.approx(expected, abs=1e-9)


def test_the_code_does_not_grow_with_a_group():
    def code_size(regions):
        model = es.parse(f"""
        group r = 1..{regions}
        param M[a in r, b in r] = 1/(1 + abs(a - b))
        state I[r] = 1
        flow [a in r]: -> I[a] = sum(b in r, M[a, b]*I[b])
        """)
        return str(Kernel(lower(model, Request()), 1).layout.module).count("\n")

    assert code_size(50) == code_size(1000)


def test_a_new_value_never_recompiles(monkeypatch):
    for _ in range(3):
        es.simulate(COVID)
    monkeypatch.setenv("EPISTEER_CACHE", "")
    monkeypatch.setattr(jit, "_translate", None)
    one = es.simulate(COVID, values={"beta1": 0.3}, inputs={"u": {4: 1}}, until=50, rtol=1e-5)
    other = es.simulate(es.parse(COVID.text.replace("0.025", "0.026")))
    assert one["D"][-1] > 0 and other["D"][-1] > 0


@pytest.mark.parametrize("trouble", ["none", "damaged", "empty", "not a folder"])
def test_the_disk_cache(trouble, tmp_path, monkeypatch):
    home = tmp_path / "cache"
    monkeypatch.setenv("EPISTEER_CACHE", str(home))
    translated = []
    translate = jit._translate
    monkeypatch.setattr(jit, "_translate", lambda *args: translated.append(1) or translate(*args))

    def run_afresh():
        jit._libraries.clear()
        model = es.parse("time discrete day\nstate x = 1\nnext x = 2*x")
        assert es.simulate(model, times=[10])["x"][0] == 1024

    if trouble == "not a folder":
        home.write_text("")
    run_afresh()
    if trouble in ("damaged", "empty"):
        for entry in cache.folder().iterdir():
            entry.write_bytes(entry.read_bytes()[:-200] if trouble == "damaged" else b"")
    run_afresh()
    assert len(translated) == (1 if trouble == "none" else 2)


def test_a_tiny_difference_of_large_flows_does_not_stall_the_run():
    model = es.parse("""
    group g = 0..39
    state z = 0.3
    state B[g] = 0
    deriv z = -z/10
    flow [a in 1..39]: B[a] -> B[a - 1] = 0.3*(z - B[a])
    """)
    run = es.simulate(model, times=[2])
    assert run["B[39]"][0] == pytest.approx(0.225 * (np.exp(-0.2) - np.exp(0.6)), rel=1e-8)


def test_corners_cost_no_accuracy():
    """It falls in a straight line down to 1, and decays from there."""
    first, times = np.random.default_rng(5).uniform(1.1, 6, (400, 1)), np.linspace(0, 8, 33)
    model = es.parse("state x = 2\nderiv x = -min(x, 1)")
    found = es.simulate(model, times=times, values={"x": first[:, 0]})["x"]
    exact = np.where(times < first - 1, first - times, np.exp(first - 1 - times))
    assert np.abs(found - exact).max() < 1e-7
