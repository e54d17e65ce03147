"""Seeded random models against finite differences, python-control and exact arithmetic."""

import control
import numpy as np
import pytest
import sympy
from analysis.one_line import analysed, model_of
from numpy.testing import assert_allclose

import episteer as es
from episteer.analysis.dynamics.system import system_of
from episteer.analysis.linear.linearization import linear_form
from episteer.analysis.linear.transfer import Channel
from episteer.analysis.r0.reproduction import r0
from episteer.model.scalars import Expansion, Floats

TERMS = (
    "{c}*{a}*{b}",
    "{c}*{a}/(1 + {b}^2)",
    "exp(-{c}*{a})*{u}",
    "sqrt({a} + {c})*tanh({b})",
    "log(1 + {a}*{u})",
    "max({a}, {c})*sin({b})",
    "if({a} > {c}, {b}^{u}, {a}^3)",
)


def random_model(random):
    states = [f"x{at}" for at in range(random.integers(2, 6))]

    def rate():
        a, b = random.choice(states, 2)
        names = {"a": a, "b": b, "u": random.choice(["u", "w"]), "c": random.uniform(0.1, 1)}
        return " + ".join(term.format(**names) for term in random.choice(TERMS, 2))

    discrete = random.random() < 0.5
    lines = ["time discrete"] * discrete + ["input u = 0.4; input w = 1.3", f"output y = {rate()}"]
    lines += [f"state {name} = {random.uniform(0.2, 2)}" for name in states]
    lines += [f"{'next' if discrete else 'deriv'} x0 = {rate()}", f"flow -> x1 = {rate()}"]
    lines += [f"flow {name} -> 2 x1 = {rate()}" for name in states[2:]]
    return model_of(";".join(lines))


def by_finite_differences(model, arrays, numbers):
    """[[A, B], [C, D]] from the plain evaluator, which shares nothing with CasADi."""

    def evaluate(point):
        known = dict(zip((*model.states, *model.inputs), point.tolist(), strict=True))

        def given(variable):
            if variable.elements[0] in known:
                return [known[name] for name in variable.elements]
            return arrays[variable.name].ravel().tolist() if variable.name in arrays else None

        plain = Expansion(model, Floats(), given, 0.0)
        return np.array([*plain.dynamics(), *plain.variable("y")])

    steps = 1e-6 * np.eye(len(numbers))
    return np.column_stack([(evaluate(numbers + h) - evaluate(numbers - h)) / 2e-6 for h in steps])


