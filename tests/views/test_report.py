"""What the report says, and that its page stands alone."""

import html
import math
import pickle
import re
import shutil
from functools import partial
from html.parser import HTMLParser

import pytest
from planning.references import ONE_IN_A_MILLION, WEEKLY, area, following, masks_peak, weekly_peak
from pytest import approx

import episteer as es
from episteer.language import examples
from episteer.views.report import evidence as report_evidence

HOSTILE = "</title></style></pre><script>alert(1)</script><img src=//a.invalid/b> {{ 7*7 }}"
FAST = "until 4\nparam a = 1\ninput u = 0 in [0, 2]\nstate x = 0\nderiv x = a - u\nkeep x <= 1\n"


class Page(HTMLParser):
    def __init__(self, report):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(report.html)
        self.sections = re.findall("<h2>(.*?)</h2>", report.html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def no_proofs(monkeypatch):
    """They take a process of their own, and whether they finish in time depends on the load."""
    monkeypatch.setattr(report_evidence, "analyze", partial(es.analyze, budget=0))


@pytest.fixture(scope="module")
def masks():
    return es.report(es.load("covid-masks"))


@pytest.mark.slow
def test_the_sturdy_plan_is_plain_and_holds_when_a_param_is_off(masks):
    steps = masks.sturdy.schedule["u"]
    assert all(time == round(time) and level == round(level, 3) for time, level in steps)
    assert (
        masks.plan.cost < area(steps, 200) == approx(masks.sturdy.cost) and area(steps, 200) <= 75.5
    )
    assert masks.sturdy.fragility.ok and len(masks.sturdy.fragility.kept) == 8
    assert all(masks_peak(steps, beta1=x) <= 0.01 * ONE_IN_A_MILLION for x in (0.225, 0.25, 0.275))


def test_it_opens_with_the_break_the_plan_what_it_changes_and_the_price_of_safety(masks):
    broken, plan, effects, price, sensitivity, r0 = masks.findings
    assert re.match(r"Without action, .* broken on day 1\.29: .* 0\.0225 on day 18\.8\.", broken)
    assert masks.plan.cost <= 65.2 and len(masks.plan.schedule["u"]) == 3
    assert re.search(r"costs 65, but breaks in 7 of the 8 cases.* safety is 1\d%", price)
    assert re.search(r"next to no difference to.*D \(dead\), 13\.9%", effects)
    assert "10% off" in plan and "most sensitive to" in sensitivity
    assert 0 < masks.stress.share_kept < 1 and "R0 is 2.8" in r0
    page = Page(masks)
    assert page.sections == [
        "In short",
        "The model",
        "Without action",
        "The plan",
        "Where the cheapest plan breaks",
        "Analysis",
        "To reproduce this page",
    ]
    assert all(finding in page.text for finding in masks.findings)
    assert examples.text("covid-masks").strip() in page.text and es.__version__ in page.text


def test_the_page_refers_to_nothing_outside_itself(masks):
    page = Page(masks)
    assert not page.tags & {"script", "iframe", "object", "embed", "base", "form"}
    ids = {f"#{value}" for name, value in page.attributes if name == "id"}
    targets = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    targets += re.findall(r"url\((.*?)\)", masks.html)
    assert targets and all(each in ids or each.startswith("data:") for each in targets)
    assert "@import" not in masks.html


def test_a_report_is_a_value(masks, tmp_path):
    copy = pickle.loads(pickle.dumps(masks))
    copy.save(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text("utf-8") == masks.html
    assert copy.to_dict()["plan"]["cost"] == masks.plan.cost
    assert html.unescape(re.search('srcdoc="(.*?)"', copy._repr_html_(), re.S)[1]) == masks.html


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_in_a_browser_it_fits_a_phone_a_laptop_and_paper(masks, tmp_path):
    browsers = pytest.importorskip("playwright.sync_api")
    masks.save(tmp_path / "a.html")
    with browsers.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto((tmp_path / "a.html").as_uri())
        for width, media in ((360, "screen"), (1280, "screen"), (680, "print")):
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media=media)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("figure svg:visible").count() == page.locator("figure").count()
        assert [url for url in asked if not url.startswith("data:")] == [page.url]


def test_users_text_stays_text():
    model = re.sub(r"\n(?=state|deriv)|\n$", f' "{HOSTILE}"\n', f"title {HOSTILE}\n{FAST}")
    found = es.report(es.parse(model, name=f"{HOSTILE}.epi"), phases=1, aftermath=False)
    page = Page(found)
    assert not page.tags & {"script", "img"} and page.text.count(HOSTILE) > 5
    assert found.plan.cost == approx(3, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "settings", "said"),
    [
        ("sird-chain", {}, "R (immune) has risen from 0 to 0.869"),
        ("open-population", {}, "D (dead) has risen from 0 to 12,748"),
        ("us-population", {"until": 10}, "By 2020, people (all ages, in millions) has risen"),
        (
            "mass-drag",
            {},
            "held at 1 instead, by 2.5 seconds, p (position) has risen from 0 to 1.58",
        ),
        ("sip", {"keep": "I <= 0.1"}, "No plan was looked for"),
    ],
)
def test_a_model_with_no_limit_or_no_input_has_its_course_told(name, settings, said):
    found = es.report(es.load(name), **settings)
    assert found.plan is None and said in " ".join(found.findings)


