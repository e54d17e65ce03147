import pytest
from fitting.outbreaks import (
    COUNTS,
    DAYS,
    SIR,
    solve,
)

import episteer as es


def test_what_is_set_or_scheduled_is_not_estimated_by_default():
    for known in ({"values": {"gamma": 0.4}}, {"inputs": {"gamma": {0: 0.4}}}):
        fit = es.fit(SIR, {"t": DAYS, "ill": solve(1.2, 0.4)[1]}, match="I=ill", **known)
        assert fit.values == pytest.approx({"beta": 1.2})
        assert fit.r0.value == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"match": None}, "say what the data measure"),
        ({"match": "I"}, "EXPRESSION=COLUMN"),
        ({"match": "I=il"}, "did you mean 'ill'"),
        ({"match": "J=ill"}, "unknown name 'J'"),
        ({"match": ["I=ill", "R=ill"]}, "count twice"),
        ({"match": "new(I)=ill"}, "needs a flow"),
        ({"match": "log(-I)=ill"}, "no values in the ranges"),
        ({"free": "bta"}, "did you mean 'beta'"),
        ({"free": "infection"}, "is computed"),
        ({"free": "beta=2..1"}, "a number and a higher one"),
        ({"free": {"beta": 3}}, "a number and a higher one"),
        ({"free": "R"}, "has no range"),
        ({"free": []}, "nothing to estimate"),
        ({"noise": "pois"}, "did you mean 'poisson'"),
        ({"noise": {"dead": "poisson"}}, "not matched"),
        ({"start": "2020-01-01"}, "times are numbers"),
        ({"start": 99}, "from before the start"),
        ({"start": -1e9}, "the limit is 1,000,000"),
        ({"start": 18}, "too few reports"),
        ({"steps": "beta=40"}, "must fall between 0 and 18"),
        ({"steps": "I=4"}, "cannot step"),
        ({"interval": 7}, "matched with new"),
        ({"until": 5}, "does not reach the next report"),
        ({"until": 1e9}, "the limit is 20,000"),
        ({"values": {"N": [1, 2]}}, "not a batch"),
        ({"values": {"N": 0}}, "division by zero"),
        ({"priors": "beta ~ normal(1, 1)"}, "add --bayes"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(es.EpisteerError, match=message):
        es.fit(SIR, COUNTS, **{"match": "I=ill"} | options)


def test_too_many_reports_are_refused():
    with pytest.raises(es.UsageError, match="the limit is 20,000"):
        es.fit(SIR, {"t": range(20_001), "ill": [1] * 20_001}, match="I=ill")
