"""A wrong model gets its file, line, column, source line and a likely fix."""

import pytest

import episteer as es

OPENING = """param gamma = 0.1
group age = child, adult
group k = 0..9
state S = 1
state I = 0.1
state X[age] = 1
state x[k] = 1
"""

# The wrong line, with ▸ before the place to be marked; a part of the message; a part of the fix.
CASES = [
    ("flow S -> I = ▸gama*I", "unknown name 'gama'", "did you mean 'gamma'?"),
    ("flow S -> I = ▸gammaSI", "unknown name", "'gamma*S*I'"),
    ("flow S -> ▸R = 1", "unknown name 'R'", "declare it"),
    ("output y = ▸e^2", "unknown name 'e'", "exp(x)"),
    ("output y = ▸Exp(1)", "unknown function", "'exp'"),
    ("output y = ▸gamma(1 - S)", "unknown function", "gamma*(...)"),
    ('output y = ▸__import__("os")', "unknown function", ""),
    ("output y = ▸exp(1, 2)", "takes 1 value, not 2", ""),
    ("state ▸S = 2", "'S' is defined twice", "line 4"),
    ("flow ▸age: S -> I = 1", "'age' is defined twice", "line 2"),
    ("let ▸a = b\nlet b = a", "a uses b uses a", "does not depend"),
    ("param ▸t = 1", "'t' is the time", "another name"),
    ("param p = ▸S", "changes during a run", "start(S)"),
    ("output y = x[▸10]", "index out of range", "0, 1, 2"),
    ("output y[a in k] = x[▸a - 1]", "it reaches -1", "narrow the range"),
    ("output y[a in age] = X[▸a + 1]", "past the last label", "narrow the range"),
    ("output y[a in age] = x[▸a]", "does not run over", "its labels"),
    ("output y = X[▸adlut]", "nor a label", "'adult'"),
    ("output y = x[▸gamma + 1]", "cannot be an index", "not a param"),
    ("output y = ▸X", "has no index", "sum(X)"),
    ("output y[▸a] = X[a]", "unknown group", "'a in age'"),
    ("flow X[▸a] -> S = 1", "neither an index", "[a in age]"),
    ("param ▸w[child] = 1", "'w[adult]' has no value", "every element"),
    ("param N[age] = ▸[1, 2, 3]", "wrong shape", "give 2 numbers"),
    ("param C[age, age] = [[1, 2], ▸[3]]", "wrong shape", "2 lists of 2"),
    ("param N[age] = 1▸, 2", "unexpected ','", "in a list"),
    ("param N = ▸[1, 2]", "cannot be one number", "a group"),
    ('param N[age] = ▸table("absent.csv")', "cannot read absent.csv", ""),
    ("param N[age] = table(n▸.csv)", "unexpected '.'", "quotes"),
    ("▸next S = 1", "in a continuous model", "'deriv'"),
    ("▸deriv S = 1\ntime discrete", "in a discrete model", "'next'"),
    ("flow ▸S -> I = 1\nderiv S = 1", "both a flow and an equation", "write the flow"),
    ("flow S -> ▸gamma = 1", "cannot have a flow", "'state'"),
    ("output y = total(▸S)", "not a flow", "name a flow"),
    ("▸dS/dt = -S", "starts with a keyword", "deriv S ="),
    ("▸parameter p = 1", "starts with a keyword", "'param'"),
    ("▸S -> I = 1", "starts with a keyword", "'flow'"),
    ("deriv S = 2▸S", "unexpected 'S'", "2*S"),
    ("deriv S▸(t) = 1", "unexpected '('", "name alone"),
    ("deriv S = S +▸\n  I", "ends too early", "in brackets"),
    ("deriv S = ▸(S + I\nuntil 3", "never closed", "add the ')'"),
    ("deriv S = S ▸if I else 0", "unexpected 'if'", "if(test, a, b)"),
    ("param p = 0▸,5", "unexpected ','", "decimal point"),
    ("param p = 1\u202f▸000", "unexpected '000'", "without spaces"),
    ("param p = 5▸%", "unexpected '%'", "0.05"),
    ("param p = ▸1e999", "too large", "1.8e308"),
    ("param my▸-rate = 1", "unexpected '-'", "one word"),
    ('param p = 1 "rate" ▸in [0, 1]', "unexpected 'in'", "comes last"),
    ("param p = 1 ▸in [1, 0]", "range is empty", "lower end first"),
    ("flow S ▸<-> I = 1", "unexpected '<'", "one way"),
    ("flow 0 ▸-> S = 1", "unexpected '->'", "side empty"),
    ("flow infection ▸S -> I = 1", "unexpected 'S'", "put ':'"),
    ("keep I ▸= 0.1", "unexpected '='", "<= or >="),
    ("keep I ▸=< 0.1", "unexpected '='", "<="),
    ("keep ▸peak(I) <= 1", "unknown function", "whole run"),
    ("at t ▸= 30: S = 0", "unexpected '='", "time alone"),
    ("at ▸I > 1: S = 0", "takes a time", "'when'"),
    ("at ▸S: I = 0", "only numbers and params", ""),
    ("at 30: S ▸+= 1", "unexpected '+'", "S = S + 1"),
    ("when I > 0.1 ▸then S = 0", "unexpected 'then'", "put ':'"),
    ("until 10 ▸days", "unexpected 'days'", "number alone"),
    ("until ▸0", "must be positive", ""),
    ("time ▸discreet", "'continuous' or 'discrete'", "'discrete'"),
    ("group g = ▸0-4, 5-9", "a label is", '"0-4"'),
    ("group g = a, ▸a", "twice", "remove it"),
    ("infected ▸gamma", "names of states", "'param'"),
]


