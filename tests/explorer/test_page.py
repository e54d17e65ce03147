"""The page in headless Chromium, judged by the numbers that it shows."""

import math
import re

import pytest
from explorer.serving import MARKED_UP, MARKUP, RUNAWAY

pytestmark = pytest.mark.slow


def sir_peak(r0, susceptible=0.999):
    return 1 - (1 + math.log(r0 * susceptible)) / r0


def shown(number):
    return pytest.approx(number, rel=6e-4)


def test_curves_table_and_r0_follow_a_slider(explorer):
    explorer.open("sir")
    assert explorer.values("I")[2:] == [0.3008, 38.36]
    slider = explorer.field("beta")
    slider.click(position={"x": 0.7 * slider.bounding_box()["width"], "y": 12})
    explorer.settle()
    beta = float(explorer.field("beta, as a number").input_value())
    assert 0.65 < beta < 0.8
    assert explorer.values("I")[2] == shown(sir_peak(beta / 0.1))
    assert explorer.drawn_peaks("I") == [pytest.approx(sir_peak(beta / 0.1), rel=2e-3)]
    explorer.wait_for("#r0 output", f"{beta / 0.1:.4g}")
    assert f"--set beta={beta} " in explorer.text("#command code")
    slider.press("ArrowRight")
    explorer.settle()
    assert explorer.values("I")[2] == shown(sir_peak((beta + 0.002) / 0.1))


def test_number_boxes_take_what_people_type_and_refuse_the_ambiguous(explorer):
    explorer.open("sir")
    explorer.type("I0, as a number", "1/50")
    assert explorer.field("S, as a number").input_value() == "0.98"
    explorer.type("beta, as a number", "0,5")
    for wrong in ("1,000", "abc", "", "1/0"):
        explorer.type("beta, as a number", wrong)
        assert explorer.field("beta, as a number").get_attribute("aria-invalid") == "true"
    assert explorer.values("I")[2] == shown(sir_peak(5, 0.98))
    explorer.type("R, as a number", "1400000000000")
    assert explorer.field("R, as a number").evaluate("box => box.scrollWidth <= box.clientWidth")
    explorer.press("Reset beta")
    assert explorer.field("beta, as a number").input_value() == "0.3"


def test_a_late_answer_never_overwrites_a_newer_one(explorer):
    explorer.open("sir")
    page, held = explorer.page, []
    page.route("**/api/run", lambda route: held.append((route, route.fetch())), times=1)
    explorer.field("beta").fill("0.9")
    while not held:
        page.wait_for_timeout(20)
    explorer.field("beta").fill("0.2")
    explorer.wait_for("#command code", "beta=0.2")
    held[0][0].fulfill(response=held[0][1])
    page.wait_for_timeout(200)
    assert explorer.values("I")[2] == shown(sir_peak(2))


def test_a_mistake_shows_at_its_line_and_can_be_mended(explorer):
    explorer.open("sir")
    explorer.type("beta, as a number", "0.6")
    explorer.edit("gamma*I", "gama*I")
    line = explorer.page.input_value("#source").splitlines().index("flow I -> R = gama*I") + 1
    assert explorer.text("#mistake") == f"Line {line}: Unknown name 'gama'. Did you mean 'gamma'?"
    assert explorer.text(f"#mirror > :nth-child({line}) mark") == "gama"
    name, content = explorer.download("Model")
    assert (name, b"gama*I" in content) == ("sir-edited.epi", True)
    explorer.press("Close")

    explorer.edit("gama*I", "2*gamma*I")
    assert explorer.page.is_hidden("#mistake")
    assert explorer.values("I")[2] == shown(sir_peak(3))
    # A number that is edited in the text takes over from its slider.
    explorer.edit("beta  = 0.3", "beta  = 0.4")
    assert explorer.values("I")[2] == shown(sir_peak(2))


def test_a_dragged_schedule_shows_its_cost_and_verdict(explorer):
    explorer.open("covid-masks")
    assert "is broken" in explorer.text("#verdicts")
    explorer.press("Add a step")
    explorer.drag("Level of step 1", up=0.8 / 1.2)
    explorer.drag("Start of step 2", across=10 / 200)
    assert "--input u=0:0.8,110:0 " in explorer.text("#command code")
    assert explorer.text("#cost-value") == "88"
    assert re.search("holds: .* 0.009691 on day 42.71", explorer.text("#verdicts"))
    explorer.field("Level of step 1").press("PageDown")
    explorer.settle()
    assert explorer.text("#cost-value") == "77"
    assert "is broken" in explorer.text("#verdicts")

    explorer.page.click("#steps summary")
    explorer.press("Add a step")
    for label, text in (
        ("Level of step 1", "0.8"),
        ("Start of step 2", "65"),
        ("Level of step 2", "0.7"),
        ("Start of step 3", "90"),
    ):
        explorer.type(f"{label}, as a number", text)
    assert explorer.text("#cost-value") == "69.5"
    assert explorer.values("J")[2:] == [0.009781, 70.38]
    explorer.page.click("#steps summary")


def test_a_pinned_run_stays_to_compare_and_can_be_restored(explorer):
    explorer.open("sir")
    explorer.press("Pin this run")
    explorer.type("beta, as a number", "0.2")
    assert explorer.drawn_peaks("I") == pytest.approx([sir_peak(3), sir_peak(2)], rel=2e-3)
    assert "peaks at 0.3008" in explorer.text("#pins")
    explorer.press("Pin this run")
    explorer.edit("beta  = 0.3", "beta  = 0.4")
    explorer.press("Restore B")
    assert explorer.values("I")[2] == shown(sir_peak(2))


