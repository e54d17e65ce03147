"""Derivatives of runs against those of closed forms, by both methods."""

import numpy as np
import pytest

import episteer as es
from episteer.language.fragments import parse_measure
from episteer.simulation.derivatives.adjoint import adjoint
from episteer.simulation.derivatives.directions import Directions, tangents_for
from episteer.simulation.derivatives.forward import forward
from episteer.simulation.derivatives.readings import Measures
from episteer.simulation.derivatives.slopes import differentiate
from episteer.simulation.experiment import prepare
from episteer.simulation.schedules import Schedule


def posed(text, measures, values, times=(), inputs=None, directions=None):
    model = es.parse(text)
    experiment = prepare(model, values=values, inputs=inputs, rtol=1e-10)
    each = np.eye(len(values))
    seeds = {name: each[[at]] for at, name in enumerate(values)}
    measured = Measures([parse_measure(model, measure) for measure in measures])
    return experiment, measured, np.array(times, float), directions or Directions(len(each), seeds)


def by_both(experiment, measures, times, directions):
    """The slopes of one run, with shape (measures, times + 1, directions)."""
    problem = (
        experiment,
        measures,
        times,
        directions,
        tangents_for(experiment, measures, directions),
    )
    values, slopes = forward(*problem)
    same_values, same_slopes = adjoint(*problem, np.ones(values.shape[1:], bool))
    np.testing.assert_allclose(same_values, values, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(same_slopes, slopes, rtol=1e-6, atol=1e-7)
    return slopes[0]


def complex_steps(closed_form, point):
    """The derivatives of a formula, exact to rounding."""
    points = np.array(point) + 1e-30j * np.eye(len(point))
    return np.stack([np.imag(closed_form(*each)) * 1e30 for each in points], axis=-1)


def close(found, closed_form, point):
    np.testing.assert_allclose(found, complex_steps(closed_form, point), rtol=1e-6, atol=1e-7)


def test_rows_and_integrals_with_a_start_that_follows_a_param():
    text = "until 3\nparam r = 1\nparam a = 1\nstate x = a^2*r\nflow x -> = r*x"
    times = np.array([2.0, 0.0, 0.7, 3.0])
    found = by_both(*posed(text, ["integral(x)", "final(t*x)"], {"r": 0.8, "a": 3.0}, times[:-1]))

    def closed(r, a):
        return [a**2 * (1 - np.exp(-r * times)), times * a**2 * r * np.exp(-r * times)]

    close(found, closed, [0.8, 3.0])


def test_the_peak_of_an_epidemic():
    text = "until 200\nparam b = 1\nparam g = 1\nstate S = 0.99\nstate I = 0.01\n"
    text += "flow S -> I = b*S*I\nflow I -> = g*I"
    found = by_both(*posed(text, ["peak(I)"], {"b": 0.3, "g": 0.1, "I": 0.02}))
    close(
        found[0, 0], lambda b, g, i: i + 0.99 - g / b * (1 + np.log(0.99 * b / g)), [0.3, 0.1, 0.02]
    )


def test_levels_switching_times_moving_rows_and_a_peak_at_a_switch():
    text = "until 4\ninput u = 0.3\nstate x = 1\nderiv x = u*x"
    each = np.eye(4)
    moves = Directions(4, {}, {"u": each[:, :2]}, {"u": each[:, 2:]}, each[:, 2:] @ [[0.5], [0.5]])
    schedule = {"u": Schedule([1.0, 2.5], [0.7, -0.4])}
    found = by_both(*posed(text, ["peak(x)", "final(x)", "peak(u*x)"], {}, [1.75], schedule, moves))

    def closed(up, down, first, second):
        middle, top = (np.exp(0.3 * first + up * (second - first) * share) for share in (0.5, 1))
        return [[middle, top], [middle, top * np.exp(down * (4 - second))], [up * middle, up * top]]

    close(found, closed, [0.7, -0.4, 1.0, 2.5])


def test_a_bouncing_ball():
    text = "until 2\nparam g = 1\nparam e = 1\nstate h = 1\nstate v = 0\n"
    text += "deriv h = v\nderiv v = -g\nwhen h < 0: v = -e*v"
    found = by_both(*posed(text, ["final(h)", "peak(v)"], {"g": 1.5, "e": 0.8, "h": 1.2}))

    def closed(g, e, h):
        hit = np.sqrt(2 * h / g)
        return [e * g * hit * (2 - hit) - g * (2 - hit) ** 2 / 2, e * g * hit]

    close(found[:, 0], closed, [1.5, 0.8, 1.2])


@pytest.mark.parametrize(
    "lines",
    [
        "deriv x = if(x < c, r, q)*x",
        "deriv x = r*x\nwhen x >= c: r = q",
        "deriv x = if(t > log(c)/r, q, r)*x",
        "param k = r\nderiv x = k*x\nat log(c)/r: k = q",
        "state z = 0\nlet now = t\nderiv x = r*x\nwhen x >= c: z = now, r = 0\n"
        "at 3: x = x*exp(q*(3 - z))",
    ],
)
def test_a_change_of_rate_at_a_threshold(lines):
    text = f"until 3\nparam r = 1\nparam q = 1\nparam c = 1\nstate x = 1\n{lines}"
    found = by_both(*posed(text, ["final(x)"], {"r": 0.9, "q": 0.2, "c": 2.0}))
    close(found[0, 0], lambda r, q, c: c * np.exp(q * (3 - np.log(c) / r)), [0.9, 0.2, 2.0])


def test_repeated_doses():
    text = "until 10\nparam k = 1\nparam dose = 1\nparam gap = 1\nstate x = 0\nderiv x = -k*x\n"
    text += "every gap from 1: x = x + dose"
    found = by_both(*posed(text, ["final(x)"], {"k": 0.3, "dose": 2.0, "gap": 2.5}))

    def closed(k, dose, gap):
        return dose * np.exp(-k * (9 - gap * np.arange(4))).sum()

    close(found[0, 0], closed, [0.3, 2.0, 2.5])


def test_a_clamp_forgets_what_came_before():
    text = "until 4\nparam a = 1\nstate x = 1\nstate y = 0\nclamp x\n"
    text += "deriv x = if(t < 3, -a, a)\nderiv y = x"
    found = by_both(*posed(text, ["final(x)", "final(y)"], {"a": 0.8, "x": 1.1}))
    close(found[:, 0], lambda a, x: [a + 0 * x, x * x / (2 * a) + a / 2], [0.8, 1.1])


def test_discrete_time():
    text = "time discrete day\nuntil 5\nparam r = 1\ninput u = 0\nstate x = 2\n"
    text += "next x = r*x - u\nat 3: x = x^2"
    each = np.eye(3)
    moves = Directions(3, {"r": each[[0]]}, {"u": each[:, 1:]})
    schedule = {"u": Schedule([0.0, 1.5], [0.1, 0.9])}
    measures = ["peak(x)", "integral(u*x)"]
    found = by_both(*posed(text, measures, {"r": 1.2}, [2], schedule, moves))

    def closed(r, early, late):
        x, u = [2], [early, early, late, late, late]
        for step, level in enumerate(u, 1):
            x.append((r * x[-1] - level) ** (2 if step == 3 else 1))
        spent = np.cumsum(np.multiply(u, x[:-1]))
        return [[x[2], max(x, key=np.real)], [spent[1], spent[-1]]]

    close(found, closed, [1.2, 0.1, 0.9])


@pytest.mark.parametrize(("names", "method"), [("a", "forward"), ("a lag", "differences")])
def test_a_delay(names, method):
    text = "until 2\nparam a = 0.7\nparam lag = 1.2\nstate x = 1\nderiv x = -a*delay(x, lag)"
    values = dict(zip(names.split(), [0.7, 1.2], strict=False))
    found = differentiate(*posed(text, ["final(x)"], values))
    expected = complex_steps(lambda a, lag: 1 - 2 * a + (a * (2 - lag)) ** 2 / 2, [0.7, 1.2])
    np.testing.assert_allclose(found.slopes[0, 0, 0], expected[: len(values)], rtol=1e-5)
    assert found.method == method


def test_an_event_that_waits():
    text = "until 5\nparam a = 1\nparam w = 1\nstate x = 0\nderiv x = a\nwhen x > 1 wait w: a = 0"
    found = differentiate(*posed(text, ["final(x)"], {"a": 0.5, "w": 1.5}))
    np.testing.assert_allclose(found.slopes[0, 0, 0], [1.5, 0.5], rtol=1e-5)


def test_two_switches_that_meet_and_move_apart():
    text = "until 2\nparam a = 1\nparam b = 1\nstate x = 0\n"
    text += "deriv x = if(t > a, 1, 0) + if(t > b, 3, 0)"
    found = differentiate(*posed(text, ["final(x)"], {"a": 1.0, "b": 1.0}))
    np.testing.assert_allclose(found.slopes[0, 0, 0], [-1, -3], rtol=1e-5)


def test_a_run_that_slides_along_a_switch():
    text = "until 3\nparam c = 1\nstate x = 0\nderiv x = if(x < c, 1, -1)"
    found = differentiate(*posed(text, ["integral(x)"], {"c": 1.0}))
    np.testing.assert_allclose(found.slopes[0, 0, 0], [2], rtol=1e-3)


def test_a_stiff_run_with_many_unknowns():
    text = "until 2\ngroup k = 1..8\nparam a[k] = 1\nstate x = 0\nstate y = 0\n"
    text += "deriv x = 1e6*(sum(a) - x)\nderiv y = x"
    found = differentiate(*posed(text, ["final(y)"], {f"a[{k}]": 1.0 for k in range(1, 9)}))
    np.testing.assert_allclose(found.slopes[0, 0, 0], 2 - 1e-6, rtol=1e-8)
