"""What a statement that does not parse was probably meant to say."""

from __future__ import annotations

import re

from episteer.errors import ModelError, did_you_mean
from episteer.language.syntax.source import Node, Source

FORMS = {
    "title": "title Some words",
    "time": "time continuous day, or: time discrete year, or: time discrete second step 0.1",
    "until": "until 300",
    "group": 'group age = child, adult, "65+" (quote a label that is not a name or a number)',
    "param": "param beta = 0.3 in [0, 1]",
    "input": "input u = 0 in [0, 1]",
    "state": "state S = 1000",
    "let": "let force = beta*I",
    "output": "output ill = E + I",
    "deriv": "deriv x = -x",
    "next": "next x = 0.5*x",
    "flow": "flow name: S -> I = beta*S*I",
    "stay": "stay I = 5 in 3 stages",
    "function": "function hill(x, k) = x^2/(k^2 + x^2)",
    "drift": "drift beta = 0.02",
    "observe": "observe cases = negbin(share*new(onset), size) over 7",
    "clamp": "clamp S, I",
    "infected": "infected E, I",
    "keep": "keep I <= 0.1",
    "at": "at 30: S = S - 100",
    "every": "every 365 from 100 to 3650: S = 0.8*S",
    "when": "when I > 0.1: u = 0.5",
}
_SYNONYMS = {
    **dict.fromkeys(("parameter", "const", "constant"), "param"),
    **dict.fromkeys(("compartment", "var", "variable", "init", "initial", "species"), "state"),
    **dict.fromkeys(("reaction", "transition"), "flow"),
    **dict.fromkeys(("def", "func", "fun"), "function"),
    "update": "next",
    "if": "when",
}
_OPERATORS = frozenset(("+", "-", "*", "/", "^"))

# Patterns over a statement's tokens, with spaces between them and @ before the one that is wrong.
_STAND_INS = {"NUMBER": "0", "DATE": "0", "TEXT": '"'}
_SLIPS = (
    (r"^time \w+ from @ ", "name the unit first, as in: time continuous day from 2020-02-24"),
    (r"^(group|time|stay|function) ", ""),
    (r"^(every [^:]*|when [^:]*wait \w+ )@ (?!then)\w+ :", "write the number alone, with no unit"),
    (r"^(param|input|state) [^=]*\] = [^[(]*@ ,", "put the values in a list, such as [1, 2]"),
    (r"0 @ , 0", "write numbers with a decimal point and no other marks, such as 1234.5"),
    (r"^(param|input|state) .*@ ,", "declare one name a line"),
    (r"^(param|input|state|let|output) \w+ @ (?!in )(- )?\w", "a name is one word: join it with _"),
    (r"^(state|deriv|next) \w+ @ \(", "write the name alone, with no time in brackets"),
    (r'" @ in ', "the description comes last, after the range"),
    (r"/ @ / ", "a comment starts with #"),
    (r"^flow [^=]*@ (< - |< -> |<= > )", "a flow runs one way, with ->; write two for both ways"),
    (r"^flow [^=]*-> [^=]*@ -> ", "write a flow for each arrow"),
    (r"^flow (\w+ : )?(0 @ ->|.*-> 0 @ =)", "leave that side empty, as in: flow -> S = ..."),
    (r"^flow [^=]*@ \* ", "a count is a plain number, as in 2 I; put other factors in the rate"),
    (r"^flow (\w+ )?(\[ [^]]*\] )?@ (?!to )\w", "put ':' after the flow's name and indices"),
    (r"= @ < ", "write <="),
    (r"= @ > ", "write >="),
    (r"^keep .*@ = (?![<>])", "a limit uses <= or >="),
    (r"^at (t @ =|\w+ @ 0)", "write the time alone, as in: at 30: ..."),
    (r"^(at|when|every) [^:]*@ (then|\w+ [=[]) ", "put ':' before what the event sets"),
    (r"^(at|when|every) .*@ [-+*/] = ", "write it out, as in: S = S + 1"),
    (r"^until 0 @ \w", "write the number alone, and the unit as in: time continuous day"),
    (r"@ (if|then|else) ", "write a choice as if(test, a, b)"),
    (r"[\[,] 0 \+ @ [\],]", 'quote a label that is not a name or a number, as in H["65+"]'),
    (r"\] @ \[ ", "write both indices in one bracket, such as C[a, b]"),
)


def explain(source: Source, tokens: list[Node], at: int, expected: set[str]) -> ModelError:
    """The error for a statement whose token number `at` does not fit, or is missing."""
    if at == 0:
        return _bad_start(source, tokens)
    before = tokens[at - 1]
    is_fragment = tokens[0].end == 0
    form = "" if is_fragment else f"write it like: {FORMS[tokens[0].text]}"
    if at == len(tokens):
        if before.text in _OPERATORS and not is_fragment and tokens[0].text != "group":
            form = "to continue on the next line, put the expression in brackets"
        what = "text" if is_fragment else "statement"
        return source.error(Node("", before.end, before.end), f"the {what} ends too early", form)
    token = tokens[at]
    hint = _known_slip(tokens, at) or _missing_sign(source, tokens, at, expected)
    return source.error(token, f"unexpected '{source.excerpt(token)[:40]}'", hint or form)


def _known_slip(tokens: list[Node], at: int) -> str:
    def spelt(part: list[Node]) -> str:
        return " ".join(_STAND_INS.get(token.kind, token.text[:20]) for token in part)

    before = tokens[:at] if at < 40 else [tokens[0], *tokens[at - 20 : at]]
    shape = f"{spelt(before)} @ {spelt(tokens[at : at + 3])} "
    return next((hint for pattern, hint in _SLIPS if re.search(pattern, shape)), "")


def _missing_sign(source: Source, tokens: list[Node], at: int, expected: set[str]) -> str:
    before, token = tokens[at - 1], tokens[at]
    if "^" not in expected or tokens[0].text in ("group", "time", "stay"):
        return ""
    if token.text == "=":
        return "compare with ==, <= or >=, and write one statement a line"
    if before.kind == token.kind == "NUMBER":
        return "write a number without spaces, or put an operator between the two"
    if token.kind in ("NAME", "NUMBER") or token.text == "(":
        product = f"{source.excerpt(before)[:40]}*{source.excerpt(token)[:40]}"
        return f'to multiply, write {product}; a description goes in "quotes"'
    return ""


def _bad_start(source: Source, tokens: list[Node]) -> ModelError:
    first = tokens[0]
    opening = "".join(token.text for token in tokens[:6])
    derivative = re.match(r"d\(?(\w+)\)?/dt", opening)
    if derivative:
        hint = f"write: deriv {derivative[1]} = ..."
    elif opening.startswith("//"):
        hint = "a comment starts with #"
    elif first.text in _OPERATORS:
        hint = "to continue the line above, put its whole expression in brackets"
    elif first.text.lower() in _SYNONYMS:
        hint = f"did you mean '{_SYNONYMS[first.text.lower()]}'?"
    elif len(tokens) > 1 and tokens[1].text == "=":
        hint = "put param, input, state, let or output before it"
    elif len(first.text) > 1 and (nearest := did_you_mean(first.text[:40], FORMS)):
        hint = nearest
    elif any(token.text == "->" for token in tokens):
        hint = "put 'flow' before it"
    else:
        hint = f"the keywords are {', '.join(FORMS)}"
    shown = source.excerpt(first)[:40]
    return source.error(first, f"a statement starts with a keyword, not '{shown}'", hint)