def test_a_plan_is_found_stressed_and_reported(explorer):
    explorer.open("covid-masks")
    explorer.tab("Plan")
    explorer.type("In how many phases", "2")
    explorer.press("Find a plan")
    explorer.wait_for("#plan-result .kept", "73.3")
    explorer.settle()
    assert float(explorer.text("#cost-value")) == pytest.approx(73.34, abs=0.02)
    assert "holds" in explorer.text("#verdicts")
    level = explorer.field("Level of step 1").get_attribute("aria-valuenow")
    assert float(level) == pytest.approx(0.7905, abs=1e-3)

    explorer.field("The number to vary").select_option("beta1")
    explorer.press("Stress this plan")
    explorer.page.wait_for_selector("#stress-result .broken")
    # The cheapest plan has no room to spare, so it breaks just above the model's own value.
    [highest] = re.findall(r"beta1 is from \S+ to (0\.\d+)", explorer.text("#stress-result"))
    assert float(highest) == pytest.approx(0.25, abs=1e-3)

    name, content = explorer.download("Report")
    assert name == "covid-masks.html"
    assert b"73.3" in content
    assert b"0.0225" in content


def test_a_search_shows_progress_and_can_be_cancelled(explorer):
    explorer.open("sir")
    # A quick oscillator makes each of the search's thousands of runs slow.
    spinning = "state x = 1\nstate y = 0\nderiv x = 30*y\nderiv y = -30*x\n"
    explorer.edit("infected I\n", f"infected I\n{spinning}")
    explorer.tab("Plan")
    explorer.press("Find a plan")
    explorer.page.locator("#plan-job [role=status]", has_not_text="Searching…").wait_for()
    explorer.press("Cancel")
    explorer.page.wait_for_selector("#plan-job progress", state="detached")
    assert (explorer.text("#plan-result"), explorer.text("#cost-value")) == ("", "0")


def test_a_limit_can_be_added_without_typing_in_the_text(explorer):
    explorer.open("decay.epi", "file")
    explorer.tab("Plan")
    explorer.field("Side of the limit").select_option("at least")
    explorer.type("The limit", "50")
    explorer.press("Add")
    assert f"X ≥ 50 is broken on day {math.log(2) / 0.5:.3g}" in explorer.text("#verdicts")


def test_a_runaway_model_can_be_stopped(explorer):
    explorer.open("decay.epi", "file")
    explorer.tab("Model text")
    explorer.page.fill("#source", RUNAWAY)
    explorer.press("Stop")
    assert "stopped" in explorer.text("#problem")
    explorer.press("Undo all edits")
    assert explorer.values("X")[1] == shown(100 * math.exp(-5))


def test_a_models_texts_stay_text(explorer):
    explorer.upload("<i>odd.epi", MARKED_UP.encode())
    assert explorer.drawn_peaks("B") == [shown(2)]
    explorer.page.hover("#main-charts .plot")
    explorer.wait_for("#main-charts .hoverlayer", "A[<a href='x'>two</a>]")
    assert explorer.text("#about h2") == MARKUP
    assert explorer.page.locator("img[src=x], a[*|href=x], body script, i").count() == 0
    assert explorer.page.evaluate("window.hacked") is None


def test_edits_survive_a_reload_and_the_page_fits_a_phone(explorer):
    explorer.open("sir-ages")
    explorer.edit("keep ill <= 8000", "keep ill <= 20000")
    page, laptop = explorer.page, explorer.page.viewport_size
    page.set_viewport_size({"width": 360, "height": 700})
    page.reload()
    explorer.settle()
    assert "ill ≤ 20,000 holds" in explorer.text("#verdicts")
    for tab in ("Plan", "Model text", "Numbers"):
        explorer.tab(tab)
        boxes = page.locator("html, #scroller, [role=tabpanel]")
        assert not any(boxes.evaluate_all("all => all.map((x) => x.scrollWidth - x.clientWidth)"))
    page.set_viewport_size(laptop)


@pytest.mark.parametrize(
    ("unit", "until", "cost"),
    [("week", 22, 31 / 7), ("month", 5, 29 / 29 + 2 / 31)],
)
def test_a_dated_model_takes_dates_in_its_schedule(explorer, unit, until, cost):
    text = f"time continuous {unit} from 2024-01-01\nuntil {until}\ninput u = 0 in [0, 1]\n"
    explorer.upload(f"{unit}s.epi", f"{text}state X = 0\nderiv X = u\n".encode())
    explorer.page.click("#steps summary")
    explorer.press("Add a step")
    explorer.type("Start of step 2, as a date", "2024-02-01")
    explorer.press("Add a step")
    explorer.type("Start of step 3, as a date", "2024-03-02")
    explorer.type("Level of step 2, as a number", "1")
    explorer.field("Start of step 3").press("ArrowRight")
    explorer.settle()
    assert explorer.field("Start of step 3").get_attribute("aria-valuetext") == "2024-03-03"
    for wrong in ("2024-02-30", "2023-12-31", "1/2/2024"):
        explorer.type("Start of step 2, as a date", wrong)
        assert explorer.field("Start of step 2, as a date").get_attribute("aria-invalid") == "true"
    assert explorer.values("X", 2)[1] == shown(cost)
    assert "u=2024-01-01:0,2024-02-01:1,2024-03-03:0 " in explorer.text("#command code")
    explorer.page.click("#steps summary")
