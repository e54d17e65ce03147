"""What the server answers, against closed forms and against the command line."""

import base64
import json
import math
import shlex

import numpy as np
import pytest
from explorer.serving import example, own, unpacked

import episteer as es
from episteer.cli.main import run
from episteer.language import examples


def _download(server, suffix, **view):
    file = server.answer("download", suffix=suffix, **view)
    return file["name"], base64.b64decode(file["content"])


@pytest.mark.parametrize("name", examples.names())
def test_every_example_has_sliders_that_reach_its_numbers(server, name):
    model, variables = es.load(name), server.answer("describe", **example(name))["variables"]
    offered = [element for variable in variables for element in variable["elements"]]
    assert sorted(offered) == sorted([*model.params, *model.inputs, *model.states])
    for variable in variables:
        low, high = variable["range"]
        assert low <= min(variable["defaults"]) <= max(variable["defaults"]) <= high > low


def test_any_number_gets_a_slider_that_reaches_it(server):
    random = np.random.default_rng(1)
    drawn = random.choice([-1, 1], 60) * 10 ** random.uniform(-12, 12, 60)
    numbers = [0.0, 1.0, -1.0, 0.999, 1e-300, 1e300, -1e300, *drawn.tolist()]
    for kind in ("param", "input", "state"):
        text = "\n".join(f"{kind} p{at} = {x!r}" for at, x in enumerate(numbers))
        variables = server.answer("describe", **own(f"{text}\nstate X = 0.5"))["variables"]
        for variable, number in zip(variables, numbers, strict=False):
            low, high = variable["range"]
            assert low <= number <= high > low


def test_the_curve_is_the_closed_form(server):
    text = (server.folder / "decay.epi").read_text()
    answer = server.answer("run", **own(text, values={"rate": 0.2, "X": 7}, until=4))
    [curve] = answer["panels"][0]["curves"]
    time = unpacked(curve["x"])
    assert time[-1] == 4
    np.testing.assert_allclose(unpacked(curve["y"]), 7 * np.exp(-0.2 * time), rtol=1e-7)
    assert answer["cost"] is None


def test_a_schedule_has_its_known_cost_and_peak(server):
    schedule = {"u": [[0, 0.8], [65, 0.7], [90, 0]]}
    answer = server.answer("run", **example("covid-masks", inputs=schedule))
    assert answer["cost"] == {"label": "integral(u)", "value": "69.5"}
    [verdict] = answer["verdicts"]
    assert verdict["kept"]
    assert "peaks at 0.009781 on day 70.38" in verdict["sentence"]


def test_a_plan_that_only_postpones_the_wave_is_warned_of(server):
    answer = server.answer("run", **example("sir", inputs={"u": [[0, 0.7]]}, until=100))
    assert "peaks at 0.296424" in " ".join(answer["warnings"])


def test_dynamics_follow_the_values(server):
    answer = server.answer("dynamics", **example("sir", values={"beta": 0.5}))
    assert answer["r0"]["text"] == "5"
    assert answer["poles"]["listed"] == ["0.4", "0", "0"]
    assert "unstable" in " ".join(answer["equilibria"])


def test_a_partial_equilibrium_is_not_passed_off_as_whole(server):
    answer = server.answer("dynamics", **example("open-population"))
    assert answer["r0"] is None
    assert "D keeps changing" in answer["equilibria"][0]
    assert "S = 83.3333" in answer["equilibria"][1]


def test_a_plan_moves_every_input_also_those_that_were_drawn(server):
    text = """until 1
    input a = 0 in [0, 1]
    input b = 0 in [0, 1]
    state x = 0
    deriv x = 1 - 2*a - b
    keep x <= 0.5
    """
    view = own(text, inputs={"a": [[0, 0.1]]}, form="phases", size=1, onlyWithinRun=True)
    plan = server.answer("plan", **view)
    assert plan["ok"]
    assert plan["schedule"] == {"a": [[0, pytest.approx(0.25, abs=1e-4)]], "b": [[0, 0]]}
    assert plan["command"] == "episteer control own.epi --phases 1 --no-aftermath"


def test_the_command_and_the_table_reproduce_the_view(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values = {"q": 1 / 30, "C[child,65+]": 2, "I[65+]": 5}
    view = example("sir-ages", values=values, inputs={"u": [[0, 0.1], [20.5, 0.4]]}, until=80)
    answer = server.answer("run", **view)
    assert run([*shlex.split(answer["command"])[1:], "--json", "--out", "run.csv"]) == 0
    printed = json.loads(capsys.readouterr().out)
    [limited] = [panel["curves"][0] for panel in answer["panels"] if panel["kind"] == "limit"]
    assert printed["values"]["ill"][-1] == pytest.approx(unpacked(limited["y"])[-1], rel=1e-7)
    assert _download(server, ".csv", **view) == (
        "sir-ages.csv",
        (tmp_path / "run.csv").read_bytes(),
    )
    assert _download(server, ".png", **view) == (
        "sir-ages.png",
        (tmp_path / "sir-ages.png").read_bytes(),
    )


def test_a_downloaded_model_has_the_sliders_numbers_and_a_new_name(server):
    before = {path: path.read_bytes() for path in server.folder.iterdir()}
    text = (server.folder / "decay.epi").read_text() + "# my note\n"
    name, content = _download(server, ".epi", **own(text, values={"rate": 0.25}))
    assert name != "own.epi"
    assert b"# my note" in content
    assert es.simulate(es.parse(content.decode()))["X"][-1] == pytest.approx(100 * math.exp(-2.5))
    assert {path: path.read_bytes() for path in server.folder.iterdir()} == before


def test_a_downloaded_example_needs_no_table(server):
    model = es.parse(
        _download(server, ".epi", **example("us-population"))[1].decode(), confine=True
    )
    assert es.simulate(model, until=10)["people"][-1] == pytest.approx(322.346178)


def _upload(server, name, content):
    source = {"kind": "upload", "name": name}
    return server.say("open_model", source=source, content=base64.b64encode(content).decode())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_upload_is_read_as_it_was_saved(server, encoding):
    opened = _upload(server, "a.epi", "title Café\r\nstate X = 1\r\n".encode(encoding))["answer"]
    assert opened["text"] == "title Café\nstate X = 1\n"
    assert bool(opened["warnings"]) == (encoding == "cp1252")


def test_sbml_opens_as_text_and_a_table_is_refused(server, tmp_path):
    es.save(es.load("sir"), tmp_path / "sir.xml")
    text = _upload(server, "sir.xml", (tmp_path / "sir.xml").read_bytes())["answer"]["text"]
    assert es.simulate(es.parse(text)).peak("I").value == pytest.approx(0.300796, abs=1e-6)
    assert "not a model" in _upload(server, "data.csv", b"a,b\n1,2\n")["error"]["message"]


@pytest.mark.parametrize("name", examples.names())
def test_every_example_opens_and_runs_from_its_own_start(server, name):
    described, ran = (server.answer(task, **example(name)) for task in ("describe", "run"))
    assert ran["starts"] == {each["name"]: each["defaults"] for each in described["variables"]}
