import pickle

import numpy as np
import pytest
from planning.references import TRIAL, WEEKLY, masks_peak, weekly_peak
from scipy import stats

import episteer as es

MASKS = es.load("covid-masks")
GROWTH = es.parse(
    "until 10\nparam r = 0.05\nparam x0 = 1\ninput u = 0 in [0, 0.1]\nstate x = x0\n"
    "deriv x = (r - u)*x*(t < 10)\nkeep x <= 2"
)


def test_the_time_of_each_break_and_the_safe_range():
    found = es.stress(GROWTH, vary={"r": (0, 0.2)}, points=21)
    rates = found.values["r"]
    assert found.worst == pytest.approx(np.exp(10 * rates))
    assert found.kept.tolist() == (rates < np.log(2) / 10).tolist()
    assert found.breaks_at[~found.kept] == pytest.approx(np.log(2) / rates[~found.kept], rel=1e-5)
    assert np.isnan(found.breaks_at[found.kept]).all()
    assert found.safe_range["r"] == pytest.approx((0, np.log(2) / 10), abs=1e-8)
    assert found.share_kept == pytest.approx(7 / 21)


def test_the_map_has_three_colours():
    found = es.stress(GROWTH, vary={"r": (0.011, 0.301), "x0": (0.5, 2.4)}, points=9)
    rates, starts = np.meshgrid(*found.map_axes.values(), indexing="ij")
    peaks = [starts * np.exp(10 * np.maximum(rates - u, 0)) for u in (0, 0.1)]
    assert found.map.tolist() == ((peaks[0] > 2).astype(int) + (peaks[1] > 2)).tolist()
    assert set(found.map.flat) == {0, 1, 2}


def test_a_break_between_the_points_is_found():
    model = es.parse("until 1\nparam a = 0\nstate x = 0\nderiv x = 1 - (a - 0.437)^2")
    found = es.stress(model, keep="x <= 0.9999", vary={"a": (0, 1)}, points=6)
    assert not found.ok
    assert found.values["a"][found.worst_case] == pytest.approx(0.437, abs=0.01)
    assert np.ravel(found.safe_stretches) == pytest.approx([0, 0.427, 0.447, 1], abs=1e-6)


def test_a_table_of_starts(tmp_path):
    (tmp_path / "cases.csv").write_text("E,beta1\n0.1,0.2\n0.145,0.25\n0.2,0.3\n")
    found = es.stress(MASKS, inputs=TRIAL, scenarios=tmp_path / "cases.csv", balance="S")
    steps = list(TRIAL["u"].items())
    expected = [
        masks_peak(steps, *case, after=0) for case in ((0.1, 0.2), (0.145, 0.25), (0.2, 0.3))
    ]
    assert found.worst == pytest.approx(expected, rel=1e-8)
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


def test_many_names_get_a_sample_with_the_corners():
    found = es.stress(GROWTH, vary={"r": (0, 0.1), "x0": (1, 2), "u": (0, 0.1)}, points=16)
    assert len(found.kept) == 16 + 8
    assert found.worst.max() == pytest.approx(2 * np.e)


def test_nearby_moves_one_param_at_a_time():
    found = es.stress(es.parse(WEEKLY + "param unused = 1 in [0, 2]"), nearby=True)
    assert found.worst == pytest.approx(weekly_peak(lambda *_: 0, np.array([0.99, 1.21])))


def test_a_rebound_is_the_warning_that_simulate_gives():
    sir, postponing = es.load("sir"), {"inputs": {"u": 0.7}, "until": 100}
    found = es.stress(sir, **postponing)
    assert found.ok
    assert found.warnings == es.simulate(sir, **postponing).warnings
    assert "0.296424" in found.warnings[0]
    counted = es.stress(sir, aftermath=True, **postponing)
    assert not counted.ok
    assert counted.breaks_at[0] > 100


def test_a_failed_run_is_not_kept():
    model = es.parse("until 2\nstate x = 0.1\nderiv x = x^2\nkeep x >= 0")
    found = es.stress(model, vary={"x": [0.1, 1]})
    assert found.kept.tolist() == [True, False]
    assert found.to_dict()["cases"][1]["worst"] is None
    assert found.warnings


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_the_chance_of_a_break_is_that_of_a_poisson_count(method):
    model = es.parse(
        "until 10\nparam rate = 1\ninput u = 0 in [0, 1]\nstate X = 0\n"
        "flow -> X = (1 - u)*rate\nkeep X <= 8"
    )
    settings = {"inputs": {"u": 0.5}, "method": method, "runs": 4000, "risk": 0.1}
    found = es.stress(model, vary={"rate": [1, 2]}, **settings)
    expected = stats.poisson.sf(8, [5, 10])
    assert found.chance_broken[:, 0] == pytest.approx(expected, abs=0.025)
    assert found.share_kept == pytest.approx(1 - expected.mean(), abs=0.02)
    assert found.kept.tolist() == [True, False]
    assert "but not after it" in found.warnings[-1]
