"""No row of data is dropped, and no total counted twice, in silence."""

import json
import random
from pathlib import Path

import numpy as np
import pytest

import episteer as es
from episteer.cli.main import run
from episteer.tables.lookup import read_array, read_columns, read_labels, read_matrix

FILES = Path(__file__).parent / "files"
ROWS = ["children,10", "adults,20", "old,4"]


def test_a_first_row_without_a_number():
    with pytest.raises(es.ModelError, match=r"line 2.*'unknown' is not a number"):
        es.load(FILES / "first-missing.epi")


@pytest.mark.parametrize("header", [[], ["group,n"], ["who,n"], ["A title", "", "age,people"]])
@pytest.mark.parametrize("first", [True, False])
def test_a_flawed_row_is_kept_or_named(file, header, first):
    labels = ["infants", "in a care home now", "(other)", "*new", "Source", "# 3", "#3 b", "5+"]
    for row in (f"{a},{b}" for a in labels for b in ["unknown", "", "-", "7", "ca. 7", "lots"]):
        label, value = row.split(",")
        if label[0] == "#" and value != "7":
            continue  # Nothing tells these from a comment.
        if not first and label in ("(other)", "*new", "Source") and not value:
            continue  # Nor these from a note.
        lines = [*header, row, *ROWS] if first else [*header, *ROWS, row]
        found, warnings = read_labels(file("\n".join(lines)))
        assert label in found or any(label in warning for warning in warnings), lines


@pytest.mark.parametrize(
    ("text", "labels", "warning"),
    [
        ("upper class\nlower class\n", ("upper class", "lower class"), ""),
        ("under 1\n1-4\n5+\n", ("under 1", "1-4", "5+"), ""),
        ("infants\n1-4\n5+\n", ("1-4", "5+"), "'infants' was taken for a heading"),
        ("infants,lots\na,1\nb,5\n", ("a", "b"), "line 1: 'infants' was taken for a heading"),
        ("country,Population 2020\na,1\nb,5\n", ("a", "b"), ""),
        ("child,adult,Total\n1,2,3\n", ("child", "adult"), ""),
        ("age,n\na,1\nAll ages,6\nb,2\nc,3\n", ("a", "b", "c"), ""),
        ("age,cfr\na,0.1\nb,0.4\nTotal,0.2\n", ("a", "b"), ""),
        ("age,n\na,1\nb,2\nTotal,9\n", ("a", "b"), "line 4: 'Total' was taken for a total"),
        ("age,n\nAll,7\na,3\nb,4\n", ("a", "b"), "line 2: 'All' is the sum"),
        ("dose,n\nnone,3\nsome,4\nall,5\n", ("none", "some", "all"), "if it is a total"),
        ("area,n\nUK,67\nEngland,56\nrest,11\n", ("UK", "England", "rest"), "'UK' is the sum"),
        ("age,n\n0-59,5\n60+,4\n60-69,2\n", ("0-59", "60+", "60-69"), "'60-69' lies within '60+'"),
        ("age,n\n0-5,10\n5-10,20\n10+,30\n", ("0-5", "5-10", "10+"), ""),
        ("area,n\na,5653\nb,1553\nc,4100\nd,3105\n", tuple("abcd"), "rows from 'b' to 'c'"),
        ("age,n\na,1\nb,2\n__________\n© An office\n", ("a", "b"), ""),
        ("kind,n\na,10\nb,20\nc,30\n", ("a", "b", "c"), ""),
        ("kind,share\na,0.5\nb,0.3\nc,0.2\n", ("a", "b", "c"), ""),
        ("area,n\na,1\nb,2\nSource: census,2021\n", ("a", "b"), "taken for a title or a note"),
    ],
)
def test_groups(file, text, labels, warning):
    found, warnings = read_labels(file(text))
    assert found == labels
    assert [warning in said for said in warnings] == [True] * bool(warning)


def test_a_total_in_the_first_row():
    model = es.load(FILES / "total-first.epi")
    assert (es.simulate(model, times=[0])["people"][0], model.warnings) == (600, ())


def test_totals_on_any_side_of_a_matrix(file):
    path, ab, xyz = file(",Total,a,b\nTotal,10,4,6\na,3,1,2\nb,7,3,4\n"), ["a", "b"], list("xyz")
    assert read_matrix(path)[2].tolist() == [[1, 2], [3, 4]]
    assert read_array(path, [ab, ab])[0].tolist() == [[1, 2], [3, 4]]
    path = file(",x,y,z,All\na,1,2,3,6\nb,4,5,6,15\n")
    assert read_array(path, [ab, xyz])[0].tolist() == [[1, 2, 3], [4, 5, 6]]
    rows = "a,m,1\na,f,2\na,both,3\nb,m,4\nb,f,5\nb,both,9\nTotal,both,12\n"
    assert read_array(file("age,sex,n\n" + rows), [ab, ["m", "f"]])[0].tolist() == [[1, 2], [4, 5]]


def test_a_case_whose_name_begins_with_a_hash(capsys):
    model, cases = str(FILES / "sir.epi"), str(FILES / "hash-label.csv")
    assert read_columns(cases)[0]["beta"].tolist() == [0.21, 0.22, 0.6]
    assert run(["stress", model, "--keep", "I <= 30000", "--scenarios", cases, "--json"]) == 1
    assert "was read as a row" in " ".join(json.loads(capsys.readouterr().out)["warnings"])


