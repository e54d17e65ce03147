"""The server, against other sites, other folders, large requests and runaway models."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from explorer.serving import MARKED_UP, RUNAWAY, example, own, serving

from episteer.cli.main import run
from episteer.explorer import tasks
from episteer.explorer.app import build_app
from episteer.explorer.pool import Pool

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="it reads processes from /proc")


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "evil.example"},
        {"Host": "127.0.0.1.evil.example"},
        {"Host": "localhost:80@evil.example"},
        {"Origin": "http://evil.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_foreign_host_or_origin_is_refused(server, headers):
    assert server.client.get("", headers=headers).status_code == 403
    assert server.client.post("api/models", json={}, headers=headers).status_code == 403


def test_its_own_page_is_served_also_through_a_tunnel(server):
    page = server.client.get("", headers={"Host": "localhost:9", "Origin": "http://localhost:9"})
    assert page.status_code == 200
    assert "default-src 'self'" in page.headers["content-security-policy"]


def test_what_a_form_could_send_is_refused(server):
    reply = server.client.post("api/models", content="{}", headers={"Content-Type": "text/plain"})
    assert reply.status_code == 415


@needs_proc
def test_it_listens_on_loopback_only(server):
    port = f":{server.client.base_url.port:04X}"
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    listening = [row[1] for row in rows if row[1].endswith(port) and row[3] == "0A"]
    assert listening == [f"0100007F{port}"]


@pytest.mark.parametrize("kind", ["file", "upload", "example", "other"])
def test_tables_outside_the_folder_stay_unread(server, kind):
    secret = server.folder.parent / "secret.csv"
    for path in ("../secret.csv", "..\\secret.csv", secret.as_posix(), "link-secret.csv"):
        text = f'group age = young\nstate N[age] = table("{path}", "people")'
        source = {"kind": kind, "name": "../secret.epi"}
        refusal = server.refusal("run", source=source, text=text)
        assert refusal["line"] == 2
        assert "424242" not in json.dumps(refusal)


def test_a_table_in_the_folder_is_read(server):
    text = 'group age = young\nstate N[age] = table("people.csv", "people")'
    assert server.answer("run", **own(text))["starts"] == {"N": [17]}


def test_only_the_folders_own_models_can_be_opened(server):
    assert server.answer("models")["files"] == ["decay.epi"]
    outside = str(server.folder.parent / "secret.epi")
    for name in ("../secret.epi", outside, "link-secret.epi", "people.csv", "a\0.epi"):
        refusal = server.refusal("open_model", source={"kind": "file", "name": name})
        assert "no model named" in refusal["message"]
    server.refusal("open_model", source={"kind": "example", "name": outside.removesuffix(".epi")})
    for path in ("%2e%2e/app.py", "..%2fapp.py", "decay.epi"):
        assert server.client.get(path).status_code == 404


def test_markup_stays_text_in_the_diagram(server):
    diagram = server.answer("describe", **own(MARKED_UP))["diagram"]
    assert "&lt;img" in diagram
    assert not any(tag in diagram for tag in ("<img", "<a ", "<script", "<b>"))


def test_large_requests_are_refused(server):
    too_much = "#" * tasks.MOST_REQUEST_BYTES
    assert server.client.post("api/run", json=own(too_much)).status_code == 413
    refusal = server.refusal("run", **own(too_much[: tasks.MOST_TEXT_BYTES + 1]))
    assert "limit of 2 MB" in refusal["message"]


def test_requests_of_the_wrong_shape_are_refused(server):
    wrong = {
        "text": [5, [], ""],
        "source": ["sir", {"name": 1}],
        "values": [[], {"beta": [1, 2]}, {"beta": "1"}, {"beta": True}, {"bta": 1}],
        "inputs": [
            {"u": 1},
            {"u": [1]},
            {"u": [[1]]},
            {"u": [[0, None]]},
            {"u": []},
            {"S": [[0, 1]]},
        ],
        "until": ["1", -1, 10**400],
    }
    for field, each in wrong.items():
        for value in each:
            assert server.refusal("run", **example("sir") | {field: value})["message"]
    for body in ("", "[]", "{", "[" * 100_000, b"\xff"):
        reply = server.client.post(
            "api/run", content=body, headers={"Content-Type": "application/json"}
        )
        assert "the request" in reply.json()["error"]["message"]
    assert server.client.post("api/main", json={}).status_code == 404


def _state(pid):
    """R if the process is running, and Z or nothing once it has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except OSError:
        return ""


def _workers(server):
    threads = Path(f"/proc/{server.process.pid}/task").iterdir()
    return {pid for thread in threads for pid in (thread / "children").read_text().split()}


def _eventually(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    raise AssertionError("it never happened")


@needs_proc
def test_a_runaway_model_leaves_it_responsive_and_ends_when_cancelled(server):
    server.answer("run", **example("sir"))
    before = _workers(server)
    with server.client.stream("POST", "api/run", json=own(RUNAWAY)):
        assert server.client.get("").status_code == 200
        assert server.answer("run", **example("sir"))["verdicts"]
        assert before <= _workers(server)
    _eventually(lambda: before - _workers(server))
    assert server.answer("run", **example("sir"))["verdicts"]


def test_work_ends_at_the_time_limit(tmp_path, monkeypatch):
    monkeypatch.setitem(tasks.TASKS, "run", tasks.TASKS["run"]._replace(seconds=0.3))
    pool = Pool(tasks.Served(tmp_path, "example", "sir"))

    async def ask():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(build_app(pool))) as client:
            reply = await client.post("http://127.0.0.1/api/run", json=own(RUNAWAY))
        await pool.close()
        return reply.json()

    # In a thread, since Playwright may have an event loop running in this one.
    with ThreadPoolExecutor() as threads:
        reply = threads.submit(asyncio.run, ask()).result()
    assert "stopped after 0.3 seconds" in reply["error"]["message"]


@needs_proc
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_no_worker_outlives_the_server(tmp_path, how):
    with serving(tmp_path, stderr=subprocess.PIPE) as server:
        server.answer("describe", **own(RUNAWAY))
        with server.client.stream("POST", "api/run", json=own(RUNAWAY)):
            workers = _workers(server)
            _eventually(lambda: "R" in map(_state, workers))
            os.kill(server.process.pid, getattr(signal, how))
            assert "Traceback" not in server.process.stderr.read()
    _eventually(lambda: all(_state(pid) in ("Z", "") for pid in workers))


def test_the_command_refuses_what_it_cannot_serve(tmp_path, capsys):
    (tmp_path / "binary.epi").write_bytes(b"\x89PNG\0\0\x01\x02\x03\x04")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "did you mean 'sir'": ["sirr"],
            "not a text file": [str(tmp_path / "binary.epi")],
            "from 0 to 65535": ["--port", "70000"],
            "cannot use port": ["--port", str(taken.getsockname()[1])],
        }
        for message, arguments in cases.items():
            assert run(["serve", *arguments]) == 2
            assert message in capsys.readouterr().err
