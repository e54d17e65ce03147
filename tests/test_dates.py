"""Calendars, against Python's own dates."""

import datetime
import pickle

import numpy as np
import pytest

from episteer.dates import Calendar, as_time
from episteer.errors import UsageError
from episteer.text import moment, period


def test_days_agree_with_the_standard_library():
    days, first = Calendar("day", "2020-02-24"), datetime.date(2020, 2, 24)
    for offset in np.random.default_rng(1).integers(-40_000, 40_000, 200).tolist():
        date = first + datetime.timedelta(offset)
        assert as_time(date, days, "it") == as_time(date.isoformat(), days, "it") == offset
        assert days.written(offset) == date.isoformat()
        assert days.spoken(offset + 0.9, True) == f"{date:%A} {date.day} {date:%B %Y}"


def test_months_and_years_have_their_true_lengths():
    assert Calendar("month", "2020-01-01").written([1, 2, 14]) == [
        "2020-02-01",
        "2020-03-01",
        "2021-03-01",
    ]
    assert Calendar("years", "2020-01-01").time_of("2023-07-01") == 3.5


def test_sentences_use_dates_where_there_are_any():
    days = pickle.loads(pickle.dumps(Calendar("day", "2020-02-24")))
    assert moment(days, 14.3) == "on 9 March 2020"
    assert period(days, 0, 6) == "24 February 2020 to 1 March 2020"
    assert moment(days, 1e9) == "on day 1,000,000,000"
    assert days.written([0.5, np.nan]) == ["2020-02-24T12:00:00", None]


@pytest.mark.parametrize(
    ("unit", "cause"), [("day", "no calendar"), (Calendar("day", "2020-01-01"), "not a date")]
)
def test_a_wrong_date_is_refused(unit, cause):
    with pytest.raises(UsageError, match=cause):
        as_time("2021-02-29", unit, "the horizon")
