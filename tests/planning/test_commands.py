"""The two commands, their files and pictures, and what they refuse."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from planning.references import WEEKLY

import episteer as es
from episteer import progress
from episteer.cli.main import run
from episteer.views.documents.html import as_html
from episteer.views.report.plans import plan_sections, stress_section

FROZEN = Path(__file__).parent / "plans"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.epi").write_text(WEEKLY)

    def call(line, *more):
        status = run([*line.split(), *more])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in line else out + err

    return call


@pytest.mark.parametrize("name", ["plan.json", "plan.csv"])
def test_a_saved_plan_loads_with_input(command, name):
    status, plan = command(f"control m.epi --hold 4 --out {name} --json")
    assert (status, plan["feasible"]) == (0, True)
    for given in (name, f"u={name}"):
        status, tested = command(f"stress m.epi --input {given} --json")
        assert (status, tested["share_kept"]) == (0, 1)
        assert tested["cases"][0]["worst"] == pytest.approx(plan["worst"])
    status, tested = command(f"stress m.epi --input {name} --vary b=1..1.3 --out cases.csv --json")
    assert status == 1
    assert tested["safe_range"]["b"][0] <= 1.1 <= tested["safe_range"]["b"][1]
    assert Path("cases.csv").read_text().startswith("b,kept,worst,")


def test_no_plan_is_status_one_with_a_cap_that_can_be_held(command):
    status, plan = command("control m.epi --hold 8 --keep I<=100 --json")
    assert (status, plan["feasible"]) == (1, False)
    assert command(f"control m.epi --hold 8 --keep I<={plan['lowest_cap']}")[0] == 0


def test_stress_tells_of_values_that_the_plan_was_made_with(command):
    command("control m.epi --hold 8 --set b=1 --out plan.json")
    assert "the plan was made with b set" in command("stress m.epi --input plan.json")[1]
    assert command("stress m.epi --input plan.json --set b=1 --json")[1]["warnings"] == []


def test_a_param_that_was_an_input_is_released_after_the_horizon(command):
    line = "control m.epi --hold 5 --as-input b=0.3..1.1 --move b --until 10 --no-aftermath"
    command(f"{line} --keep I<=100 --out plan.json")
    status, text = command("stress m.epi --input plan.json")
    assert status == 0
    assert "but not after it" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("control m.epi --phases 2 --hold 4", "either phases or hold"),
        ("control m.epi --phases 0", "at least 1"),
        ("control m.epi --phases 1000", "at most 30 phases"),
        ("control m.epi --hold 1.5", "steps of 1"),
        ("control sir --hold 1e-9", "the limit"),
        ("control sir --hold -1", "above 0"),
        ("control m.epi --window 50", "longer than the horizon"),
        ("control m.epi --until 0", "after the start"),
        ("control m.epi --levels 0,2", "outside the range"),
        ("control m.epi --feedback mcp", "did you mean 'mpc'"),
        ("control m.epi --feedback mpc --phases 2", "does not go with"),
        ("control m.epi --feedback mpc --truth u=1", "cannot have a true value"),
        ("control m.epi --feedback mpc --margin 5", "a share of the limit"),
        ("control sir --feedback threshold --dwell 1e-9", "longer dwell"),
        ("control m.epi --delay 2", "add --feedback mpc"),
        ("control m.epi --minimize low(I)", "cannot minimize"),
        ("control m.epi --keep none", "nothing to minimize"),
        ("control m.epi --keep X<=1", "unknown name"),
        ("control m.epi --move b", "--as-input b="),
        ("control m.epi --as-input b", "no range"),
        ("control m.epi --vary u", "cannot be varied"),
        ("control m.epi --balance S", "none is varied"),
        ("control m.epi --out plan.docx", "which format"),
        ("control sird-chain", "no input with a range"),
        ("stress sird-chain", "no limit to test"),
        ("stress m.epi --input u=0.5 --vary u", "would change nothing"),
        ("stress m.epi --vary b=1..2 --points 1e9", "too many"),
        ("stress m.epi --runs 10", "runs with chance"),
        ("stress sir --method exact", "count individuals"),
        ("stress m.epi --input missing.json", "cannot read"),
    ],
)
def test_bad_input_is_refused_with_its_cause(command, line, message):
    status, text = command(line)
    assert status == 2
    assert message in text


@pytest.mark.parametrize("name", ["schedule", "threshold", "mpc"])
def test_plans_of_format_one_keep_opening(name):
    stored = es.load_plan(FROZEN / f"{name}-v1.json")
    expected = json.loads((FROZEN / f"{name}-v1.json").read_text())["worst"]
    model = es.parse(WEEKLY)
    assert es.simulate(model, inputs=stored).peak("I").value == pytest.approx(expected)
    assert es.stress(model, stored).worst[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "episteer-plan", "version": 2}', "upgrade"),
        ('{"time": [0, 1]}', "not a plan"),
        ("[1]", "not a plan"),
        ('{"schedule": {"u": [[0, 1]', "as JSON"),
        ('{"schedule": {"u": [[0, NaN]]}}', "damaged"),
        ('{"schedule": {"u": [[0, "0.5"]]}}', "damaged"),
        ('{"schedule": {"u": [[0, 1], [0, 0]]}}', "two levels"),
        ('{"schedule": {"u": [[0, 1]], "u": [[0, 0]]}}', "given twice"),
        ('{"schedule": {"u": [[0, 1]]}, "feedback": {"kind": "mpc"}}', "hold is missing"),
    ],
)
def test_a_file_that_is_no_plan_is_refused(tmp_path, text, message):
    (tmp_path / "plan.json").write_text(text)
    with pytest.raises(es.DataError, match=message):
        es.load_plan(tmp_path / "plan.json")


def test_a_search_tells_its_progress_and_can_be_stopped():
    stages = []

    def guard():
        if "refining" in stages:
            raise KeyboardInterrupt

    watching = progress.watching(lambda stage, share: stages.append(stage), guard)
    with watching, pytest.raises(KeyboardInterrupt):
        es.control(es.parse(WEEKLY))
    assert stages == ["searching", "refining"]


def test_a_plan_pickles_and_shows_its_text_as_text():
    model = es.parse(WEEKLY.replace("[0, 0.7]", '[0, 0.7] "<b>$cut$"'))
    plan = pickle.loads(pickle.dumps(es.control(model, hold=8)))
    (section,) = plan_sections(plan)
    page = as_html(section.blocks)
    assert "<svg" in page
    assert "<b>" not in page + plan._repr_html_()
    assert "fragile" in stress_section(plan.fragility).findings[0]
    drawn = es.plot(plan).axes[0].lines
    assert [max(line.get_ydata()) for line in drawn[1:]] == pytest.approx([plan.worst, 1000])


def test_a_plain_plan_loads_neither_fitting_nor_casadi():
    script = (
        "import sys; from episteer.cli.main import run;"
        "run(['control', 'sir', '--hold', '30', '--json']);"
        "sys.exit(len({'episteer.fitting.fit', 'scipy.optimize', 'casadi'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert json.loads(done.stdout)["feasible"]
