"""Models and runs in a notebook."""

import base64
import re

import episteer as es


def images(html):
    return [base64.b64decode(each) for each in re.findall(r'base64,(.*?)"', html)]


def test_a_model_shows_its_flows_and_its_text_as_text():
    model = es.parse('title <b>\nstate S = 1 "<i>"\nflow S -> = S')
    shown = model._repr_html_()
    assert images(shown) == [es.diagram(model).to_svg().encode()]
    assert "flow S -&gt; = S" in shown and "<b>" not in shown and "<i>" not in shown


def test_a_run_shows_its_plot_peaks_verdict_and_warnings():
    shown = es.simulate(es.load("sir"), values={"u": -0.0001, "beta": 0.3 / 1.0001})._repr_html_()
    assert images(shown)[0].startswith(b"\x89PNG")
    assert all(part in shown for part in ("0.300796", "is broken", "Warning: the input"))


def test_a_large_batch_is_only_named():
    shown = es.simulate(es.load("sir"), times=[1], values={"beta": [0.3] * 1000})._repr_html_()
    assert "1,000 runs" in shown and not images(shown)
