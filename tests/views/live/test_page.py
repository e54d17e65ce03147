"""The live report in Chromium, against `simulate` and the judge of plans."""

import re
import shutil

import numpy as np
import pytest

import episteer as es
from episteer.errors import UsageError
from episteer.kernels.llvm import jit
from episteer.language import examples
from episteer.planning.feedback.threshold import with_rule
from episteer.planning.problem.formulation import fixed_problem, with_controls
from episteer.planning.verify.replay import replay_plan
from episteer.views.live.page import MOST_BYTES, describe, with_sliders
from episteer.views.report.report import report

pytestmark = pytest.mark.slow

BARE = """<!DOCTYPE html><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<nav aria-label="Contents"></nav>"""
SHOWN = """() => {
    const { times, curves, limits, cost } = document.getElementById("live").shown;
    return { times: [...times], curves: curves.map(([name, y]) => [name, [...y]]), limits, cost };
}"""
TYPE = """(box, text) => { box.value = text; box.dispatchEvent(new Event("change")); }"""
SIR = """until 60
param beta = 0.4
input u = 0 in [0, 0.9]
state I = 0.001
state S = 1 - I
state R = 0
flow S -> I = (1 - u)*beta*S*I
flow I -> R = 0.1*I
keep I <= 0.1
"""


class Reader:
    def __init__(self, page, file):
        self.page, self._file, self.faults = page, file, []
        page.on("pageerror", lambda error: self.faults.append(error.stack))
        page.on("console", lambda line: line.type == "error" and self.faults.append(line.text))
        page.on("request", lambda r: r.url == file.as_uri() or self.faults.append(r.url))

    def open(self, page):
        self._file.write_text(page, "utf-8")
        self.page.goto(self._file.as_uri())
        self.page.wait_for_selector("#live:not([hidden])")
        assert self.page.locator("#board").count(), self.page.inner_text("#live p")

    def show(self, model, values=None, inputs=None):
        self.open(with_sliders(BARE, posed(model, values, inputs)))

    def type(self, name, value):
        self.page.get_by_label(f"{name}, as a number", exact=True).evaluate(TYPE, repr(value))
        self.page.wait_for_selector("#live:not([aria-busy])")

    def number(self, name):
        return float(self.page.get_by_label(f"{name}, as a number", exact=True).input_value())

    def verdict(self):
        first = self.page.locator(".verdict").first
        return first.get_attribute("class").split()[1], first.inner_text()

    def agrees(self, problem):
        self.page.wait_for_selector("#live:not([aria-busy])")
        shown = self.page.evaluate(SHOWN)
        settings = {"values": problem.values or None, "inputs": problem.inputs, "rtol": 1e-12}
        run = es.simulate(problem.model, times=shown["times"], **settings)
        assert shown["curves"]
        for name, line in shown["curves"]:
            size = np.abs(run[name]).max()
            np.testing.assert_allclose(line, run[name], rtol=1e-6, atol=1e-9 * size, err_msg=name)
        checks = replay_plan(problem).overall.checks() if problem.limits else ()
        for limit, check in zip(shown["limits"], checks, strict=True):
            assert limit["bound"] == pytest.approx(check.bound, rel=1e-12)
            assert limit["overall"]["worst"] == pytest.approx(check.worst, rel=1e-6)
            assert limit["overall"]["kept"] == check.kept


def posed(model, values=None, inputs=None):
    return fixed_problem(model, None, None, values or {}, inputs, True, None)


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        yield Reader(page, tmp_path_factory.mktemp("live") / "report.html")


@pytest.fixture
def reader(tab):
    yield tab
    faults, tab.faults[:] = list(tab.faults), []
    assert not faults


@pytest.mark.parametrize("name", examples.names())
def test_every_example_agrees_with_simulate_as_its_sliders_move(reader, name):
    model, random, values = es.load(name), np.random.default_rng(1), {}
    reader.show(model)
    reader.agrees(posed(model))
    labels = reader.page.locator("input[type=range]").evaluate_all("x => x.map(y => y.ariaLabel)")
    for _ in range(2):
        for each in random.choice(labels, min(4, len(labels)), replace=False).tolist():
            values[each] = (reader.number(each) or 0.2) * random.uniform(0.85, 1.0)
            reader.type(each, values[each])
        reader.agrees(posed(model, values))


def test_a_page_made_on_a_processor_with_narrow_vectors(reader, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jit.Processor, "vector_width", 2)
        reader.show(es.parse(SIR))
    reader.agrees(posed(es.parse(SIR)))


