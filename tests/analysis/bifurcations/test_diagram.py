import json

import numpy as np
import pytest
from analysis.one_line import analysed, model_of
from matplotlib.figure import Figure

import episteer as es
from episteer.analysis.bifurcations import diagram
from episteer.analysis.dynamics.setting import setting_of

FOLD = "until 20; param h = 1; state P = 3; deriv P = P*(4 - P) - h"


def found_along(text, low, high):
    found = diagram.diagram_of(setting_of(model_of(text)), "p", np.array([low, high]), None)
    return [(each.kind, pytest.approx(each.value)) for each in found.bifurcations], found.warnings


def test_a_fold_has_no_poles_beyond_it():
    found = analysed(FOLD, vary={"h": (0, 6)})
    [fold] = json.loads(json.dumps(found.to_dict()))["bifurcations"]
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(4))
    path = found.pole_path
    assert (np.isnan(path.poles[:, 0]) == (path.values > 4)).all()
    assert "does not change" not in str(found)
    ax = Figure().subplots()
    es.plot(found, ax=ax)
    for line in ax.lines[:2]:
        side, dashes = {"stable": (1, "-"), "unstable": (-1, "--")}[line.get_label()]
        h, level = line.get_data()
        assert line.get_linestyle() == dashes
        np.testing.assert_allclose(level, 2 + side * np.sqrt((4 - h).clip(0)), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "ends", "expected"),
    [
        ("state x = 1; deriv x = 1 - (x - 3)^2 - p^2", (-2, 2), [("fold", -1), ("fold", 1)]),
        ("state x = 1; deriv x = min(x, 2 - x) - p", (0, 2), [("fold", 1)]),
        ("state x = 1; deriv x = -delay(x, p)", (0, 3), [("hopf", np.pi / 2)]),
        (
            """state x = 1; state y = 1; state z = 1; deriv x = 10*(y - x)
            deriv y = x*(p - z) - y; deriv z = x*y - 8/3*z""",
            (0, 30),
            [("pitchfork", 1), ("hopf", 470 / 19)],
        ),
    ],
)
def test_known_bifurcations(text, ends, expected):
    assert found_along("param p = 1;" + text, *ends) == (expected, ())


def test_a_family_is_followed_by_its_disease_free_member():
    [found] = analysed("sir", vary={"beta": [0, 0.5]}).bifurcations
    assert (found.kind, found.value, found.stable) == ("transcritical", pytest.approx(0.1), "below")


def test_what_runs_do_not_confirm_is_left_out(monkeypatch):
    monkeypatch.setattr(diagram, "seen_stability", lambda *_: "stable")
    found, warnings = found_along(FOLD.replace("h", "p"), 0, 6)
    assert found == []
    assert "near p = 4 is left out" in warnings[0]
