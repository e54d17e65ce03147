"""Files in the forms that statistics offices and health agencies publish."""

import datetime as dt
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

import episteer as es
from episteer.tables.lookup import read_array, read_columns

FILES = Path(__file__).parent / "files"
WEEKS = ["2020-12-21", "2020-12-28", "2021-01-04"]
SUNDAYS = ["2025-12-21", "2025-12-28", "2026-01-04"]
MONTHS = ["2020-11-01", "2020-12-01", "2021-01-01"]
QUARTERS = ["2020-07-01", "2020-10-01", "2021-01-01"]


@pytest.mark.parametrize(
    ("name", "options", "times", "values"),
    [
        ("week-53.csv", {"time": "YEAR,WEEK", "dates": "mmwr"}, SUNDAYS, [10, 20, 30]),
        ("epoch-1904.xlsx", {}, [f"2020-03-0{day}" for day in "1234"], [10, 11, 12, 13]),
        ("seasons.csv", {}, [2009, 2010, 2011], [5, 9, 7]),
        ("padded-day.csv", {}, ["2022-04-08", "2022-04-09", "2022-04-10"], [3, 4, 5]),
        ("year-week.csv", {"time": "Year,W"}, WEEKS, [1, 2, 3]),
        ("merged-years.xlsx", {"time": "year,week"}, [*WEEKS, "2021-01-11"], [10, 11, 12, 13]),
        ("open-age.csv", {"time": "Age"}, [0, 1, 2, 3], [0.003, 0.0002, 0.0001, 0.5]),
        ("codes.csv", {"add_up": True}, ["2020-03-19", "2020-03-20"], [6, 8]),
        ("flagged.tsv", {}, ["2019-12-30", "2020-01-06", "2020-01-13"], [202, 175, 153]),
    ],
)
def test_files(name, options, times, values):
    data = es.read_data(FILES / name, **options).to_dict()
    assert (data["time"], list(data["values"].values())) == (times, [values])
    assert ["flags were dropped" in w for w in data["warnings"]] == [True] * ("flag" in name)


@pytest.mark.parametrize(
    ("header", "cells", "times"),
    [
        ("SE;ano", "52;2020 | 53;2020 | 1;2021", WEEKS),
        ("Jahr;Nr", "2020;52 | ;53 | 2021;1", WEEKS),
        ("year;period", "2020;W52 | 2020;W53 | 2021;W01", WEEKS),
        ("MMWR Year;MMWR Week", "2025;52 | 2025;53 | 2026;1", SUNDAYS),
        ("mmwr_week", "202552 | 202553 | 202601", SUNDAYS),
        ("year;month", "2020;November | 2020;Dec | 2021;janvier", MONTHS),
        ("m;y", "11;2020 | 12;2020 | 1;2021", MONTHS),
        ("period", "2020 NOV | 2020 DEC | 2021 JAN", MONTHS),
        ("Month", "Nov-20 | Dec-20 | Jan-21", MONTHS),
        ("Month", "November, 2020 | December, 2020 | January, 2021", MONTHS),
        ("day;month;year", "1;11;2020 | 1;12;2020 | 1;1;2021", MONTHS),
        ("Year;Month;Day", "2020;Nov;1 | 2020;Dec;1 | 2021;Jan;1", MONTHS),
        ("year;doy", "2020;306 | 2020;336 | 2021;1", MONTHS),
        ("month", "March | April | May", [3, 4, 5]),
        ("when", "2020Q3 | 2020 Q4 | 2021-Q1", QUARTERS),
        ("when", "Q3 2020 | Q4/2020 | Q1-2021", QUARTERS),
        ("year;quarter", "2020;3 | 2020;4 | 2021;1", QUARTERS),
        ("winter", "1998/99 | 1999/00 | 2000/01", [1998, 1999, 2000]),
        ("Saison", "2018–2019 | 2019-2020 | 2020/2021", [2018, 2019, 2020]),
        ("age", "83 | 84 | 85 and over", [83, 84, 85]),
        ("age", "83 | 84 | ≥85", [83, 84, 85]),
    ],
)
def test_times_and_how_they_are_saved(file, tmp_path, header, cells, times):
    rows = (f"{cell};{k}" for k, cell in enumerate(cells.split(" | ")))
    data = es.read_data(file("\n".join([f"{header};n", *rows])), time=header.replace(";", ","))
    assert (data.to_dict()["time"], data["n"].tolist(), data.warnings) == (times, [0, 1, 2], ())
    data.save(tmp_path / "clean.csv")
    again = es.read_data(tmp_path / "clean.csv")
    assert (again.to_dict()["time"], again.period) == (times, data.period)


