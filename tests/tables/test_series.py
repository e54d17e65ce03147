import datetime as dt
import pickle
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import episteer as es
from episteer.tables import grid, reader

DAYS = ["2021-03-11", "2021-03-12", "2021-03-13"]
CASES = [304, 4040, 12345]
ROWS = "2021-03-11,304\n2021-03-12,4040\n2021-03-13,12345\n"
PLAIN = "date,cases\n" + ROWS


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return es.read_data(path, **options)

    return read


def series(times, name="date"):
    return f"{name};cases\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times))


SAME = {
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Fälle nach Tag\n" + PLAIN).encode("cp1252"),
    "semicolons": PLAIN.replace(",", ";"),
    "aligned with spaces": PLAIN.replace(",", "    "),
    "aligned with tabs": "date\t\tcases\n" + ROWS.replace(",", "\t"),
    "space after commas": PLAIN.replace(",", ", "),
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "titles": "Daily cases, by day, all ages\n,\n" + PLAIN,
    "details above": "Exported,2025-09-01\nPopulation,763\n\n" + PLAIN,
    "title above spaces": "Cases in the year 2021\n" + PLAIN.replace(",", " "),
    "notes": PLAIN + "\nSource: the office, 2021, page 3\n* provisional\n",
    "notes below spaces": PLAIN.replace(",", " ") + "Data from the 2021 survey\n",
    "more notes than rows": PLAIN + "\n" + "Note: counts may be revised later\n" * 30,
    "total": PLAIN + "Total,16689\n",
    "units": "date,cases\n,(people)\n" + ROWS,
    "groups above": "When,What\n" + PLAIN,
    "comments": "# made, by hand\n" + PLAIN.replace("4040\n", "4040\n# odd\n,\n  \n"),
    "header in a comment": "# date cases\n" + ROWS.replace(",", " "),
    "header again": PLAIN.replace("4040\n", "4040\ndate,cases\n"),
    "fence": f"```csv\n{PLAIN}```\n",
    "spaces and case": " Date , CASES \n" + ROWS.replace(",", " , "),
    "newest first": "date,cases\n" + "".join(reversed(ROWS.splitlines(True))),
    "pandas index": ",date,cases\n" + "".join(f"{k},{r}" for k, r in enumerate(ROWS.splitlines(1))),
    "R row names": '"date" "cases"\n"1" 2021-03-11 304\n"2" 2021-03-12 4040\n"3" 2021-03-13 12345',
    "thousands commas": 'date,cases\n2021-03-11,304\n2021-03-12,"4,040"\n2021-03-13,"12,345"\n',
    "thousands points": "date;cases;rate\n11.3.21;304;0,5\n12.3.21;4.040;7\n13.3.21;12.345;21",
    "thousands points alone": "date;cases\n11.03.2021;304\n12.03.2021;4.040\n13.03.2021;12.345",
    "thousands spaces": "date;cases\n2021-03-11;304\n2021-03-12;4\xa0040\n2021-03-13;12'345\n",
    "exponents": "date;cases\n2021-03-11;3,04E+02\n2021-03-12;4,04E+03\n2021-03-13;１２３４５\n",
    "clock and spaces": "date cases\n" + ROWS.replace(",", " 18:00 "),
    "quoted remark": 'date,cases,note\n2021-03-11,304,"a,\nb"\n2021-03-12,4040,\n2021-03-13,12345,',
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_files_as_people_save_them(read, content):
    data = read(content)
    assert data.to_dict()["time"] == DAYS
    assert data["cases"].tolist() == CASES


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT17:00:00",
        "%Y-%m-%d 23:30:00-05:00",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%d.%m.%y",
        "%m/%d/%y",
        "%d/%m/%Y 6:00 PM",
        "%d-%b-%y",
        "%d %B %Y",
        "%A, %B %d, %Y",
        "%d. März %Y",
        "%d de marzo de %Y",
    ],
)
def test_date_forms(read, form):
    assert (
        read(series(dt.date.fromisoformat(d).strftime(form) for d in DAYS)).to_dict()["time"]
        == DAYS
    )


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("week", ["2020-W52", "2020-W53", "2021-W01"]),
        ("Meldewoche", ["2020W52", "2020W53", "2021W1"]),
        ("year_week", ["2020-52", "2020-53", "2021-01"]),
        ("week", [202052, 202053, 202101]),
        ("when", ["KW 52/2020", "KW 53/2020", "KW 1/2021"]),
        ("date", [44186, 44193, 44200]),
        ("timestamp", [1608508800, 1609113600, 1609718400]),
    ],
)
def test_weeks_and_counted_dates(read, name, times):
    assert read(series(times, name)).to_dict()["time"] == ["2020-12-21", "2020-12-28", "2021-01-04"]