@pytest.mark.parametrize(("marked", "message", "fix"), CASES, ids=[case[0] for case in CASES])
def test_the_place_and_the_fix(marked, message, fix):
    with pytest.raises(es.ModelError) as caught:
        es.parse(OPENING + marked.replace("▸", ""), name="m.epi")
    error = caught.value
    assert str(error).startswith(f"m.epi:8:{marked.index('▸') + 1}: ")
    assert error.span.line_text == marked.replace("▸", "").split("\n")[0]
    assert message in error.message
    assert fix in error.hint


def test_how_an_error_looks():
    with pytest.raises(es.ModelError) as caught:
        es.parse(OPENING + "flow I -> S = gama*I", name="sir.epi")
    assert str(caught.value) == (
        "sir.epi:8:15: unknown name 'gama'\n"
        "  8 | flow I -> S = gama*I\n"
        "    |               ^^^^ did you mean 'gamma'?"
    )


def test_a_table_of_the_wrong_shape(tmp_path):
    (tmp_path / "c.csv").write_text("1,2,3\n4,5,6\n7,8,9\n")
    with pytest.raises(es.ModelError, match=r"model:8:21: .*c\.csv"):
        es.parse(OPENING + 'param C[age, age] = table("c.csv")', folder=tmp_path)


@pytest.mark.parametrize("text", ["", "# only a comment", "title Nothing"])
def test_a_model_of_nothing(text):
    with pytest.raises(es.ModelError, match="declares nothing"):
        es.parse(text)


def test_text_must_be_text():
    with pytest.raises(es.UsageError, match=r"load\(path\)"):
        es.parse(b"state x = 1")


def deep_chain(leaf):
    """Few brackets, and yet a tree of thousands of levels."""
    return "(" * 140 + leaf + (f"+{leaf}" * 23 + ")") * 140


PAST_LIMITS = {
    "brackets": (lambda: "deriv S = " + "(" * 10**5 + "1" + ")" * 10**5, "150 levels"),
    "signs": (lambda: "deriv S = " + "-" * 5000 + "1", "150 levels"),
    "powers": (lambda: "deriv S = " + "S^" * 5000 + "1", "150 levels"),
    "chains": (lambda: f"param p = {deep_chain('1')} in [0, 1]", "150 levels"),
    "doubling": (lambda: "deriv S = " + "mod(" * 99 + "S" + ", 2)" * 99, "used twice"),
    "bytes": (lambda: "#" * 20_000_000, "limit of 20 MB"),
    "lines": (lambda: "\n" * 1_000_001, "1,000,000 lines"),
    "name": (lambda: "deriv S = " + "a" * 10**6, "10,000 characters"),
    "title": (lambda: "title " + "a" * 10**6, "10,000 characters"),
    "labels": (lambda: "group g = 1..999999999", "the limit is 200,000"),
    "states": (lambda: "group g = 1..9999\nstate y[g, g] = 1", "the limit is 200,000"),
    "numbers": (lambda: "group g = 1..9999\nparam p[g, g] = 1", "the limit is 50,000,000"),
    "sums": (lambda: "group g = 1..9999\nlet y = sum(a in g, b in g, c in g, S)", "in each step"),
    "products": (lambda: "group g = 1..9999\nlet y = prod(a in g, b in g, S)", "written out"),
    "events": (lambda: "at [a in 1..9999]: a: S = 1", "5,000 events"),
}


@pytest.mark.parametrize("case", PAST_LIMITS)
def test_past_a_limit(case):
    text, message = PAST_LIMITS[case]
    with pytest.raises(es.ModelError, match=message) as caught:
        es.parse(OPENING + text())
    assert len(str(caught.value)) < 500


def test_a_deep_constant_needs_no_recursion():
    assert es.parse(f"state S = 1\nuntil {deep_chain('1')}").until == 1 + 140 * 23


def test_the_deepest_and_a_very_long_formula_run():
    deep = "-(" * 148 + "1" + ")" * 148
    model = es.parse(f"state x = 0\nstate y = 0\nderiv x = {deep}\nderiv y = 0{' + x' * 2000}")
    assert es.simulate(model, until=1)["y"][-1] == pytest.approx(1000)


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("keep H <= 400", 'H["0-17"]'),
        ("keep H[0-17] <= 400", '"0-17", "65+"'),
        ("output x = H[65+]", 'H["65+"]'),
        ("keep sum(H) <= 1,400", "no other marks"),
    ],
)
def test_slips_with_age_bands_get_a_fix_that_parses(line, fix):
    with pytest.raises(es.ModelError) as caught:
        es.parse(f'group age = "0-17", "65+"\nstate H[age] = 1\n{line}')
    assert fix in caught.value.hint
