"""Sweeps against closed forms, single runs and SciPy."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc
from simulation.stochastic.chance_tools import assert_mean, sir

import episteer as es
from episteer.ensembles import result
from episteer.ensembles.sequence import SobolSequence

SIR = es.load("sir")
ISHIGAMI = es.parse("""
    param a = 0 in [-3.141592653589793, 3.141592653589793]
    param b = 0 in [-3.141592653589793, 3.141592653589793]
    param c = 0 in [-3.141592653589793, 3.141592653589793]
    state x = 0
    deriv x = sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)
    until 1
""")
DECAY = es.parse("param k = 1\nstate X = 1\nflow X -> = k*X\nuntil 2")


def test_a_grid_of_peaks_matches_the_closed_form():
    found = es.sweep(SIR, {"beta": (0.2, 0.9), "gamma": [0.05, 0.1]}, points=300, measure="peak(I)")
    ratio = found["gamma"] / found["beta"]
    peaks = 1 - ratio + ratio * np.log(ratio / 0.999)
    np.testing.assert_allclose(found["peak( I )"], peaks, rtol=1e-7)
    assert (found.runs, found.shape) == (600, (300, 2))
    assert (found["gamma"].reshape(found.shape)[:, 1] == 0.1).all()
    assert found.limits[0].share_kept == (peaks <= 0.1).mean()
    summary = found.summary["peak(I)"]
    assert summary["sd"] == pytest.approx(peaks.std(ddof=1))
    assert summary["quantiles"]["0.25"] == pytest.approx(np.quantile(peaks, 0.25))


def test_every_kind_of_measure():
    texts = ["final(X)", "low(X)", "integral(X)", "peak(t*X)", "peak_time(t*X)", "onset(X < 0.5)"]
    found = es.sweep(DECAY, {"k": (0.6, 6, "log")}, runs=50, measure=texts)
    k = found["k"]
    left = np.exp(-2 * k)
    for text, expected in zip(
        texts, [left, left, (1 - left) / k, 1 / k / math.e, 1 / k, math.log(2) / k], strict=True
    ):
        np.testing.assert_allclose(found[text], expected, rtol=1e-5)


def test_values_schedules_and_balance_reach_every_run():
    model, plan = es.load("covid-masks"), {"u": {0: 0.8, 65: 0.7, 90: 0}}
    cases = {"E": [0.045, 0.145, 0.245]}
    found = es.sweep(model, scenarios=cases, balance="S", inputs=plan, measure="peak(J)")
    np.testing.assert_allclose(found["peak(J)"], [0.01273097, 0.00978137, 0.01102185], atol=1e-8)
    assert found.limits[0].share_kept == 1 / 3


def test_the_design_follows_from_what_is_asked():
    ranges = {"beta": None, "gamma": (0.1, 0.2), "u": None}
    for count, expected in ((1, ("grid", 101)), (2, ("grid", 1681)), (3, ("sample", 4096))):
        answer = es.sweep(SIR, dict(list(ranges.items())[:count]), measure="peak(I)").to_dict()
        assert (answer["design"], answer["runs"]) == expected


def test_unasked_measures_begin_with_the_limit_and_sum_groups():
    assert es.sweep(SIR, {"beta": [0.3]}).measures[:2] == ("peak(I)", "peak(S)")
    model = es.load("us-population")
    found = es.sweep(model, {"x[0]": [0, 4]}, until=10)
    alone = es.simulate(model, until=10, values={"x[0]": 4})
    assert found["final(sum(x))"][1] == pytest.approx(alone["people"][-1])


@pytest.mark.filterwarnings("ignore:The balance")
@pytest.mark.parametrize("size", [1, 2, 1024, 5000])
def test_the_sequence_is_scipys(size):
    points = SobolSequence(5, size, seed=3).points(np.arange(size))
    assert (points == qmc.Sobol(5, rng=3).random(size)).all()


def test_sobol_indices_match_scipy_and_the_closed_form():
    found = es.sweep(ISHIGAMI, ["a", "b", "c"], sobol=True, runs=4096, measure="final(x)")
    first, total, *ends = np.array(list(found.sobol["final(x)"].values())).T
    values = found["final(x)"].reshape(4096, 5).T[:, None]
    given = {"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}
    theirs = stats.sobol_indices(func={k: x.copy() for k, x in given.items()}, n=4096)
    np.testing.assert_allclose([first, total], [theirs.first_order, theirs.total_order], atol=1e-9)
    parts = np.array([(1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225])
    a, b, joint = parts / parts.sum()
    for truth, low, high in (([a, b, 0], *ends[:2]), ([a + joint, b, joint], *ends[2:])):
        assert ((low < truth) & (truth < high) & (high - low < 0.1)).all()
    assert not found.warnings


def test_sobol_intervals_are_as_wide_as_a_bootstraps():
    found = es.sweep(ISHIGAMI, ["a", "b", "c"], sobol=True, runs=1024, measure="final(x)")
    groups = found["final(x)"].reshape(1024, 5)
    a, b, mixed = groups[np.random.default_rng(0).integers(1024, size=(500, 1024))].T[:3]
    totals = ((a - mixed) ** 2).mean(axis=0) / 2 / np.vstack([a, b]).var(axis=0)
    ours = found.sobol["final(x)"]["a"]
    assert ours.total_high - ours.total_low == pytest.approx(3.92 * totals.std(), rel=0.12)


def test_what_has_no_variance_or_no_value_has_no_indices():
    texts = ["final(S + I + R)", "onset(I > 0.3)"]
    found = es.sweep(SIR, ["beta", "u"], sobol=True, runs=64, measure=texts)
    answer = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [answer["sobol"][text]["u"]["total"] for text in texts] == [None, None]
    said = " ".join(found.warnings)
    assert all(x in said for x in ("does not change", "has no value at", "never comes"))


def test_failed_runs_are_counted_once_across_parts():
    model = es.parse("param k = 1\nstate x = 1\nderiv x = sqrt(k)\nuntil 1")
    found = es.sweep(model, {"k": np.linspace(1, -1, 1000)}, measure="final(x)")
    assert found.failed.tolist() == (found["k"] < 0).tolist()
    assert found.summary["final(x)"]["mean"] == pytest.approx(np.nanmean(found["final(x)"]))
    (warning,) = found.warnings
    assert warning.startswith("in 500 of 1,000 runs, first for k = -0.001001: ")
    with pytest.raises(es.NumericalError, match=r"every run failed.*line 3"):
        es.sweep(model, {"k": (-2, -1)}, measure="final(x)")


def test_other_warnings_come_once_too():
    model = es.parse("input u = 0 in [0, 1]\nstate X = 1\nflow X -> = u\nuntil 0.8")
    found = es.sweep(model, {"u": (0, 2)}, points=1000, measure="final(X)")
    assert len(found.warnings) == 2
    assert "outside its range" in found.warnings[0]
    assert found.warnings[1].startswith("in 375 of 1,000 runs, first for u = 1.25125: 'X' goes")
    idle = es.sweep(model, "u", inputs={"u": {0: 0.5}}, measure="final(X)")
    assert "changes nothing" in idle.warnings[0]


def test_a_limit_that_breaks_after_the_horizon_is_not_quietly_kept():
    held = {"inputs": {"u": {0: 0.7}}, "until": 100}
    found = es.sweep(SIR, {"beta": [0.29, 0.3]}, **held)
    assert found.limits[0].share_kept == 1
    assert "peaks at 0.296424" in found.warnings[0]
    draws = es.simulate(
        sir(),
        method="exact",
        runs=10,
        seed=1,
        values={"beta": 0.6},
        until=10,
        inputs=held["inputs"],
    )
    assert "but not after it" in draws.warnings[0]


def test_a_notebook_gets_text_as_text():
    model = es.parse("title <b>\nparam k = 1\nstate X = 1\nflow X -> = k*X\nuntil 2")
    found = es.sweep(model, {"k": (1, 2)}, sobol=True, runs=64, measure="onset(X < 0.5)")
    page = found._repr_html_() + es.simulate(model, method="exact", runs=5)._repr_html_()
    assert "variance of onset(X &lt; 0.5)</h3>" in page and "<td>k</td>" in page
    assert "<b>" not in page


def test_columns_that_were_not_kept_are_computed_again(monkeypatch):
    def swept(**options):
        return es.sweep(SIR, ["beta", "u"], runs=1500, measure="peak(I)", **options)

    kept = swept(threads=1)
    monkeypatch.setattr(result, "MOST_NUMBERS_KEPT", 0)
    streamed = pickle.loads(pickle.dumps(swept(threads=3)))
    assert not streamed._kept
    assert streamed.to_dict() == kept.to_dict() != swept(seed=1).to_dict()
    assert streamed.to_pandas().equals(kept.to_pandas())


def test_repeats_draw_each_case_with_fresh_luck():
    model = es.parse("param k = 1\nstate X = 50\nflow X -> = k*X\nuntil 1")
    found = es.sweep(
        model, {"k": [0.5, 2]}, method="exact", repeats=700, measure="final(X)", seed=4
    )
    left = found["final(X)"].reshape(found.shape)
    assert_mean(left.T, 50 * np.exp([-0.5, -2]))
    draws = es.simulate(model, method="exact", runs=1400, seed=4, values={"k": 2})
    assert left[1].tolist() == draws["X"][700:, -1].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": None}, "nothing to sweep"),
        ({"vary": "bta"}, "did you mean 'beta'"),
        ({"measure": "max(I)"}, "did you mean 'peak'"),
        ({"measure": []}, "nothing to measure"),
        ({"measure": 3}, "must be text"),
        ({"runs": 0}, "at least 1"),
        ({"runs": 10**10}, "the limit"),
        ({"runs": 4, "sobol": True}, "at least 16"),
        ({"runs": 10**7, "sobol": True}, "fewer runs or measures"),
        ({"runs": 9, "points": 3}, "does not go with"),
        ({"points": 10**12}, "points along each range"),
        ({"scenarios": {"u": [0]}}, "does not go with"),
        ({"repeats": 3}, "for runs with chance"),
        ({"method": "exact", "sobol": True}, "count chance"),
        ({"method": "exact", "repeats": 10**8}, "the limit"),
        ({"values": {"gamma": [0.1, 0.2]}}, "cannot be batches"),
        ({"out": "runs.docx"}, "which format"),
        ({"out": "no/such/runs.parquet"}, "no folder"),
        ({"out": "runs.xlsx", "runs": 2 * 10**6}, "too many"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(es.EpisteerError, match=message):
        es.sweep(sir(), **{"vary": {"beta": (0.1, 1)}, **options})
