"""The partial derivatives, against differences of the functions themselves."""

import numpy as np
import pytest
from scipy import special

from episteer.model.expressions import Number, Ref, call
from episteer.model.functions import FUNCTIONS
from episteer.model.partials import ONE, ZERO, partial, tangent

X, Y = Ref("x"), Ref("y")


def value(expr, **known):
    if isinstance(expr, Number | Ref):
        return np.float64(expr.value if isinstance(expr, Number) else known[expr.name])
    with np.errstate(all="ignore"):
        return FUNCTIONS[expr.function].apply(*(value(arg, **known) for arg in expr.args))


def by_x(expr):
    return tangent(expr, lambda leaf: ONE if leaf == X else ZERO)


@pytest.mark.parametrize("function", sorted(FUNCTIONS.keys() - {"delay"}))
def test_each_function_against_central_differences(function):
    names = "xyz"[: FUNCTIONS[function].arity]
    expr = call(function, *map(Ref, names))
    points = np.random.default_rng(1).uniform(0.05, 0.95, (len(names), 20)) + (function == "acosh")
    known = dict(zip(names, points, strict=True))
    for position, name in enumerate(names):
        up, down = (value(expr, **{**known, name: known[name] + h}) for h in (1e-6, -1e-6))
        found = value(partial(expr, position), **known)
        np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-6, atol=1e-9)


def test_the_factorial_on_both_sides_of_its_poles():
    x = np.array([-7.3, -1.5, -0.7, 0.0, 3.0, 40.5])
    expected = special.gamma(x + 1) * special.digamma(x + 1)
    np.testing.assert_allclose(value(by_x(call("factorial", X)), x=x), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("expr", "x", "y", "slope"),
    [
        (call("pow", X, 0), 0, 0, 0),
        (call("pow", X, Y), 0, 0, 0),
        (call("pow", X, Y), 0, 1, 1),
        (call("pow", X, Y), -3, 2, -6),
        (call("pow", Y, X), 2, 0, 0),
        (call("if", call("gt", X, 0), call("sqrt", X), X), -1, 0, 1),
        (call("sqrt", call("mul", X, Y)), 1, 0, 0),
        (call("max", 0, X), 0, 0, 1),
        (call("max", call("log", X), -5), 0, 0, 0),
        (call("abs", X), -2, 0, -1),
    ],
)
def test_awkward_points(expr, x, y, slope):
    assert value(by_x(expr), x=x, y=y) == slope


def test_what_does_not_depend_on_a_variable_is_zero_as_written():
    assert by_x(call("mul", call("exp", Y), call("floor", X))) == ZERO
    assert by_x(call("mul", X, Y)) == Y