@pytest.mark.parametrize(
    ("text", "levels", "warning"),
    [
        ("name,u\nnone,0\npartial,0.5\ntotal,0.9\n", [0, 0.5, 0.9], ""),
        ("name,u\n#1 mild,0.2\n#2 severe,0.6\n", [0.2, 0.6], "was read as a row"),
        ("time,x\nstart,u\n1,0.2\n2,0.6\n", [0.2, 0.6], "was taken for the header"),
        ("name,u\na,0.3\nb,0.5\ntotal,0.8\n", [0.3, 0.5], "if it is a case, rename it"),
        ("name,u\na,0.3\n# b,0.9\nc,0.5\n", [0.3, 0.5], "line 3: '# b,0.9' looks like a row"),
        ("time,u\n0,0.3\n# 10,0.9\n", [0.3], "looks like a row"),
        ("# seed,1\nname,u\n# the mild ones, first\na,0.3\nc,0.5\n", [0.3, 0.5], ""),
        ("name,u\na,0.3\nb,0.5\nthe worst case of all\n", [0.3, 0.5], "line 4"),
    ],
)
def test_cases_and_schedules(file, text, levels, warning):
    columns, warnings = read_columns(file(text))
    assert columns["u"].tolist() == levels
    assert {warning in said for said in warnings} == ({True} if warning else set())


def test_sums_leave_out_the_rows_for_all():
    data = es.read_data(FILES / "all-rows.csv", add_up=True)
    assert data["cases"].tolist() == [15, 27]
    assert "'All' in 'age' are totals" in data.warnings[0]


@pytest.mark.parametrize("seed", range(12))
def test_sums_of_tables_with_margins(file, seed):
    chance, counts = random.Random(seed), np.random.default_rng(seed).integers(5, 900, (4, 3, 2))
    names = chance.sample(["Total", "All", "00+", "Deutschland", "T", "", "insgesamt"], 2)
    areas, sexes = ["a", "b", "c", names[0]], chance.choice([["m", "f", names[1]], [1, 2, 0]])
    rows = []
    for day, block in enumerate(counts):
        block = np.vstack([block, block.sum(axis=0)])
        block = np.column_stack([block, block.sum(axis=1)])
        rows += [f"{day},{areas[a]},{sexes[s]},{n}" for (a, s), n in np.ndenumerate(block)]
    chance.shuffle(rows)
    path = file("\n".join(["day,area,sex,n", *rows]))
    assert es.read_data(path, add_up=True)["n"].tolist() == counts.sum(axis=(1, 2)).tolist()
    by_area = es.read_data(path, add_up=True, by="area", columns="n")
    assert by_area["n[b]"].tolist() == counts[:, 1].sum(axis=1).tolist()


def test_sums_whose_totals_do_not_fit(file):
    def added(*rows):
        lines = (f"{day},{label},{n + day}" for day in (0, 10) for label, n in rows)
        return es.read_data(file("\n".join(["day,area,n", *lines])), add_up=True)

    short = added(("a", 10), ("b", 20), ("Total", 70))
    assert short["n"].tolist() == [30, 50]
    assert "do not add up" in short.warnings[0]
    assert added(("a", 10), ("b", 20), ("c", 30))["n"].tolist() == [60, 90]
    assert "'60-69' lies within" in added(("0-59", 1), ("60+", 7), ("60-69", 2)).warnings[0]
    with pytest.raises(es.DataError, match=r"'World'.*overlap"):
        added(("France", 10), ("Europe", 40), ("Asia", 50), ("World", 90))


@pytest.mark.parametrize("order", ["abcdefg", "gcfadbe", "bcde"])
def test_sums_over_several_levels_are_flagged(file, order):
    rows = []
    for day, (c, d, f, g) in enumerate([(3, 14, 15, 9), (26, 5, 35, 8), (9, 7, 93, 2)]):
        counts = dict(zip("abcdefg", (c + d + f + g, c + d, c, d, f + g, f, g), strict=True))
        rows += [f"{day},{area},{counts[area]}" for area in order]
    data = es.read_data(file("\n".join(["day,area,n", *rows])), add_up=True)
    assert "count twice" in data.warnings[0]


def test_totals_in_place_of_a_time(file):
    text = "month,n\nAll,7\n2020-11,1\n2020-12,2\nTotal 2020,3\n2021-01,4\nTotal 2021,4\n"
    assert es.read_data(file(text))["n"].tolist() == [1, 2, 4]


def test_a_wide_file_with_totals(file):
    path = file("area,2019,2020,2021,later\nTotal,4,6,9,1\na,1,2,4,0\nb,3,4,5,1\n")
    data = es.read_data(path, add_up=True)
    assert data["value"].tolist() == [4, 6, 9]
    assert "left out: 'later'" in data.warnings[0]
    with pytest.raises(es.DataError, match="2 rows of series"):
        es.read_data(file("what,2019,2020,2021\nDeaths,1,2,4\nTotal,30,40,50\n"))
