"""Model files as editors save them, and text as it is pasted from slides and papers."""

import pytest
from language.random_texts import differences, meaning

import episteer as es

PLAIN = """title Café
param beta = 2*10^-3 "rate"
state S = 1 - 1e-3
state I = 1/4
flow infection: S -> I = beta*S^2*I*(t >= 0)
keep I <= 0.5
"""


def same_as_plain(model):
    assert model.title == "Café" and model.by_name["beta"].description == "rate"
    assert not differences(meaning(model), meaning(es.parse(PLAIN)))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    (tmp_path / "m.epi").write_bytes(PLAIN.replace("\n", ending).encode(encoding))
    model = es.load(tmp_path / "m.epi")
    same_as_plain(model)
    assert len(model.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("plain", "pasted"),
    [
        *(("-", dash) for dash in "−–—"),
        *(("*", times) for times in "×·⋅∗"),
        *(("->", arrow) for arrow in ("→", "⟶", "-->", "\uf0e0")),
        *((" ", space) for space in ("\xa0", "\u202f", "\t", " \u200b")),
        *(("\n", ending) for ending in ("\v", "\u2028", "  \n\n", "\n• ")),
        ("/", "÷"),
        ("<=", "≤"),
        (">=", "≥"),
        ("^2", "²"),
        ("^-3", "⁻³"),
        ('"rate"', "“rate”"),
        ('"rate"', "„rate“"),
        ("flow", "ﬂow"),
        ("S", "𝑆"),
        ("(t", "(𝑡"),
    ],
)
def test_pasted_signs(plain, pasted):
    same_as_plain(es.parse(PLAIN.replace(plain, pasted)))


def test_the_two_mus_are_one_name():
    assert meaning(es.parse("param \u00b5 = 3\nstate x = \u03bc"))["x"] == 3


def test_an_error_in_a_windows_file_has_the_editors_line_and_column(tmp_path):
    (tmp_path / "m.epi").write_bytes("state β = 1\r\n\r\nderiv β = −β×k\r\n".encode("utf-16"))
    with pytest.raises(es.ModelError, match=r"m\.epi:3:14: unknown name 'k'"):
        es.load(tmp_path / "m.epi")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.epi", rb"{\rtf1\ansi state x = 1}", "rich text"),
        ("m.docx", b"PK\3\4", "a Word file"),
        ("m.xml", b"\x1f\x8b\x08", "compressed"),
        ("m.epi", bytes(range(128)), "not a text file"),
        ("m.csv", b"1,2\n3,4", "episteer convert"),
    ],
)
def test_files_that_are_no_model(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(es.DataError, match=message):
        es.load(tmp_path / name)


def test_models_that_are_not_there(tmp_path):
    (tmp_path / "flu.epi.txt").write_text(PLAIN, encoding="utf-8")
    for source, message in [
        (tmp_path / "flu.epi", r"did you mean .*flu\.epi\.txt"),
        ("covid-mask", "did you mean 'covid-masks'"),
        (tmp_path, "cannot read"),
        (PLAIN, r"parse\(text\)"),
        (None, "its path or an example's name"),
    ]:
        with pytest.raises(es.EpisteerError, match=message):
            es.load(source)