def test_what_is_derived_follows_through_delays_series_and_tables(reader):
    model = es.parse("""time continuous day from -5
        until 20
        group g = a, b
        param k = 2
        param lag = k/2 + 0.5
        param w[g] = [1, 3]
        param r[i in g] = w[i]*k/100
        param push = 0.1
        param twice = 2*push
        let rain = series([0, 4, 9], [1, 3, 0])
        state X[i in g] = k*w[i]
        state Y = sum(X)^1.5
        deriv X[i in g] = -r[i]*delay(X[i], lag)
        flow -> Y = twice*rain - tanh(Y/50)
        keep Y <= 20*k
        keep final(Y) >= k
        keep integral(Y) <= 500
    """)
    given = {"w[b]": 2.5}
    reader.show(model, given, {"push": {-5: 0.2, 3: 0.4}})
    for name, value in {"k": 3.0, "w[a]": 0.5, "push, level 1": 0.7, "push, time 2": 6.5}.items():
        reader.type(name, value)
    reader.agrees(posed(model, given | {"k": 3.0, "w[a]": 0.5}, {"push": {-5: 0.7, 6.5: 0.4}}))
    assert reader.number("lag") == 2
    reader.page.get_by_text("Reset all").click()
    reader.agrees(posed(model, given, {"push": {-5: 0.2, 3: 0.4}}))


def test_a_start_that_is_spread_over_stages_and_a_cost_of_several_terms(reader):
    stay = "group part = 1..2\nparam w[k in part] = k\nstay I = 10 in 2 stages from w"
    model = es.parse(SIR.replace("0.1*I", f"leaving(I)\n{stay}"))
    aim = "final(S) - 2*peak(I) - integral(u)/100"
    problem = with_controls(posed(model), None, maximize=aim).given(inputs={"u": 0.7})
    reader.open(with_sliders(BARE, problem))
    reader.type("I", 0.02)
    problem = problem.given({"I": 0.02})
    reader.agrees(problem)
    reached = -replay_plan(problem).costs(problem)[0]
    assert reader.page.evaluate(SHOWN)["cost"] == pytest.approx(reached, rel=1e-8)


def test_a_limit_that_breaks_after_the_horizon_does_not_pass_for_kept(reader):
    reader.show(es.parse(SIR))
    reader.type("u", 0.8)
    state, sentence = reader.verdict()
    assert state == "broken" and "holds up to the horizon, but breaks after it" in sentence
    reader.agrees(posed(es.parse(SIR), {"u": 0.8}))
    reader.type("beta", 0.15)
    assert reader.verdict()[0] == "kept"


@pytest.mark.parametrize(
    ("lines", "value", "cause"),
    [
        ("deriv X = k*X^2", 5.0, "no longer a finite number"),
        ("deriv X = cos(k*t) - X", 1e9, "more steps than this page takes"),
        ("deriv X = if(X > 0, -k, k)", 5.0, "slides along a switch"),
        ("deriv X = -delay(X, k)", -1.0, "lag of a delay is negative"),
        ("stay X = k in 2 stages\nflow X -> = leaving(X)", 0.0, "mean stay in X must be positive"),
    ],
)
def test_a_run_that_cannot_be_finished_says_so_and_gives_no_number(reader, lines, value, cause):
    reader.show(es.parse(f"until 10\nparam k = 0.005\nstate X = 1\n{lines}\nkeep X <= 9"))
    assert reader.verdict()[0] == "kept"
    reader.type("k", value)
    state, sentence = reader.verdict()
    assert state == "unknown" and cause in sentence
    assert not reader.page.locator("tbody tr, .now path[d^=M]").count()
    reader.type("k", 0.005)
    assert reader.verdict()[0] == "kept"


@pytest.mark.parametrize("k", [1e3, 1e9])
def test_a_slider_that_makes_the_run_stiff_gives_the_closed_form(reader, k):
    reader.show(es.parse("until 10\nparam k = 1\nstate X = 0\nderiv X = -k*(X - cos(t))"))
    reader.type("k", k)
    shown = reader.page.evaluate(SHOWN)
    t = np.array(shown["times"])
    known = k * (k * (np.cos(t) - np.exp(-k * t)) + np.sin(t)) / (1 + k * k)
    np.testing.assert_allclose(dict(shown["curves"])["X"], known, rtol=0, atol=1e-7)


