import json

from episteer.cli.main import run

LONG = "Week;Region;Cases\n2020-W53;North;17\n2020-W53;South;4\n2021-W01;North;NA\n"


def test_the_answer_has_times_values_and_how_the_file_was_read(tmp_path, capsys):
    (path := tmp_path / "flu.csv").write_text(LONG)
    assert run(["data", str(path), "--where", "region=north", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["time"] == ["2020-12-28", "2021-01-04"]
    assert answer["values"] == {"Cases": [17, None]}
    assert answer["read_as"]["separator"] == "semicolon"
    assert run(["data", str(path), "--by", "Region", "--out", str(tmp_path / "clean.csv")]) == 0
    assert "ISO weeks" in capsys.readouterr().out
    clean = "week,Cases[North],Cases[South]\n2020-W53,17,4\n2021-W01,,\n"
    assert (tmp_path / "clean.csv").read_text() == clean


def test_an_ambiguous_file_names_the_flag_and_is_never_overwritten(tmp_path, capsys):
    (path := tmp_path / "flu.csv").write_text(LONG)
    assert run(["data", str(path)]) == 2
    assert "--where Region=North" in capsys.readouterr().err
    assert run(["data", str(path), "--sum", "--out", str(path)]) == 2
    assert path.read_text() == LONG
