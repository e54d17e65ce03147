"""Functions, and groups that a param sizes."""

import numpy as np
import pytest

import episteer as es
from episteer.language.writer import with_values, write_model

CHAIN = """
param half = 2
param n = 2*half
group k = 1..n
state x[i in k] = if(i == 1, 1, 0)
flow [i in 1..n - 1]: x[i] -> x[i + 1] = n*x[i]
output last = x[n]
"""


def test_a_function_is_its_formula():
    model = es.parse("""
        group g = a, b
        param k = 100
        state x[g] = [1, 3]
        function share(v) = v/sum(i in g, x[i])
        function hill(x, k) = square(x)/(square(k) + square(x))
        function square(t) = t^2
        function logistic(v) = v + k
        output y[i in g] = hill(share(x[i]), 0.5)
        output z = logistic(share(sum(i in g, share(x[i]))))
        """)
    for each in (model, es.parse(write_model(model))):
        run = es.simulate(each, until=1)
        assert run["y"][0] == pytest.approx([0.2, 9 / 13])
        assert (run["z"][0], run["hill(x[b], 4)"][0]) == pytest.approx((100.25, 0.36))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("function f(a) = f(a - 1)", "'f' calls itself"),
        ("function f(a) = g(a)\nfunction g(a) = f(a)", "calls itself, by way of"),
        ("function f(a, a) = a", "a name of its own"),
        ("function f(2) = 1", "a name of its own"),
        ("function exp(a) = a", "built in"),
        ("function f(a) = a[1]", "one number"),
        ("function f(a) = b", "unknown name 'b'"),
        ("function f(a) = a\nfunction f(b) = b", "defined twice"),
        ("function f(a) = a\nlet y = f(1, 2)", "takes 1 value, not 2"),
        (
            "function f0(a) = a*a\n"
            + "\n".join(f"function f{i + 1}(a) = f{i}(f{i}(a))" for i in range(9)),
            "more than 500,000 operations",
        ),
        (
            "function f0(a) = -a\n"
            + "\n".join(f"function f{i + 1}(a) = 1 + f{i}(a)" for i in range(999)),
            "levels of nesting",
        ),
    ],
)
def test_bad_functions_are_refused(lines, message):
    with pytest.raises(es.ModelError, match=message) as caught:
        es.parse(f"state x = 1\n{lines}")
    assert caught.value.span.line > 1
    assert caught.value.hint


@pytest.mark.parametrize(("values", "size"), [({}, 4), ({"n": 20}, 20), ({"half": 3}, 6)])
def test_a_param_sizes_a_group(values, size):
    from scipy import stats

    model = es.parse(CHAIN)
    run = es.simulate(model, until=1, values={**values, f"x[{size}]": [0, 1]})
    assert len(run.model.states) == size
    assert run["last"][:, -1] == pytest.approx(stats.gamma(size - 1).cdf(size) + np.arange(2))
    assert es.parse(with_values(model, values)).states == run.model.states


def test_a_size_cannot_vary():
    model = es.parse(CHAIN)
    for options in ({"values": {"n": [4, 5]}}, {"inputs": {"n": {1: 5}}}):
        with pytest.raises(es.UsageError, match="'n' decides how many"):
            es.simulate(model, **options)
    with pytest.raises(es.ModelError, match="not a whole number"):
        es.simulate(model, values={"n": 2.5})
    with pytest.raises(es.ModelError, match="an event cannot set 'half'"):
        es.parse(CHAIN + "at 3: half = 1")


def test_a_size_serves_in_a_function_and_is_saved(tmp_path):
    model = es.parse(CHAIN + "function near(v) = v + x[n - 3]")
    assert es.simulate(model, until=0)["near(2)"][0] == 3
    assert es.save(model, tmp_path / "own.epi") == ()
    assert es.load(tmp_path / "own.epi").sizes == model.sizes
    assert "no longer follow" in es.save(model.with_outputs({}), tmp_path / "other.epi")[0]
