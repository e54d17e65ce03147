import csv

import numpy as np
import openpyxl
import pytest

import episteer as es
from episteer.sheets import write_table
from episteer.tables.contacts import reciprocity
from episteer.tables.lookup import read_array, read_columns, read_labels, read_matrix

AGES = ["child", "adult"]


@pytest.mark.parametrize(
    "text",
    [
        "8,6\n2,4.5\n",
        "8;6\n2;4,5\n",
        "8 6\n2 4,5\n",
        "Contacts a day\n8,6\n2,4.5\n",
        ",child,adult\nchild,8,6\nadult,2,4.5\n",
        "who,Adult,Child\nchild,6,8\nadult,4.5,2\n",
        "who,child,adult\nadult,2,4.5\nchild,8,6\n",
        "adult,child\n4.5,2\n6,8\n",
        "adult,4.5,2\nchild,6,8\n",
        "adult,child,who\n6,8,child\n4.5,2,adult\n",
        "child,adult\nchild,8,6\nadult,2,4.5\n",
        '"","V1","V2"\n"1",8,6\n"2",2,4.5\n',
        ",0,1\n0,8,6\n1,2,4.5\n",
        "0,1\n8,6\n2,4.5\n",
        ",child,adult,Total\nchild,8,6,14\nadult,2,4.5,6.5\nTotal,10,10.5,20.5\n",
        "from,to,n\nadult,child,2\nchild,child,8\nchild,adult,6\nadult,adult,4.5\n",
    ],
)
def test_matrices_are_matched_to_the_group(file, text):
    assert read_array(file(text), [AGES, AGES])[0].tolist() == [[8, 6], [2, 4.5]]


@pytest.mark.parametrize("labels", [["0", "5", "10"], ["0", "5", "10+"], ["0-4", "5-9", "10+"]])
def test_matrices_whose_labels_are_numbers(file, labels):
    matrix = np.arange(9.0).reshape(3, 3) + 0.5
    rows = [",".join(map(str, [labels[a], *matrix[a, ::-1]])) for a in (1, 0, 2)]
    path = file("\n".join([",".join(["age", *labels[::-1]]), *rows]))
    np.testing.assert_array_equal(read_array(path, [labels, labels])[0], matrix)
    down, across, array, _ = read_matrix(path)
    assert down == across == (labels[1], labels[0], labels[2])
    np.testing.assert_array_equal(array, matrix[np.ix_([1, 0, 2], [1, 0, 2])])


@pytest.mark.parametrize(
    "text",
    [
        "1000\n3000\n",
        "1000,3000\n",
        "people\n1000\n3000\n",
        "0.0,1000\n1.0,3000\n",
        "adult,child\n3000,1000\n",
        "age,people\nADULT ,3000\nchild,1000\nTotal,4000\n\nSource: a census\n",
        "people;age\n3 000;adult\n1 000;child\n",
    ],
)
def test_vectors(file, text):
    assert read_array(file(text), [AGES])[0].tolist() == [1000, 3000]


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        ("age,n\nchild,1\nteen,2\n", [AGES], "lack 'adult', and have 'teen'"),
        ("age,n\nyoung,1\nold,2\n", [AGES], "lack 'child', 'adult'"),
        ("age,n\nchild,1\nadult,2\nold,3\n", [AGES], "have 'old'"),
        ("age,n\nchild,1\nadult,2\nChild,3\n", [AGES], "more than once"),
        ("age,n\nchild,1\nadult,\n", [AGES], "line 3.*missing"),
        ("age,n\nchild,-\nadult,2\n", [AGES], "line 2.*missing"),
        ("age,n\nchild,about 1\nadult,2\n", [AGES], "'about 1' is not a number"),
        ("age,n\n1,5\n2,6\n3,9\n", [["0", "1", "2"]], "lack '0', and have '3'"),
        ("age,n,m\nchild,1,3\nadult,2,4\n", [AGES], "name one of 'n', 'm'"),
        ("0,\n1,\n2,\n", [["a", "b", "c"]], "no values beside"),
        ("1\n2\n3\n", [AGES], "3 rows where the group has 2"),
        ("8,6,1\n2,4,1\n", [AGES, AGES], "2 rows and 3 columns"),
        (",child,adult\nchild,8,\nadult,2,4\n", [AGES, AGES], "missing"),
        (",a,b\na,8,6\nb,2,4\n", [AGES, AGES], "lack 'child'"),
    ],
)
def test_tables_that_do_not_fit_the_group(file, text, axes, message):
    with pytest.raises(es.DataError, match=message):
        read_array(file(text), axes)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("age,n\n0-4,1\n5+,2\nTotal,3\n", ("0-4", "5+")),
        ("n,age\n7,0-4\n9,5+\n", ("0-4", "5+")),
        ("age,n\n0-4,unknown\n5-9,2\n10+,3\n", ("0-4", "5-9", "10+")),
        ("age,n\n0,7\n1,8\n2+,9\n", ("0", "1", "2+")),
        ("age,n\n0-4,7\n5-9,8\n10+,\n", ("0-4", "5-9", "10+")),
        ("0.000,7\n1.000,3\n", ("0", "1")),
        ("child\nadult\n", ("child", "adult")),
        ("age group\nchild\nadult\n", ("child", "adult")),
        ("child,adult\n8,6\n2,4\n", ("child", "adult")),
    ],
)
def test_labels(file, text, labels):
    assert read_labels(file(text))[0] == labels