def test_tables_are_written_out_so_that_the_page_alone_reproduces_the_run():
    page = es.report(es.load("us-population"), until=1).html
    text = html.unescape(re.findall("<code>(.*?)</code>", page, re.S)[-1])
    assert es.simulate(es.parse(text), until=10)["people"][-1] == approx(322.346178)


@pytest.mark.slow
def test_the_user_s_own_schedule_has_its_cost_and_its_safe_range():
    schedule, start = {"u": {0: 0.8, 65: 0.7, 90: 0}}, {"E": (0.045, 0.245)}
    found = es.report(es.load("covid-masks"), inputs=schedule, vary=start, balance="S", plan=False)
    assert "0.0225" in found.findings[0] and re.search(r"0\.00978.* costs 69\.5", found.findings[1])
    assert found.stress.safe_range["E"] == approx((0.123248, 0.170055), abs=2e-6)


def test_a_limit_that_breaks_after_the_horizon_does_not_pass_for_kept():
    found = es.report(es.load("sir"), inputs={"u": {0: 0.7}}, until=100, plan=False)
    assert re.search(r"breaks after the horizon.* 0\.296", found.findings[1])
    assert found.stress is None and "0.296424" in Page(found).text


def test_a_rule_in_the_model_is_tested_and_not_replaced():
    found = es.report(es.parse(FAST + "when x > 0.5: u = 1"))
    assert found.plan is None and "holds: x peaks at 0.5" in found.findings[0]
    assert dict(zip(found.stress.values["a"], found.stress.kept, strict=True)) == {0.9: 1, 1.1: 0}


def test_a_system_that_blows_up_when_left_alone_is_reported_under_its_schedule():
    model = es.parse(
        "until 5\ninput u = 0 in [0, 3]\nstate x = 1\nderiv x = x^2 - u*x\nkeep x <= 2"
    )
    found = es.report(model, values={"u": 2}, plan=False)
    assert (
        "Without action, the run blows up" in found.findings[0] and "costs 10" in found.findings[1]
    )
    with pytest.raises(es.NumericalError):
        es.report(model, plan=False)


@pytest.mark.parametrize(
    ("name", "keywords", "cause"),
    [
        ("sir", {"phase": 2}, "did you mean 'phases'"),
        ("sir", {"phases": 2, "plan": False}, "phases is for a plan"),
        ("sir", {"plan": {"u": 1}}, "inputs=plan.schedule"),
        ("sir", {"values": {"beta": [0.2, 0.3]}}, "single run"),
        ("sip", {"phases": 2}, "no input"),
        ("sip", {"vary": {"beta": (1, 2)}}, "no limit"),
    ],
)
def test_what_cannot_be_done_as_asked_is_refused(name, keywords, cause):
    with pytest.raises(es.UsageError, match=cause):
        es.report(es.load(name), **keywords)


@pytest.mark.slow
def test_a_set_of_cases_gets_a_plan_in_plain_numbers():
    page = es.report(
        es.parse(FAST.replace("a - u", "a - u - x")),
        vary={"a": (1, 2.013)},
        phases=1,
        aftermath=False,
    )
    least = 2.013 - 1 / (1 - math.exp(-4))
    assert page.plan.schedule["u"][0][1] == approx(least, rel=1e-4)
    assert page.sturdy.schedule["u"] == ((0, 1.0),)
    assert "in every case checked" in page.findings[1]


@pytest.mark.slow
def test_a_sturdy_threshold_rule_holds_when_a_param_is_off():
    page = es.report(es.parse(WEEKLY), feedback="threshold", dwell=3)
    assert not page.plan.fragility.ok
    for b in (0.99, 1.1, 1.21):
        steps = es.simulate(es.parse(WEEKLY + "\n".join(page.sturdy.rule)), values={"b": b})["u"]
        assert weekly_peak(following(list(enumerate(steps))), b) <= 1000 * ONE_IN_A_MILLION
    assert "price of safety" in " ".join(page.findings)
