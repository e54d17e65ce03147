"""What each row covers. With k cases a day, a row must expect k times its length."""

import pytest
from fitting.outbreaks import fit_cases


def test_a_forecast_keeps_the_reports_rhythm():
    ahead = fit_cases([35, 42, 49], [70] * 3, until=65).series["n"].forecast
    assert (ahead.time.tolist(), ahead.expected) == ([56, 63], pytest.approx([70, 70]))
    assert (ahead.report_low < ahead.low).all() and (ahead.high < ahead.report_high).all()
    ahead = fit_cases(["2019-11", "2019-12"], [300, 310], until="2020-04-01").series["n"].forecast
    assert ahead.to_dict()["time"] == ["2020-01-01", "2020-02-01", "2020-03-01"]
    assert ahead.expected == pytest.approx([310, 290, 310])