def test_year_and_week_in_two_columns(read):
    text = "year,week,n\n2020,53,1\n2021,1,2\n"
    with pytest.raises(es.DataError, match="--time year,week"):
        read(text)
    assert read(text, time="year,week").to_dict()["time"] == ["2020-12-28", "2021-01-04"]


def test_week_numbers_that_start_again_are_flagged(read):
    assert "out of order" in read(series([51, 52, 1, 2], "week")).warnings[0]


def test_hours_are_kept_only_if_they_are_the_rule(read):
    hourly = ["2021-03-28T01:00+01:00", "2021-03-28T03:00+02:00", "2021-03-28T04:00+02:00"]
    assert (np.diff(read(series(hourly)).time) == np.timedelta64(1, "h")).all()
    daily = ["2021-03-01T18:00", "2021-03-02T17:00", "2021-03-03T09:00", "2021-03-04T18:00"]
    assert read(series(daily)).to_dict()["time"] == [day[:10] for day in daily]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (series(["03/04/2020", "04/04/2020"]), "could be 2020-04-03 or 2020-03-04.*--dates dmy"),
        (series(["20/03/13", "20/03/14", "20/03/15"]), "--dates ymd"),
        (series(["13/04/2020", "04/14/2020"]), "line 3.*order of the rows before"),
        (series(["2021-W52", "2021-W53"]), "line 3.*not in the calendar"),
        (series(["2021-02-28", "2021-02-30"]), "line 3.*not in the calendar"),
        (series(["2021-03-01", "soon", "2021-03-03"]), "line 3.*'soon' is not a date"),
        (series(["2021-03-01", "", "2021-03-03"]), "line 3.*no date"),
        (series(["2021-03-01", "2021-03-01"]), "2 rows for 2021-03-01.*--sum"),
        ("day\tn\n1\t1.234\n2\t2.345\n", "could be 1.234 or 1234.*--decimal"),
        ("day,n\n1,304\n2,4.040\n", "could be 4.04 or 4040"),
        ("day;n\n1;1,5\n2;2.5\n", "decimal comma, but '2.5'"),
        ("day,n\n1,3\n2,4,040\n3,5\n", "line 3: the row has 3 fields"),
        ("day,n\n1,3,5\n2,4,5\n", "line 2: the row has 3 fields"),
        ("day a b\n1 2 3\n2 5\n3 4 5\n", "line 3: the row has 2 fields"),
        ("day,n\n1,about 3\n2,4\n3,5\n", "line 2, column 'n': 'about 3' is not a number"),
        ("day,n\n1,3\n2,4\n3,<5\n", "'<5' is not a number.*--missing"),
        ("day,n\n1,3\n2,12²\n3,5\n", "is not a number"),
        ("day,n\n1,3\n2,1e999\n3,5\n", "is not a number"),
        ('day,n,note\n1,3,"a\n2,4,b\n3,5,c\n', "line 2: a quotation mark is not closed"),
        ("day,n,n\n1,3,4\n2,4,5\n", "2 columns called 'n'"),
        ("from,to,n\n2021-03-01,2021-03-07,1\n2021-03-08,2021-03-14,2\n", "--time"),
        ("date,cases\n", "no rows"),
        ("", "is empty"),
        ("day,n,où\n1,2,Köln\n".encode() + b"2,3,K\xf6ln\n", "line 3: a byte is not UTF-8"),
        (b"\xd0\xcf\x11\xe0 and so on", "old or password-protected Excel"),
        (b"PK\x03\x04 cut short", "cannot read .* as an Excel workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(es.DataError, match=message):
        read(content)


def test_the_flags_settle_it(read):
    dates = series(["03/04/2020", "04/04/2020"])
    assert read(dates, dates="dmy").to_dict()["time"] == ["2020-04-03", "2020-04-04"]
    assert read(dates, dates="mdy").to_dict()["time"] == ["2020-03-04", "2020-04-04"]
    assert read("day\tn\n1\t1.234\n2\t2.345\n", decimal=",")["n"].tolist() == [1234, 2345]
    assert read("day\tn\n1\t1.234\n2\t2.345\n", decimal="point")["n"].tolist() == [1.234, 2.345]
    censored = read("day,n\n1,<5\n2,-99\n3,5\n", missing=["<5", -99])
    assert censored.to_dict()["values"] == {"n": [None, None, 5]}
    assert list(read("day,Łódź\n1,2\n2,3".encode("cp1250"), encoding="cp1250").values) == ["Łódź"]


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "-", ".", "NaN", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("row", range(3))
def test_missing_is_never_zero(read, spelling, row):
    data = read(PLAIN.replace(f",{CASES[row]}\n", f",{spelling}\n"))
    assert data.to_dict()["values"]["cases"] == [None if k == row else CASES[k] for k in range(3)]


LONG = """week\tregion\tage\tcases\trate
2020-W52\tKöln\t0-14\t1\t0,5
2020-W52\tKöln\t15+\t1.002\t7
2020-W52\tBonn\t15+\t4\t1
2020-W53\tKöln\t0-14\t3\t1
2020-W53\tKöln\t15+\t2.005\t9
2020-W53\tBonn\t15+\tNA\t1
"""


def test_a_long_file(read):
    with pytest.raises(es.DataError, match=r"3 rows for 2020-12-21.*--where 'region=Köln'"):
        read(LONG)
    assert read(LONG, where=["Region= KÖLN", "age=15+"])["cases"].tolist() == [1002, 2005]
    assert read(LONG, where={"region": "Köln"}, add_up=True)["cases"].tolist() == [1003, 2008]
    assert read(LONG, where={"region": "Köln"}, by="age")["cases[0-14]"].tolist() == [1, 3]
    assert read(LONG, add_up=True).to_dict()["values"]["cases"] == [1007, None]
    with pytest.raises(es.DataError, match="did you mean 'Köln'"):
        read(LONG, where={"region": "Koln"})


def test_a_label_with_stray_spaces_is_the_same_label(read):
    assert read("day,area,n\n1,a ,5\n2,a,6\n3,a  ,7\n", by="area")["n[a]"].tolist() == [5, 6, 7]


def test_a_label_written_once_for_a_block_is_flagged(read):
    data = read("region,day,n\nA,1,5\n,2,6\nB,1,7\n,2,8\n", where={"region": "A"})
    assert "fill the label down" in data.warnings[0]


def test_a_wide_file(read):
    text = "State,Country,Lat,1/30/20,1/31/20,2/1/20\n"
    text += ',"Korea, South",35.9,1,2,4\nA,B,1,0,,5\n,B,2,7,8,9'
    data = read(text, where={"Country": "Korea, South"}).to_dict()
    assert data["time"] == ["2020-01-30", "2020-01-31", "2020-02-01"]
    assert data["values"] == {"value": [1, 2, 4]}
    assert read(text, where=["Country=B", "State="])["value"].tolist() == [7, 8, 9]
    with pytest.raises(es.DataError, match=r"3 rows of series.*--where"):
        read(text)
    years = read("Source,a bank\n\ncountry,2018,2019,2020\nA,1,2,3\nB,4,5,7\n", where="country=B")
    assert (years.time.tolist(), years["value"].tolist()) == ([2018, 2019, 2020], [4, 5, 7])


def test_cumulative_counts_span_gaps_and_report_corrections(read):
    data = read("day,n\n1,10\n2,15\n3,\n4,25\n5,22\n", cumulative="n", first=2)
    assert data.to_dict()["values"] == {"n": [5, None, 10, -3]}
    assert data.since["n"][[0, 2, 3]].tolist() == [1, 2, 4]
    assert data.read_as["corrections"] == {"n": {"5": -3}}
    assert "downwards by 3 on 5" in data.warnings[0]


def test_two_rows_of_headings_are_joined(read):
    data = read("day,cases,,deaths,\n,men,women,men,women\n1,5,6,0,1\n2,7,8,1,2\n")
    assert list(data.values) == ["cases men", "cases women", "deaths men", "deaths women"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    table = [["A title"], [], [None, "date", "rate"]]
    table += [[None, dt.datetime(2021, 3, day), day / 8] for day in (11, 13, 15)]
    path = workbook(tmp_path / "a.xlsx", Notes=[["See the next sheet"]], Data=table)
    assert es.read_data(path)["rate"].tolist() == [1.375, 1.625, 1.875]
    workbook(path, One=table, Two=table[:-1])
    with pytest.raises(es.DataError, match="--sheet"):
        es.read_data(path)
    assert len(es.read_data(path, sheet="two").time) == 2
    workbook(path, Data=[["day", "n"], [1, 2], [2, "=B2+1"], [3, 4]])
    with pytest.raises(es.DataError, match="B3: the formula has never been computed"):
        es.read_data(path)


def test_frames():
    frame = pd.DataFrame({"date": pd.to_datetime(DAYS), "n": pd.array([1, None, 3], dtype="Int64")})
    indexed = frame.set_index("date")
    for source in (frame, indexed, indexed["n"], frame[::-1], frame.to_dict("list")):
        data = es.read_data(source).to_dict()
        assert (data["time"], data["values"]) == (DAYS, {"n": [1, None, 3]})
    assert es.read_data(es.read_data(frame).to_pandas()).to_dict()["time"] == DAYS
    assert es.read_data({"t": np.arange(2), "x": [1.125, 304]})["x"].tolist() == [1.125, 304]


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_in_random_dialects(read, seed):
    rng = np.random.default_rng(seed)
    separator, point, mark = [(",", ".", ""), (";", ",", "."), ("\t", ".", ","), (" ", ",", "")][
        seed % 4
    ]
    values = np.round(rng.normal(size=(20, 3)) * 10.0 ** rng.integers(0, 7, 3), 2)
    values[:, 0] = np.round(values[:, 0])
    values[rng.random(values.shape) < 0.15] = np.nan
    days = [dt.date(2019, 12, 25) + dt.timedelta(k) for k in range(20)]
    form = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%Y", "%d-%b-%Y"])
    marks = str.maketrans({".": point, ",": mark})
    lines = ["Report of the year", "", separator.join(["date", "a", "b", "c"])][
        2 * (seed % 3 == 0) :
    ]
    for day, row in zip(days, values, strict=True):
        cells = (f"{x:,.{2 * (k > 0)}f}".translate(marks) for k, x in enumerate(row))
        lines.append(separator.join([day.strftime(form), *cells]))
    data = read("\r\n".join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert data.to_dict()["time"] == [day.isoformat() for day in days]
    np.testing.assert_array_equal(np.column_stack(list(data.values.values())), values)


def test_data_is_immutable_and_pickles(read):
    data = pickle.loads(pickle.dumps(read(PLAIN.replace("cases", "<b>"))))
    with pytest.raises(ValueError, match="read-only"):
        data["<b>"][0] = 1
    with pytest.raises(TypeError):
        data.values["x"] = 1
    assert "<b>" not in data._repr_html_()


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_saved_data_reads_back(read, tmp_path, suffix):
    data = read("week,=cmd,rate\n2020-W53,1,1.1250\n2021-W01,,304\n")
    data.save(tmp_path / f"clean.{suffix}")
    again = es.read_data(tmp_path / f"clean.{suffix}")
    assert again.period == "week"
    assert again.to_dict()["values"] == {"=cmd": [1, None], "rate": [1.125, 304]}


def test_limits(read, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 6)
    with pytest.raises(es.DataError, match="limit of 6 cells"):
        read(PLAIN)
    monkeypatch.setattr(grid, "MAX_CELLS", 10_000)
    monkeypatch.setattr(grid, "MAX_DIFFERENT", 100)
    with pytest.raises(es.DataError, match="limit of 100 different values"):
        read(series(range(1000)))
    monkeypatch.setattr(reader, "MAX_BYTES", 10)
    with pytest.raises(es.DataError, match="larger than the limit"):
        read(PLAIN)


def test_a_plain_file_needs_no_heavy_library():
    code = (
        "import sys, episteer, episteer.tables.lookup; episteer.read_data('simulated-counts');"
        "sys.exit(bool({'pandas', 'scipy', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