@pytest.mark.parametrize(
    ("text", "time", "message"),
    [
        ("y,w,n\n2025,52,1\n2025,53,2\n", "y,w", "2025 has 53 MMWR weeks.*--dates mmwr"),
        ("y,mmwr week,n\n2015,52,1\n2015,53,2\n", "y,mmwr week", "53 ISO weeks.*--dates week"),
        ("y,k,n\n2020,1,1\n2020,2,2\n", "y,k", "what 'k' counts"),
        ("y,biweek,n\n1950,25,1\n1950,26,2\n", "y,biweek", "what 'biweek' counts"),
        ("s,w,n\n2019-20,52,1\n2019-20,1,2\n", "s,w", "in which year"),
        ("date,n\n3/21,1\n3/22,2\n", None, "'3/21' is not a date"),
        ("date,n\nMar-21,1\nMar-22,2\n", None, "a day with no year"),
        ("age,n\n0,1\n1+,2\n2,3\n3,4\n", "age", "'1[+]' overlaps"),
        ("day,n\n1,4\n2,5 k\n3,6\n", None, "'5 k' is not a number"),
        ("day,n\n1,4\n1,5\n2,6A\n2,6\n", None, "'6A' is not a number"),
    ],
)
def test_what_stays_in_doubt(file, text, time, message):
    with pytest.raises(es.DataError, match=message):
        es.read_data(file(text), time=time)


def test_mmwr_weeks_over_many_years(file):
    """A week runs from Sunday, and belongs to the year that has at least four of its days."""
    sundays = [dt.date(1997, 12, 28) + dt.timedelta(weeks=k) for k in range(1600)]
    rows, year, week = ["year,week,n"], 1997, 52
    for sunday in sundays:
        days = [(sunday + dt.timedelta(k)).year for k in range(7)]
        year, week = (year + 1, 1) if days.count(year + 1) >= 4 else (year, week + 1)
        rows.append(f"{year},{week},1")
    data = es.read_data(file("\n".join(rows)), time="year,week", dates="mmwr")
    assert (data.to_dict()["time"], data.warnings) == (list(map(str, sundays)), ())
    short = [row for row in rows if row.startswith(("year", "2015", "2016"))]
    warnings = es.read_data(file("\n".join(short)), time="year,week").warnings
    assert "2015 ends with week 52, as it does in MMWR weeks" in warnings[0]


def test_eurostat(file):
    text = "freq,sex,geo\\TIME_PERIOD\t2019 \t2020 \t2021 p\n"
    text += "A,F,AT\t10 \t20 b\t30 ep\nA,M,AT\t1 \t2 \t: c\nA,T,AT\t11 \t22 b\t33 p\n"
    assert es.read_data(file(text), where="sex=F")["value"].tolist() == [10, 20, 30]
    assert es.read_data(file(text), by="sex").to_dict()["values"]["value[M]"] == [1, 2, None]
    assert es.read_data(file(text), add_up=True).to_dict()["values"]["value"] == [11, 22, None]


def test_a_column_for_each_month(file):
    data = es.read_data(file("area,Jan,Feb,Mar,Total\nA,1,2,3,6\nB,4,5,7,16\n"), where="area=B")
    assert (data.time.tolist(), data["value"].tolist()) == ([1, 2, 3], [4, 5, 7])


def test_percentages_and_fractions(file):
    assert read_columns(file("day;u\n0;0\n9;35%\n20;2,5 %\n"))[0]["u"].tolist() == [0, 0.35, 0.025]
    rates = read_array(file("age,rate\na,1/3\nb,1/5.2\nc,1/3650\n"), [list("abc")])[0]
    assert rates.tolist() == [1 / 3, 1 / 5.2, 1 / 3650]
    data = es.read_data(file("day,2.5%,50%,97.5%\n1,3,4,5\n2,4,5,6\n"))
    assert list(data.values) == ["2.5%", "50%", "97.5%"]


def test_a_merged_label_is_repeated_and_a_merged_count_is_not(tmp_path):
    book = openpyxl.Workbook()
    for row in (["area", "day", "n"], ["A", 1, 5], [None, 2], ["B", 1, 7], [None, 2, 8]):
        book.active.append(row)
    for cells in ("A2:A3", "A4:A5", "C2:C3"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    data = es.read_data(tmp_path / "a.xlsx", by="area").to_dict()
    assert data["values"] == {"n[A]": [5, None], "n[B]": [7, 8]}


@pytest.mark.parametrize("rows", [3, 3000])
def test_a_workbook_that_cannot_be_written(file, tmp_path, rows):
    resource = pytest.importorskip("resource")
    path = file("day,n\n" + "".join(f"{k},1\n" for k in range(rows)))
    done = subprocess.run(
        [sys.executable, "-B", "-m", "episteer", "data", path, "--out", tmp_path / "a.xlsx"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "cannot write" in done.stderr
