"""The rows of a long horizon, and log-spaced rows."""

import numpy as np
import pytest

import episteer as es

ROBERTSON = es.parse("""
state a = 1
state b = 0
state c = 0
flow a -> b = 0.04*a
flow b -> a = 1e4*b*c
flow b -> c = 3e7*b^2
""")
# At t = 1e11, from the Test Set for IVP Solvers (problem ROBER).
AT_THE_END = 0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050


def test_a_long_horizon_gets_a_round_step():
    run = es.simulate(ROBERTSON, until=1e11)
    assert run.time.tolist() == (np.arange(1001) * 1e8).tolist()
    assert [run[name][-1] for name in "abc"] == pytest.approx(AT_THE_END, rel=1e-7, abs=0)
    assert es.simulate(ROBERTSON, until=3.3e9).time[[1, -1]].tolist() == [5e6, 3.3e9]
    assert run.warnings == ()


def test_rows_that_fit_stay_at_every_unit():
    assert len(es.simulate(ROBERTSON, until=1e5).time) == 100_001


def test_log_spaced_rows():
    assert es.simulate(ROBERTSON, until=1e11, log_rows=12).time == pytest.approx(
        [0, *10.0 ** np.arange(12)], rel=1e-12
    )
    run = es.simulate(ROBERTSON, start=5, until=15, log_rows=7)
    assert run.time - 5 == pytest.approx([0, *10.0 ** np.arange(-5, 2)])


def test_in_discrete_time_they_fall_on_steps():
    model = es.parse("time discrete day step 0.5\nstate x = 0\nnext x = x + 1")
    assert es.simulate(model, until=8, log_rows=9)["x"].tolist() == [0, 1, 2, 3, 4, 6, 8, 11, 16]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"log_rows": 1}, "at least 2"),
        ({"log_rows": 1e12}, "the limit is"),
        ({"log_rows": 5, "step": 1}, "without times or step"),
        ({"log_rows": 5, "until": 0}, "after the start"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(es.UsageError, match=cause):
        es.simulate(ROBERTSON, **options)
