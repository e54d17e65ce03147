"""The LaTeX that Episteer writes, as MathML, which browsers typeset with no script or download.

Converters for LaTeX at large garble the escapes in a user's labels, which must stay text here.
"""

from __future__ import annotations

import re
import unicodedata

from episteer.text import escaped

_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\d+(?:\.\d+)?|.", re.DOTALL)
_FONTS = "'Latin Modern Math','STIX Two Math','Cambria Math','DejaVu Math TeX Gyre',math"
_SIGNS = {
    "-": "−",
    r"\cdot": "·",
    r"\times": "×",
    r"\le": "≤",
    r"\ge": "≥",
    r"\ne": "≠",
    r"\wedge": "∧",
    r"\vee": "∨",
    r"\neg": "¬",
    r"\in": "∈",
    r"\dots": "…",
    r"\sum": "∑",
    r"\infty": "∞",
    r"\lfloor": "⌊",
    r"\rfloor": "⌋",
    r"\lceil": "⌈",
    r"\rceil": "⌉",
}
_SPACES = {r"\,": 0.17, "\\ ": 0.3, r"\quad": 1.0}
_IN_TEXT = {
    r"\textbackslash": "\\",
    r"\textasciitilde": "~",
    r"\textasciicircum": "^",
    r"\textless": "<",
    r"\textgreater": ">",
    r"\textbar": "|",
    " ": "\u00a0",
    "$": "",
}
_TABLES = {"bmatrix": ("[", "]"), "pmatrix": ("(", ")"), "cases": ("{", "")}
_ENDS = ("", "}", "&", "\\\\", r"\right", r"\end")


def mathml(latex: str) -> str:
    row = _Reader(latex).row()
    return f'<math displaystyle="true" style="font-family:{_FONTS}">{row}</math>'


class _Reader:
    def __init__(self, latex: str) -> None:
        self._tokens = _TOKEN.findall(latex)[::-1]

    def _peek(self) -> str:
        while self._tokens and self._tokens[-1] == " ":
            self._tokens.pop()
        return self._tokens[-1] if self._tokens else ""

    def _take(self) -> str:
        return self._tokens.pop() if self._peek() else ""

    def row(self, ends: tuple[str, ...] = _ENDS) -> str:
        items: list[str] = []
        while self._peek() not in ends:
            item = self._scripted()
            # LaTeX sets the factors of a product close, and long names would run together.
            if items and _is_operand(items[-1]) and _is_operand(item):
                items.append(_space(0.1))
            items.append(item)
        return f"<mrow>{''.join(items)}</mrow>"

    def _scripted(self) -> str:
        is_sum, item = self._peek() == r"\sum", self._item()
        while self._peek() in ("_", "^"):
            tag = "msup" if self._take() == "^" else "munder" if is_sum else "msub"
            item = f"<{tag}>{item}{self._item()}</{tag}>"
        return item

    def _item(self) -> str:
        match token := self._take():
            case "{":
                inside = self.row()
                self._take()
                return inside
            case r"\frac":
                return f"<mfrac>{self._item()}{self._item()}</mfrac>"
            case r"\sqrt" if self._peek() == "[":
                _, degree, _ = self._take(), self.row((*_ENDS, "]")), self._take()
                return f"<mroot>{self._item()}{degree}</mroot>"
            case r"\sqrt":
                return f"<msqrt>{self._item()}</msqrt>"
            case r"\text":
                return f"<mtext>{escaped(self._text())}</mtext>"
            case r"\mathrm" | r"\operatorname":
                return f'<mi mathvariant="normal">{escaped(self._text())}</mi>'
            case r"\left":
                opening, inside, _, closing = self._take(), self.row(), self._take(), self._take()
                return _fenced(opening, inside, closing)
            case r"\begin":
                return self._table(self._text())
        return _symbol(token)

    def _text(self) -> str:
        self._take()
        parts, depth = [], 1
        while self._tokens and depth:
            token = self._tokens.pop()
            depth += (token == "{") - (token == "}")
            if token not in ("{", "}"):
                parts.append(_IN_TEXT.get(token, _spelt(token)))
        return "".join(parts)

    def _table(self, kind: str) -> str:
        cell = '<mtd style="text-align:left">' if kind == "cases" else "<mtd>"
        rows, separator = [""], "&"
        while separator in ("&", "\\\\"):
            rows += [""] * (separator != "&")
            rows[-1] += f"{cell}{self.row()}</mtd>"
            separator = self._take()
        self._text()
        opening, closing = _TABLES[kind]
        body = "".join(f"<mtr>{row}</mtr>" for row in rows)
        return _fenced(opening, f"<mtable>{body}</mtable>", closing)


def _is_operand(item: str) -> bool:
    return item.startswith(("<mi", "<mn", "<msub", "<msup", "<mtext"))


def _space(width: float) -> str:
    return f'<mspace width="{width}em"></mspace>'


def _fenced(opening: str, inside: str, closing: str) -> str:
    left, right = (f"<mo>{escaped(_SIGNS.get(sign, sign))}</mo>" for sign in (opening, closing))
    return f"<mrow>{left}{inside}{right}</mrow>"


def _symbol(token: str) -> str:
    if token in _SPACES:
        return _space(_SPACES[token])
    if token[:1].isdigit():
        return f"<mn>{token}</mn>"
    text = _SIGNS.get(token) or _spelt(token)
    if text.isalpha():
        return f"<mi>{escaped(text)}</mi>"
    return f'<mo stretchy="false">{escaped(text)}</mo>'


def _spelt(token: str) -> str:
    """A Greek letter as itself, and any other command as its name."""
    name = token.removeprefix("\\")
    if len(name) < 2 or name == token:
        return name
    case = "SMALL" if name.islower() else "CAPITAL"
    try:
        return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return name
