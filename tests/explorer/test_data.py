"""What the server makes of a table, against closed forms and against the command line."""

import base64
import html
import io
import json
import re
import shlex

import openpyxl
import pytest
from explorer import growing
from explorer.serving import MARKUP, own, upload

from episteer.cli.main import run
from episteer.explorer import tasks

ROUTES = ("read", "fit", "forecast", "advise", "export")
JOB = own(
    growing.MODEL,
    inputs={"u": [[0, 0], [4, 0.01]]},
    table=upload("this week.csv", growing.TABLE),
    reading={"dates": "dmy", "where": ["Region=Süd"]},
    fitting={"match": ["X=Stand"], "noise": ["lognormal"], "free": ["r=0.02..0.2"], "seed": 1},
    forecasting={"ahead": 2, "backtest": "2025-03-08"},
    planning={"risk": 0.25, "phases": 1, "keep": "X <= 600", "until": "2025-03-28"}
    | {"onlyWithinRun": True},
)


def _words(markup):
    return html.unescape(re.sub(r"(?s)<figure.*?</figure>|<[^>]*>", " ", markup)).split()


@pytest.fixture
def typed(tmp_path, monkeypatch, capsys):
    """Runs a command beside the job's files, and gives what it prints."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.epi").write_text(growing.MODEL, encoding="utf-8")
    (tmp_path / "this week.csv").write_text(growing.TABLE, encoding="utf-8")

    def printed(command):
        assert run(shlex.split(command)[1:]) == 0
        return capsys.readouterr()

    return printed


@pytest.mark.parametrize("task", ["read", "fit", "forecast", "advise"])
def test_the_page_says_what_its_command_says(server, typed, task):
    answer = server.answer(task, **JOB)
    printed = typed(answer["command"])
    said = _words(answer["summary" if task == "read" else "html"])
    theirs = printed.out.removeprefix("Growth\n").split()
    assert [word.rstrip(":") for word in said] == [word.rstrip(":") for word in theirs]
    assert printed.err.count("warning:") == len(answer["warnings"]) + answer.get("inherited", 0)


@pytest.mark.slow
def test_the_report_is_that_of_its_command_and_repeats_no_work(server, typed, tmp_path):
    server.answer("forecast", **JOB)
    server.answer("advise", **JOB)
    file = server.answer("export", what="report", live=True, **JOB)
    assert not re.search("fitting|searching|replaying", " ".join(server.stages))
    page = base64.b64decode(file["content"]).decode()
    assert 'id="live-data"' in page
    typed(file["command"])
    theirs = (tmp_path / file["name"]).read_text("utf-8")
    assert page.partition("episteer report")[0] == theirs.partition("episteer report")[0]
    assert "--data 'this week.csv' --dates dmy --where 'Region=Süd'" in html.unescape(page)


def test_a_report_without_a_plan_and_the_other_files(server):
    def exported(what, **more):
        file = server.answer("export", what=what, **JOB | more)
        return file["name"], base64.b64decode(file["content"]).decode()

    fitted = server.answer("fit", **JOB)["values"]["r"]
    name, text = exported("fitted")
    assert name == "own-fitted.epi"
    assert float(re.search(r"param r += (\S+)", text)[1]) == pytest.approx(fitted)
    assert exported("forecast")[1].count("2025-03-09,Stand,") == 2 * 23
    assert "2025-03-09" in exported("plan")[1]
    page = exported("report", planning=None)[1]
    assert "--no-plan" in page
    assert "--risk" not in page


def test_a_cancelled_step_keeps_the_fit_and_a_change_does_not(server):
    server.answer("fit", **JOB)
    endless = JOB | {"planning": {"risk": 0.01, "hold": 1, "until": 2000}}
    with server.client.stream("POST", "api/advise", json=endless) as reply:
        assert "progress" in next(reply.iter_lines())
    # The server hears of the hang-up before it answers this.
    server.answer("models")
    server.answer("forecast", **JOB | {"forecasting": {"ahead": 1}})
    assert "fitting" not in server.stages
    answer = server.answer("fit", **JOB | {"inputs": {}})
    assert "fitting" in server.stages
    assert answer["values"]["r"] == pytest.approx(growing.RATE, rel=1e-6)


def test_a_table_that_is_refused_still_offers_what_mends_it(server):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rise in (("North", 1), ("South", 5)):
        sheet = book.create_sheet(name)
        for row in [("day", "total"), *((day, rise * day**2) for day in range(4))]:
            sheet.append(row)
    book.save(content)
    table = upload("book.xlsx", content.getvalue())
    answer = server.answer("read", table=table)
    assert "several sheets" in answer["problem"]["message"]
    assert answer["sheets"] == ["Sheet", "North", "South"]
    answer = server.answer("read", table=table, reading={"sheet": "South", "cumulative": ["total"]})
    assert answer["drawn"] == [{"name": "total", "values": [None, 5, 15, 25]}]

    answer = server.answer("read", table=JOB["table"], reading={"dates": "dmy"})
    assert "differ in 'Region'" in answer["problem"]["message"]
    assert answer["columns"][1] == {"name": "Region", "numeric": False, "labels": ["Nord", "Süd"]}
    for content, cause in ((b"", "empty"), (b"%PDF-1.7\0", "PDF"), (b"PK\x03\x04?", "workbook")):
        assert cause in server.answer("read", table=upload("x.csv", content))["problem"]["message"]


def test_all_that_is_offered_can_be_matched(server):
    text = """group age = child, "65+"
    state S[age] = 100
    state D = 0
    flow `falls ill` [a in age]: S[a] -> D = 0.1*S[a]
    flow birth: -> S[child] = 1
    output alive = sum(S)
    observe y = poisson(0.5*new(birth))"""
    offered = [each["name"] for each in server.answer("describe", **own(text))["measurable"]]
    assert {"0.5*new(birth)", "new(D)", "new(birth)", "sum(S)", "S[child]", "alive"} < {*offered}
    assert "new(sum(S))" not in offered
    header = ",".join(f"c{at}" for at in range(len(offered)))
    rows = "".join(f"{day}{f',{day + 2}' * len(offered)}\n" for day in range(1, 20))
    fitting = {"match": [f"{x}=c{at}" for at, x in enumerate(offered)], "free": ["none"]}
    request = own(text, table=upload("t.csv", f"day,{header}\n{rows}"), fitting=fitting)
    # This is found only once all matches have been read.
    request["forecasting"] = {"backtest": "99"}
    assert "backtest from 99" in server.refusal("forecast", **request)["message"]


def test_no_name_or_formula_reads_or_writes_a_file(server):
    secret = server.folder.parent / "secret.csv"
    before = sorted(server.folder.parent.rglob("*"))
    for name in (str(secret), "../secret.csv", "..\\secret.csv", "people.csv", "a\0\n.csv", "CON"):
        problem = server.answer("read", table={"name": name})["problem"]["message"]
        assert re.fullmatch(r"[\w .]+ is empty", problem)
        assert "is empty" in server.refusal("fit", **JOB | {"table": {"name": name}})["message"]
    for formula in (f'table("{secret.as_posix()}", "people")', f'series("{secret.as_posix()}")'):
        matched = server.refusal("fit", **JOB | {"fitting": {"match": [f"X*{formula}=Stand"]}})
        kept = server.refusal("advise", **JOB | {"planning": {"keep": f"X <= {formula}"}})
        for refusal in (matched, kept):
            assert re.search("cannot stand here|only in the model", refusal["message"])
            assert "424242" not in json.dumps(refusal)
    source = {"kind": "upload", "name": "../../planted.epi"}
    file = server.answer("export", what="fitted", **JOB | {"source": source})
    assert file["name"] == "planted-fitted.epi"
    assert sorted(server.folder.parent.rglob("*")) == before


def test_a_tables_texts_stay_text_in_a_fit(server):
    column = MARKUP.replace("=", " ")
    table = upload(f"<b>{column[:4]}>.csv", f"day\t{column}\n1\t110\n2\t123\n3\t134\n")
    request = JOB | {"table": table, "reading": {}, "fitting": {"match": [f"X={column}"]}}
    markup = server.answer("fit", **request)["html"]
    assert "&lt;script" in markup
    assert not any(tag in markup for tag in ("<img", "<a ", "<script", "<b>"))


@pytest.mark.parametrize("task", ROUTES)
def test_the_guards_hold_on_each_route(server, task):
    def status(**options):
        return server.client.post(f"api/{task}", **options).status_code

    assert status(json=JOB, headers={"Origin": "http://evil.example"}) == 403
    assert status(json=JOB, headers={"Host": "evil.example"}) == 403
    assert status(content=json.dumps(JOB), headers={"Content-Type": "text/plain"}) == 415
    too_much = b" " * (tasks.TASKS[task].most_bytes + 1)
    assert status(content=too_much, headers={"Content-Type": "application/json"}) == 413
    for wrong in (
        {"table": "people.csv"},
        {"table": {"name": 1}},
        {"table": {"content": "a"}},
        {"reading": {"where": [1]}},
        {"reading": {"sheet": ["a"]}},
    ):
        assert server.refusal(task, **JOB | wrong, what="report")["message"]


def test_a_table_has_a_size_limit(server):
    table = upload("large.csv", bytes(tasks.MOST_TABLE_BYTES + 1))
    for task in ("read", "fit"):
        assert "limit of 20 MB" in server.refusal(task, **JOB | {"table": table})["message"]
