"""Text cut into statements of tokens, with typographic signs read as their plain forms."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator

from episteer.errors import ModelError
from episteer.language.syntax.source import Node, Source
from episteer.model import limits

MAX_TOKEN_LENGTH = 10_000

_MINUSES = "−–—‐‑‒﹣－"
_SPELLINGS = {
    "-": _MINUSES,
    "*": "×·⋅∙∗✕＊",
    "/": "÷∕⁄／",
    "+": "＋",
    "=": "＝",
    "^": ("**", "ˆ"),
    "->": ("-->", *"→⟶➔➜➝⇒\uf0e0", *(minus + ">" for minus in _MINUSES)),
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    "!=": "≠",
    "..": "…",
    "in": "∈",
    "(": "（",
    ")": "）",
    ",": "，",
    ":": "：",
}
_PLAIN = {odd: plain for plain, spellings in _SPELLINGS.items() for odd in spellings}
_SIGNS = sorted({*_PLAIN, *_SPELLINGS, "==", *"<>[]"} - {"in"}, key=lambda sign: (-len(sign), sign))
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TO_ASCII = str.maketrans(_RAISED + "⁻⁺" + _MINUSES, "0123456789-+" + "-" * len(_MINUSES), "_")
_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\xad"
_BULLETS = "•◦▪‣●\uf0b7\uf0a7"
_LIGATURES = "ﬀﬁﬂﬃﬄ"
_CLOSERS = {"(": ")", "[": "]"}

_NUMBER = rf"(?:[0-9]+(?:_[0-9]+)*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+{_MINUSES}]?[0-9]+)?"
_TEXT = r"""(?:"(?:[^"\n]|"")*+"|'[^'\n]*'|[“”„"][^“”"\n]*[“”"]|[‘’][^‘’\n]*[‘’])"""
_TOKEN = re.compile(
    rf"(?:[^\S\n]|[{_INVISIBLE}])*+(?:#[^\n]*)?(?:"
    rf"(?P<LINE>\n(?:\s|#[^\n]*)*+|\Z)|(?P<NUMBER>{_NUMBER})|(?P<RAISED>[⁻⁺]?[{_RAISED}]+)"
    rf"|(?P<SIGN>{'|'.join(map(re.escape, _SIGNS))})|(?P<NAME>[^\W\d])|(?P<TEXT>{_TEXT})"
    r"|(?P<QUOTED>`(?:[^`\n]|``)++`)|(?P<STRAY>.))"
)
_DASH = f"[-{_MINUSES}]"
_DATE = re.compile(
    rf"([0-9]{{4}}){_DASH}([0-9][0-9]?){_DASH}([0-9][0-9]?)(T[0-9:]{{5}}(?::[0-9][0-9])?)?(?!\w|\.[0-9])"
)
_OTHER_DATE = re.compile(
    rf"(?:[0-9]{{4}}([/.])[0-9][0-9]?\1[0-9][0-9]?|[0-9][0-9]?([/.]|{_DASH})[0-9][0-9]?\2(?:19|20)[0-9][0-9])\b"
)
_ASCII_WORD = re.compile(r"[A-Za-z0-9_]*")
_PLAIN_NUMBER = r"\s*+-?[0-9]++(?:\.[0-9]++)?+(?:[eE][-+]?[0-9]++)?+\s*+"
_NUMBERS = re.compile(rf"\[(?:{_PLAIN_NUMBER},){{8,}}+{_PLAIN_NUMBER}\]")
_TITLE = re.compile(rf"[^\S\n]*+(?:({_TEXT})(?=[^\S\n]*+(?:#|\n|\Z))|[^#\n]*)")

_STRAY_HINTS = {
    "%": "write 5% as 0.05, and a remainder as mod(a, b)",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "!": "write 'not', '!=' or factorial(n)",
    ";": "write one statement a line",
    "\\": "to continue a statement on the next line, put it in brackets",
    "√": "write sqrt(x)",
    "∞": "write inf",
    "∑": "write sum(a in group, ...)",
    ".": 'a name has only letters, digits and _, and a file\'s name goes in "quotes"',
    "∅": "leave that side empty, as in: flow -> S = ...",
    "`": "close the name with another `",
    **dict.fromkeys("{}", "use round brackets"),
    **dict.fromkeys("'’′", "write a derivative as 'deriv x = ...', and close any quoted text"),
    **dict.fromkeys('"“”„‘', "close the quoted text on the same line"),
}


def statements(source: Source) -> list[list[Node]]:
    """The tokens of each statement. A statement ends with its line, unless a bracket is open."""
    return list(_Scanner(source, titles=True).statements())


def fragment(source: Source) -> list[Node]:
    """The tokens of a text that is part of a statement."""
    return [token for tokens in _Scanner(source, titles=False).statements() for token in tokens]


def is_plain_name(text: str) -> bool:
    """Whether `text` reads as one name without backquotes."""
    match = _TOKEN.match(text)
    starts_well = match is not None and match.lastgroup == "NAME" and match.end() == 1
    return starts_well and _end_of_name(text, 1) == len(text) and _upright(text) == text


def _upright(name: str) -> str:
    """`name` without the italics of an equation editor, and the ligatures of a PDF."""

    def is_styled(char: str) -> bool:
        style = unicodedata.decomposition(char)
        return char in _LIGATURES or style.startswith(("<font>", "<wide>"))

    if name.isascii():
        return name
    return "".join(unicodedata.normalize("NFKC", c) if is_styled(c) else c for c in name)


def _end_of_name(text: str, at: int) -> int:
    while True:
        at = _ASCII_WORD.match(text, at).end()  # type: ignore[union-attr]
        char = text[at : at + 1]
        if char.isascii() or char in _PLAIN or char in _RAISED or char in _INVISIBLE:
            return at
        if not (char.isalnum() or f"a{char}".isidentifier()):
            return at
        at += 1


def _unquote(text: str) -> str:
    mark = text[0]
    return _printable(text[1:-1].replace(mark * 2, mark))


def _printable(text: str) -> str:
    if text.isprintable():
        return text
    visible = text.replace("\u200b", "").replace("\ufeff", "").replace("\xad", "")
    return "".join(" " if unicodedata.category(char) in ("Cc", "Cs") else char for char in visible)


class _Scanner:
    def __init__(self, source: Source, titles: bool) -> None:
        self._source = source
        self._titles = titles
        self._tokens: list[Node] = []
        self._open: list[Node] = []
        self._count = 0

    def statements(self) -> Iterator[list[Node]]:
        text, at = self._source.text, 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            assert match is not None and match.lastgroup is not None
            kind, at = match.lastgroup, match.end()
            if kind != "LINE":
                at = self._take(Node(kind, match.start(kind), at, match[kind]))
            elif self._tokens and not self._open:
                yield self._tokens
                self._tokens = []
        if self._open:
            raise self._never_closed()
        if self._tokens:
            yield self._tokens

    def _take(self, token: Node) -> int:
        """Add `token` in its plain form, and return where the next one may start."""
        match token.kind:
            case "SIGN":
                self._sign(token)
            case "NAME":
                token.end = _end_of_name(self._source.text, token.end)
                self._check_length(token)
                token.text = _upright(self._source.text[token.start : token.end])
            case "NUMBER":
                self._number(token)
                self._date(token)
            case "RAISED":
                self._tokens.append(Node("SIGN", token.start, token.end, "^"))
                token.kind = "NUMBER"
                self._number(token)
            case "TEXT":
                self._check_length(token)
                token.text = _unquote(token.text)
            case "QUOTED":
                self._check_length(token)
                token.kind, token.text, token.quoted = "NAME", _unquote(token.text), True
            case _ if token.text in _BULLETS and not self._tokens:
                return token.end
            case _:
                raise self._stray(token)
        self._tokens.append(token)
        self._count += 1
        if self._count > limits.MAX_NODES:
            message = f"the model has more than {limits.MAX_NODES:,} names, numbers and signs"
            raise self._source.error(token, message, "use groups and tables")
        if token.text == "title" and self._titles and len(self._tokens) == 1:
            self._title(token.end)
        return self._tokens[-1].end

    def _check_length(self, token: Node) -> None:
        if token.end - token.start > MAX_TOKEN_LENGTH:
            message = f"this is longer than the limit of {MAX_TOKEN_LENGTH:,} characters"
            raise self._source.error(token, message, "shorten it")

    def _number(self, token: Node) -> None:
        token.text = token.text.translate(_TO_ASCII)
        if math.isinf(float(token.text)):
            raise self._source.error(token, "this number is too large", "the largest is 1.8e308")

    def _date(self, token: Node) -> None:
        source = self._source
        if source.dated and (other := _OTHER_DATE.match(source.text, token.start)):
            token.end = other.end()
            hint = "write year-month-day, as in 2020-03-10; for arithmetic, add spaces"
            raise source.error(token, "a date cannot be written this way", hint)
        if date := _DATE.match(source.text, token.start):
            year, month, day = map(int, date.group(1, 2, 3))
            text = f"{year:04}-{month:02}-{day:02}{date[4] or ''}"
            if source.dated:
                token.kind, token.end, token.text = "DATE", date.end(), text
            elif 0 < month <= 12 and 0 < day <= 31:
                source.undated.append(Node("DATE", token.start, date.end(), text))

    def _sign(self, token: Node) -> None:
        token.text = sign = _PLAIN.get(token.text, token.text)
        if sign == "[" and (row := self._row_of_numbers(token)):
            token.kind, token.text, token.end = "NUMBERS", row[0][1:-1], row.end()
        elif sign in _CLOSERS:
            self._open.append(token)
            if len(self._open) > limits.MAX_DEPTH:
                raise too_deep(self._source, token)
        elif sign in ")]":
            if not self._open:
                raise self._source.error(token, f"this '{sign}' closes nothing", "remove it")
            if _CLOSERS[self._open[-1].text] != sign:
                raise self._never_closed()
            self._open.pop()
            if sign == "]" and (self._tokens[-1].kind, self._tokens[-1].text) == ("SIGN", ","):
                self._tokens.pop()  # A list may end in a comma.

    def _row_of_numbers(self, bracket: Node) -> re.Match[str] | None:
        """A long row of plain numbers is one token, so that large matrices read quickly."""
        if self._tokens and self._tokens[-1].text in ("=", "[", ",", "("):
            return _NUMBERS.match(self._source.text, bracket.start)
        return None

    def _title(self, at: int) -> None:
        match = _TITLE.match(self._source.text, at)
        assert match is not None
        title = _unquote(match[1]) if match[1] else _printable(match[0]).strip()
        self._tokens.append(Node("TEXT", at, match.end(), title))
        self._check_length(self._tokens[-1])

    def _never_closed(self) -> ModelError:
        bracket = self._open[-1]
        hint = f"add the '{_CLOSERS[bracket.text]}'"
        return self._source.error(bracket, f"this '{bracket.text}' is never closed", hint)

    def _stray(self, token: Node) -> ModelError:
        char = token.text
        shown = repr(char) if char.isprintable() and char != "\\" else "character"
        if not (char.isascii() and char.isprintable()):
            shown += f" (U+{ord(char):04X})"
        hint = _STRAY_HINTS.get(char, "remove it, or put a comment behind #")
        return self._source.error(token, f"unexpected {shown}", hint)


def too_deep(source: Source, node: Node) -> ModelError:
    message = f"more than {limits.MAX_DEPTH} levels of nesting"
    return source.error(node, message, "give inner parts names with 'let'")
