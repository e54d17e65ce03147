"""What a filter refuses, and what it warns of."""

from dataclasses import replace

import numpy as np
import pytest
from simulation.filtering.filters import filter_of, series_of

import episteer as es
from episteer import progress
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.smoothing import run_filter

MODEL = es.parse("""
    time continuous day from 2021-03-01
    param rate = 5
    param sd = 1
    state X = 0
    flow f: -> X = rate
    observe cases = poisson(new(f))
    observe level = normal(X, 5*sd)
    observe positive = binomial(tested, 0.5)
    observe load = lognormal(X, 1)
""")


def warnings_of(cases, **values):
    series = [series_of(MODEL, [1, 2, 3], [5, 10, 15], None, 1), series_of(MODEL, [1, 2, 3], cases)]
    found = run_filter(Filter(MODEL, series, watch=["X"]), 200, values=values, seed=1, repeats=2)
    return found, found.warnings()


def test_a_collapse_names_the_report_and_a_cure():
    assert warnings_of([4, 6, 5])[1] == ()
    found, (text,) = warnings_of([4, 300, 5])
    assert "the report of 'cases' for 3 March 2021: only about" in text
    assert "could explain its 300" in text
    assert "Check that report" in text
    assert "negbin" in text
    assert np.isfinite(found.log_likelihood).all()


def test_an_impossible_report_gives_no_likelihood_and_the_filter_goes_on():
    found, (text,) = warnings_of([0, 1, 0], rate=0)
    assert "3 March 2021: none of 200" in text
    assert (found.log_likelihood[0], found.log_likelihood_se[0]) == (-np.inf, np.inf)
    assert np.isfinite(found.particles.increments[:, 0]).tolist() == [True, False, True]


def test_a_failure_spoils_only_its_own_filter():
    found, none = warnings_of([4, 6, 5], rate=[5, -1, 5], sd=[1, 1, 0])
    assert none == ()
    assert np.isfinite(found.log_likelihood).tolist() == [True, False, False]
    assert "400 of the particles failed" in found.warnings(1)[0]
    assert "the flow 'f' is -1 at 1 March 2021" in found.warnings(1)[0]
    assert "sd of zero" in found.warnings(2)[0]
    assert np.isnan(found.smoothed.quantiles("X", [0.5])[1, 0, 1:]).all()


def test_a_failure_without_chance_is_explained():
    built = filter_of("state x = 1\nderiv x = x^2\nobserve y = normal(x, 1)", [2], 1, method="ode")
    assert "'x'" in run_filter(built, 2, repeats=1).warnings()[0]


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (series_of(MODEL, [1, 2], [3, -1]), "'cases' for 3 March 2021 is -1"),
        (series_of(MODEL, [1], [0.5]), "whole numbers"),
        (series_of(MODEL, [-1], [1]), "before the start"),
        (series_of(MODEL, [1], [5], None, 2, tested=[4]), "more than 'tested'"),
        (series_of(MODEL, [1], [5], None, 2, tested=[np.nan]), "'tested' has no value"),
        (series_of(MODEL, [1], [0], None, 3), "only positive"),
    ],
)
def test_impossible_reports_are_refused_by_date(series, message):
    with pytest.raises(es.DataError, match=message):
        Filter(MODEL, [series])


def test_a_report_is_named_by_the_date_that_its_file_gives():
    with pytest.raises(es.DataError, match="for 2 March 2021"):
        Filter(MODEL, [replace(series_of(MODEL, [2], [-1]), at=[1])])


def test_misuse_is_refused():
    built = filter_of(MODEL, [1, 2], [3, 4], watch=["X"])
    begun = built.assimilate(built.start(5), 1)
    for message, call in {
        "too many": lambda: built.start(10**9),
        "at least 1": lambda: built.start(0),
        "cannot go back": lambda: built.ahead(begun, 0),
        "cannot be changed": lambda: built.ahead(begun, 2, values={"rate": 1}),
        "not watched": lambda: begun["rate"],
        "1 reports of 'cases' are due": lambda: built.assimilate(begun, reports={"cases": [1, 2]}),
        "cannot be steered": lambda: filter_of(MODEL, steered=["X"]),
        "method must be": lambda: filter_of(MODEL, method="tau"),
    }.items():
        with pytest.raises(es.UsageError, match=message):
            call()


def test_a_long_leg_can_be_stopped():
    built, looks = filter_of(MODEL, [1e6], 1, dt=0.1), []

    def guard():
        looks.append(1)
        if len(looks) > 4:
            raise KeyboardInterrupt

    begun = built.start(10_000)
    with pytest.raises(KeyboardInterrupt), progress.watching(guard=guard):
        built.assimilate(begun)