def assert_derivatives_agree(model):
    system = system_of(model)
    form = linear_form(system, system.start)
    expected = by_finite_differences(model, system.arrays, np.append(system.start, system.inputs))
    assert_allclose(np.block([[form.A, form.B], [form.C, form.D]]), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_jacobians_agree_with_finite_differences(seed):
    assert_derivatives_agree(random_model(np.random.default_rng(seed)))


@pytest.mark.parametrize("guard", ["x[a]", "if(x[a] > 0.5, sqrt(x[a] - 0.5), 0)"])
def test_long_sums_have_the_right_derivatives(guard):
    random = np.random.default_rng(0)
    table = (random.random((26, 26)) * (random.random((26, 26)) < 0.97)).tolist()
    assert_derivatives_agree(
        model_of(
            f"""group g = 0..25; input u = 0.3; param C[g, g] = {table}
            state x[g] = {random.random(26).tolist()}; output y = sum(b in 1..25, x[b - 1]*u - 2)
            deriv x[a in g] = {guard}*sum(b in g, C[a, b]*x[b]/(1 + x[a]) - u) + sum(b in g, u)"""
        )
    )


def transfer_of(model, route):
    system = system_of(model)
    return Channel(system, system.start, route).transfer()


@pytest.mark.parametrize("seed", range(30))
def test_transfer_functions_agree_with_python_control(seed):
    random = np.random.default_rng(seed)
    size, dt = random.integers(1, 7), [None, 0.5][seed % 2]
    a, b, c = (random.normal(size=shape) for shape in ((size, size), (size, 1), (1, size)))
    d = random.normal(size=(1, 1)) * (seed % 3 == 0)
    model, peer = es.linear(a, b, c, d, dt=dt), control.ss(a, b, c, d, dt or 0)
    found, ratio = transfer_of(model, (model.inputs[0], model.outputs[0])), control.tf(peer)
    assert_allclose(found.denominator, ratio.den[0][0], atol=1e-9)
    assert np.abs(np.polysub(found.numerator, ratio.num[0][0])).max() < 1e-9
    assert found.gain == pytest.approx(peer.dcgain())
    frequencies = np.array([0.1, 1, 3])
    points = np.exp(1j * frequencies * dt) if dt else 1j * frequencies
    assert_allclose(found.frequency_response(frequencies), peer(points), rtol=1e-8)
    time, values = found.response(3, 30)
    assert_allclose(values, control.step_response(peer, time).outputs, rtol=1e-8, atol=1e-10)
    start = np.eye(size)[0]
    time, values = transfer_of(model, (f"{model.states[0]}(0)", model.outputs[0])).response(3, 30)
    expected = control.initial_response(peer, time, start).outputs
    assert_allclose(values, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_sparse_systems_cancel_as_in_exact_arithmetic(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 6)
    a = (
        sympy.Matrix(random.integers(-2, 3, (size, size)) * (random.random((size, size)) < 0.5))
        / 10
    )
    b, c = (sympy.Matrix(random.integers(-1, 2, shape)) for shape in ((size, 1), (1, size)))
    model = es.linear(*(np.array(matrix, dtype=float) for matrix in (a, b, c)), [[0]])
    s = sympy.Symbol("s")
    ratio = sympy.cancel((a - b * c).charpoly(s).as_expr() / a.charpoly(s).as_expr() - 1)
    top, under = (np.array(sympy.Poly(x, s).all_coeffs(), float) for x in sympy.fraction(ratio))
    found = transfer_of(model, (model.inputs[0], model.outputs[0]))
    assert_allclose(found.numerator, top / under[0], atol=1e-8)
    assert_allclose(found.denominator, under / under[0], atol=1e-8)
    form = linear_form(system_of(model), np.zeros(size))
    assert form.controllable_rank == sympy.Matrix.hstack(*(a**k * b for k in range(size))).rank()
    assert form.observable_rank == sympy.Matrix.vstack(*(c * a**k for k in range(size))).rank()


@pytest.mark.parametrize("seed", range(10))
def test_r0_is_the_spectral_radius_for_random_contacts(seed):
    random = np.random.default_rng(seed)
    size = random.choice([2, 5, 30])
    contacts, people = random.random((size, size)), random.uniform(1e3, 1e7, size)
    recovery = random.uniform(0.1, 1, size)
    model = model_of(
        f"""group g = 1..{size}; param C[g, g] = {contacts.tolist()}; param N[g] = {people.tolist()}
        param gamma[g] = {recovery.tolist()}; state S[a in g] = N[a] - 1; state I[g] = 1
        flow [a in g]: S[a] -> I[a] = S[a]*sum(b in g, C[a, b]*I[b]/N[b])
        flow [a in g]: I[a] -> = gamma[a]*I[a]"""
    )
    assert r0(model) == pytest.approx(np.abs(np.linalg.eigvals(contacts / recovery)).max())


@pytest.mark.parametrize("seed", range(8))
def test_growth_agrees_with_matrix_powers_and_finite_differences(seed):
    random = np.random.default_rng(seed)
    size = random.integers(3, 7)
    matrix = np.diag(random.uniform(0.1, 0.5, size - 1), -1) + np.diag(random.uniform(0, 0.5, size))
    survival = matrix.copy()
    matrix[0, 1:] = random.uniform(0, 8, size - 1)
    growth = analysed(es.linear(matrix, dt=1, start=1)).growth
    power = np.linalg.matrix_power(matrix / growth.factor, 2000)
    assert_allclose(growth.stable_structure, power[:, 0] / power[:, 0].sum())
    assert_allclose(growth.reproductive_value, power[0] / power[0, 0])
    for i, j in np.ndindex(size, size):
        nudge = 1e-7 * np.outer(np.eye(size)[i], np.eye(size)[j])
        up, down = (np.linalg.eigvals(matrix + side * nudge).real.max() for side in (1, -1))
        assert growth.sensitivities[i, j] == pytest.approx((up - down) / 2e-7, rel=1e-5, abs=1e-7)
    assert growth.elasticities.sum() == pytest.approx(1)
    first, second = np.sort(np.abs(np.linalg.eigvals(matrix)))[:-3:-1]
    assert growth.damping_ratio == pytest.approx(first / second)
    lifetime = ((matrix - survival) @ np.linalg.inv(np.eye(size) - survival))[0, 0]
    assert growth.net_reproduction == pytest.approx(lifetime)
    assert growth.factor**growth.generation_time == pytest.approx(lifetime)


@pytest.mark.parametrize("seed", range(6))
def test_zero_order_hold_agrees_with_python_control_and_can_be_undone(seed):
    random = np.random.default_rng(seed)
    a, b, c, d = (random.normal(size=shape) for shape in ((3, 3), (3, 2), (1, 3), (1, 2)))
    stepped = es.discretize(es.from_system(control.ss(a, b, c, d)), 0.3)
    found, peer = es.to_control(stepped), control.c2d(control.ss(a, b, c, d), 0.3)
    back = es.to_scipy(es.to_continuous(stepped))
    assert found.dt == 0.3
    for name, original in zip("ABCD", (a, b, c, d), strict=True):
        assert_allclose(getattr(found, name), getattr(peer, name), atol=1e-12)
        assert_allclose(getattr(back, name), original, atol=1e-10)