def test_columns_for_scenarios(file):
    path = file('# a plan\n,case,BETA,"C[a,b]",notes\n0,low,0.2,1.125,\n1,high,0.4,200,\n')
    columns, _ = read_columns(path, known=["beta"])
    assert {n: v.tolist() for n, v in columns.items()} == {
        "beta": [0.2, 0.4],
        "C[a,b]": [1.125, 200],
    }
    assert list(read_columns(file("name,beta\n,0.2\n,0.3\n"))[0]) == ["beta"]
    assert read_columns(file("beta\n0,25\n0,3\n"))[0]["beta"].tolist() == [0.25, 0.3]


@pytest.mark.parametrize(
    "text",
    [
        *(f"beta\n{slip}\n0.3\n0.4\n" for slip in ("NaN", "inf", "#N/A", "about 0.2", "-")),
        "beta\n0.3\n0.4\noops\n",
        "beta,gamma\nNA,NA\n0.3,0.1\n",
        "beta,gamma\nhigh,0.2\nlow,0.1\n",
        "gamma,u\n0.1,50%\n0.2,70\n",
        "gamma,u\n0.1,\n0.2,\n",
        "0.3,0.1\n0.4,0.2\n",
    ],
)
def test_a_flawed_case_is_never_dropped(file, text):
    with pytest.raises(es.DataError):
        read_columns(file(text), known=["beta"])


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_written_numbers_read_back(tmp_path, suffix):
    columns = {"#x": [1.125, 304.0], "C[a,b]": np.array([1e-300, 1 / 3]), "-n": [1, 2000]}
    write_table(tmp_path / f"a.{suffix}", columns, comments=["one, =two"])
    again, _ = read_columns(tmp_path / f"a.{suffix}")
    assert list(again) == list(columns)
    np.testing.assert_allclose(list(again.values()), list(columns.values()), rtol=1e-15)


def test_text_never_becomes_a_formula(tmp_path):
    texts = ["=1+1", "+1", "-x", "@a", " =1", "plain"]
    write_table(tmp_path / "a.csv", {"=name": texts, "n": [-1.5] * 6})
    with open(tmp_path / "a.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", "'+1", "'-x", "'@a", "' =1", "plain"]
    assert rows[1][1] == "-1.5"
    write_table(tmp_path / "a.xlsx", {"=name": texts})
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert [(c.value, c.data_type) for c in cells] == [(t, "s") for t in ["=name", *texts]]


def test_reciprocity():
    contacts, people = np.array([[8, 6], [2, 4]]), [1000, 3000]
    assert reciprocity(contacts, people, AGES).ok
    turned = reciprocity(contacts.T, people, AGES)
    # 2,000 contacts one way and 18,000 the other.
    assert turned.mismatch == pytest.approx(16 / 20)
    assert turned.transposed
    assert "transposed" in turned.warnings[0]
    lopsided = reciprocity(contacts, [1000, 1000], AGES)
    assert not lopsided.ok
    assert "not reciprocal" in lopsided.warnings[0]