def test_a_long_run_shows_no_old_verdict_and_gives_way_to_the_next_move(reader):
    swing = "state X = 1\nstate Y = 0\nderiv X = k*Y\nderiv Y = -k*X"
    model = es.parse(f"until 10\nparam k = 1\n{swing}\nkeep final(X) <= 9")
    reader.show(model)
    moves = f"""box => ["2e4", "2"].flatMap(text => {{
        ({TYPE})(box, text);
        return box.getRootNode().querySelector(".verdict").textContent;
    }})"""
    assert reader.page.get_by_label("k, as a number").evaluate(moves)[0] == "Computing…"
    reader.agrees(posed(model, {"k": 2}))


def test_an_aftermath_that_fails_is_no_verdict(reader):
    reader.show(es.parse("until 10\nstate X = 1\nstate Y = 1\nderiv X = 0.05*X^2\nkeep Y <= 9"))
    state, sentence = reader.verdict()
    assert state == "unknown" and "what follows is not known" in sentence


def test_chaos_is_warned_of(reader):
    lorenz = "deriv x = 10*(y - x)\nderiv y = x*(28 - z) - y\nderiv z = x*y - 8/3*z"
    reader.show(es.parse(f"until 60\nstate x = 1\nstate y = 1\nstate z = 1\n{lorenz}"))
    reader.page.get_by_text("amplifies small errors").wait_for()


def test_a_threshold_rule_answers_to_the_sliders(reader):
    plan = es.control(es.parse(SIR.replace("until 60", "until 250")), feedback="threshold")
    reader.open(with_sliders(BARE, plan))
    reader.type("beta", 0.35)
    reader.type("on_at", 0.06)
    reader.agrees(with_rule(plan.feedback, plan._problem, {}).given({"beta": 0.35, "on_at": 0.06}))


def test_a_plan_from_data_shows_the_fitted_run_and_judges_only_what_is_to_come(reader):
    model = es.parse("""until 12
        param r = 0.2 in [0, 1]
        input u = 0 in [0, 1]
        state x = 5
        deriv x = if(t < 3, -1, r - u)
        observe level = normal(x, 0.1)
        keep x <= 4
    """)
    data = {"time": [4, 5, 6], "level": [2.5, 3.0, 3.5]}
    plan = es.control(model, data=data, risk=0.1, phases=1, aftermath=False)
    reader.open(with_sliders(BARE, plan))
    assert "without chance" in reader.page.inner_text("#live p")
    assert reader.number("r") == pytest.approx(0.5, abs=0.01)
    for name, value in {"r": 0.5, "u, level 1": 0.45}.items():
        reader.type(name, value)
    (limit,) = reader.page.evaluate(SHOWN)["limits"]
    assert limit["during"]["worst"] == pytest.approx(3.5 + 0.05 * 6)


def test_a_whole_report_works_by_keyboard_and_keeps_text_as_text(reader):
    words = "</script><img src=x onerror=alert(1)><!--"
    model = es.parse(SIR.replace("until 60", "until 200").replace("0.4", f'0.4 "{words}"'))
    plain = report(model, phases=2)
    page = with_sliders(plain.html, plain.plan)
    assert "<script" not in plain.html and len(page.encode()) < MOST_BYTES
    added = r'<section id="live" hidden>.*</script>\n| script-src [^;]*; base-uri [^;]*;'
    assert re.sub(added, "", page, flags=re.DOTALL) == plain.html
    reader.open(page)
    assert reader.page.locator("#controls").get_by_text(words).count() == 1
    assert reader.verdict()[0] == "kept"
    assert reader.page.evaluate(SHOWN)["cost"] == pytest.approx(plain.plan.cost, rel=1e-9)
    steps = list(plain.plan.schedule["u"])
    for name, key in (("u, time 2", "ArrowRight"), ("u, level 2", "ArrowUp")):
        reader.page.get_by_label(name, exact=True).press(key)
    moved = (reader.number("u, time 2"), reader.number("u, level 2"))
    assert moved[0] > steps[1][0] and moved[1] > steps[1][1]
    reader.agrees(posed(model, inputs={"u": [steps[0], moved, *steps[2:]]}))


def test_shares_that_add_up_only_as_they_stand_get_no_slider():
    flows = "flow I -> = a*leaving(I)\nflow I -> R = b*leaving(I)"
    text = (
        f"param a = 0.3\nparam b = 0.7\nstate I = 1\nstate R = 0\nstay I = 4 in 2 stages\n{flows}"
    )
    assert describe(posed(es.parse(text)))["notes"] == ["There is no slider for a and b."]


def test_what_a_page_cannot_compute_is_refused_by_name():
    with pytest.raises(UsageError, match="cannot compute factorial"):
        describe(posed(es.parse("state X = 1\nderiv X = -X*factorial(X)")))
