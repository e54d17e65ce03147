import pytest

import episteer as es
from episteer.tables.drivers import read_series
from episteer.tables.lookup import read_labels, read_pairs
from episteer.tables.times import written


def test_a_series_as_it_was_saved(file):
    path = file("Weather\n\nDatum;Temp;rain\n01.03.2020;6,5;x\n01.02.2020;4;\n01.01.2020;-1,5;2\n")
    times, values, warnings = read_series(path, "temp")
    assert written(times) == ["2020-01-01", "2020-02-01", "2020-03-01"]
    assert (values.tolist(), warnings) == ([-1.5, 4, 6.5], ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,x\n0,1\n1,NA\n2,3\n", "line 3, column 'x': the series has a gap"),
        ("day,x\n0,1\n1,2\n2,3\n4,5\n", "line 5: 'x' has a gap from 2 to 4"),
        ("day,x\n0,1\n1,2\n0,3\n", r"0 more than once \(lines 2 and 4\)"),
        ("day,y\n0,1\n1,2\n", "no column 'x'"),
        ("date,x\n01/02/2020,1\n02/02/2020,2\n", "could be.*as 2020-03-21"),
    ],
)
def test_flawed_series(file, text, message):
    with pytest.raises(es.DataError, match=message):
        read_series(file(text), "x")


def test_uneven_times_are_no_gap(file):
    assert read_series(file("t,x\n0,1\n10,2\n45,3\n60,1\n"), "x")[0].tolist() == [0, 10, 45, 60]
    assert len(read_series(file("t,x\n0,1\n1,0\n2,1\n9,0\n"), "x", even=False)[0]) == 4


def test_pairs(file):
    path, places = file("to,from,n\nb,c,5\nA,b,2.5\nb,a,1\n"), ["a", "b", "c", "d"]
    found = read_pairs(path, "from", "to", "n", places, places)
    assert [part.tolist() for part in found[:3]] == [[0, 1, 2], [1, 0, 1], [1, 2.5, 5]]
    assert read_labels(path, "to")[0] == ("b", "A")
    with pytest.raises(es.DataError, match="have 'c', which the group does not"):
        read_pairs(path, "from", "to", "n", places[:2], places)
    with pytest.raises(es.DataError, match=r"row for 'a', 'b' \(lines 2 and 4\)"):
        read_pairs(file("i,j,n\na,b,1\nb,a,1\na,b,2\n"), "i", "j", "n", places, places)
