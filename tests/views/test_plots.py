"""What the picture of a run shows."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import episteer as es
from episteer.language import examples
from episteer.views.plots import style
from episteer.views.plots.curves import panels, smoothed


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize("name", examples.names())
def test_every_example_has_labelled_axes_and_few_lines(name):
    figure = es.plot(es.simulate(es.load(name)))
    assert figure.axes[-1].get_xlabel()
    for ax in figure.axes:
        assert ax.get_ylabel() and ax.get_legend() and 0 < len(ax.lines) <= 8


def test_the_limit_is_a_line_and_the_input_has_exact_steps_below():
    run = es.simulate(es.load("covid-masks"), step=50, inputs={"u": {0: 0.8, 65.5: 0.7, 90: 0}})
    _, limit, inputs = es.plot(run).axes
    assert list(lines(limit)["limit 0.01"].get_ydata()) == [0.01, 0.01]
    steps = inputs.lines[0]
    assert steps.get_xydata().tolist() == [[0, 0.8], [65.5, 0.7], [90, 0], [200, 0]]
    assert steps.get_drawstyle() == "steps-post" and inputs.get_xlabel() == "time (days)"


def test_coarse_rows_do_not_cut_off_the_peak():
    figure = es.plot(es.simulate(es.load("sir"), step=7), show="I")
    assert lines(figure.axes[0])["I: infected"].get_ydata().max() == approx(0.300796, abs=1e-4)


def test_a_long_discrete_run_keeps_its_two_step_cycle():
    model = es.parse("time discrete\nuntil 40000\nstate x = 1\nnext x = -x")
    assert set(smoothed(es.simulate(model, step=10000))["x"][:4]) == {-1, 1}


def test_a_hundred_ages_are_a_total_and_a_profile():
    total, profile = es.plot(es.simulate(es.load("us-population"), until=10)).axes
    assert total.lines[0].get_ydata()[-1] == approx(322.346178)
    last = lines(profile)["year 2020"]
    assert profile.get_xlabel() == "age" and list(last.get_xdata()) == list(range(100))
    assert last.get_ydata()[[0, 99]] == approx([4.079077, 0.042539], abs=1e-6)


def test_a_state_too_small_to_see_gets_a_panel_of_its_own():
    run = es.simulate(es.parse("state big = 1e6\nstate small = 3\nstate none = 0"))
    names = [[curve.name for curve in panel.curves] for panel in panels(run)]
    assert names == [["big", "none"], ["small"]]


def test_a_large_batch_is_a_median_and_a_band_without_its_failed_runs():
    model = es.parse("until 1\nparam a = 0\nstate x = 1\nderiv x = if(a > 200, x^2*a, a)")
    ax = es.plot(es.simulate(model, values={"a": np.append(np.arange(101.0), 300)})).axes[0]
    assert len(ax.lines) == 1 and ax.lines[0].get_ydata()[-1] == approx(51)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == approx(96)


def test_runs_are_told_apart_by_dashes():
    chain, smooth = (es.simulate(es.load(name)) for name in ("sird-chain", "sird-continuous"))
    ax = es.plot({"chain": chain, "ODE": smooth}, show="D").axes[0]
    drawn = [(line.get_linestyle(), line.get_ydata()[-1]) for line in ax.lines[::2]]
    assert drawn == [("-", approx(0.08692589)), ("--", approx(smooth["D"][-1]))]
    assert [text.get_text() for text in ax.get_legend().get_texts()][1:] == ["chain", "ODE"]


def test_a_given_axes_gets_the_states_and_the_limit():
    figure = Figure()
    ax = figure.subplots()
    assert es.plot(es.simulate(es.load("sir")), ax=ax) is figure
    assert figure.axes == [ax] and "limit on I: 0.1" in lines(ax)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("state x = 0", {"until": 0}),
        ("state x = -1\noutput y = log(x)", {}),
        ("group g = 1..30\nstate x[a in g] = a - 9\nkeep [a in g]: x[a] <= a", {}),
        ("group g = a, b, c\ngroup h = 1..5\nstate x[g, h] = 1\ninput u[h] = 1", {}),
        ("state x = 1\nkeep x <= 2\nkeep x >= 0", {"values": {"x": [1, 2]}}),
        ("state x = 0\ninput u = 0\nderiv x = 1 - 2*u\nwhen x > 3: u = 1", {}),
        ("\n".join(f"state x{at} = {at}" for at in range(40)), {}),
    ],
    ids=["no time", "no number", "many limits", "two groups", "a batch", "a rule", "many states"],
)
def test_odd_runs_are_drawn(model, settings):
    figure = es.plot(es.simulate(es.parse(model), **settings), log=True)
    assert b"<svg" in style.render(figure, "svg")


def test_users_text_is_neither_typeset_nor_markup():
    model = es.parse('title $\\frac{$ <script>\nstate _x = 1 "</text><b>&"')
    svg = style.inline_svg(es.plot(es.simulate(model)), '"><i>')
    assert "$\\frac{$ &lt;script&gt;" in svg and "_x: &lt;/text&gt;&lt;b&gt;&amp;" in svg
    assert "<i>" not in svg


def test_wrong_arguments_are_explained():
    run = es.simulate(es.load("sir"))
    with pytest.raises(es.UsageError, match="did you mean 'show'"):
        es.plot(run, shows="I")
    with pytest.raises(es.UsageError, match="give it a result"):
        es.plot(run.model)
    with pytest.raises(es.UsageError, match="Axes"):
        es.plot(run, ax=[1, 2])


def test_a_limited_state_has_one_colour():
    model = es.parse("group g = a, b\nstate A[g] = 1\nstate B = 1\nkeep B <= 2")
    states, limit = es.plot(es.simulate(model)).axes
    assert lines(states)["B"].get_color() == lines(limit)["B"].get_color()


def test_both_axes_mark_thousands_alike():
    model = es.parse("param a = 1\nstate x = a")
    figure = es.plot(es.sweep(model, {"a": (0, 40_000)}, points=3, measure="final(x)"))
    figure.draw_without_rendering()
    for axis in (figure.axes[0].xaxis, figure.axes[0].yaxis):
        assert "20,000" in [label.get_text() for label in axis.get_ticklabels()]
