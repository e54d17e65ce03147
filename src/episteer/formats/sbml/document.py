"""An SBML file, read safely and checked for what would make it mean something else."""

from __future__ import annotations

import re
from typing import Any
from xml.parsers import expat

from episteer.errors import ModelError, Span
from episteer.extras import require
from episteer.files import decode
from episteer.model import limits

# libsbml recurses on nested elements, and on the terms of a long sum, with no limit of its own.
MAX_XML_DEPTH = 400
MAX_OPERANDS = 5_000

_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([-\w]+)["']""")
_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/version\d+")

# libsbml's complaints about metadata, notes, annotations, units and empty lists.
_HARMLESS = {
    *range(10307, 10310),
    10311,
    *range(10401, 10405),
    *range(10801, 10806),
    *range(20401, 20422),
    20203,
    21103,
    21123,
    21203,
    99108,
}


def libsbml() -> Any:
    return require("libsbml", "sbml", "SBML")


class Document:
    """`model` is libsbml's, and is valid for as long as this object lives."""

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        text = _text_of(content, name)
        self._lines = text.split("\n")
        _Scan(self).run(text)
        declared = '<?xml version="1.0" encoding="UTF-8"?>'
        self._document = libsbml().readSBMLFromString(declared + text)
        self._refuse_errors()
        self.model = self._document.getModel()
        if self.model is None:
            raise ModelError(f"{name} holds no model")

    def span_at(self, line: int, column: int | None = None) -> Span | None:
        if not 0 < line <= len(self._lines):
            return None
        text = self._lines[line - 1]
        if column is not None:
            return Span(self.name, line, column, 1, text)
        indent = len(text) - len(text.lstrip())
        return Span(self.name, line, indent + 1, len(text) - indent, text)

    def span(self, element: Any) -> Span | None:
        return self.span_at(element.getLine())

    def error(self, element: Any, message: str, hint: str = "") -> ModelError:
        return ModelError(message, self.span(element), hint)

    def refusal(self, element: Any, feature: str, hint: str = "") -> ModelError:
        return self.error(element, f"{feature} is not supported, in {describe(element)}", hint)

    def _refuse_errors(self) -> None:
        for number in range(self._document.getNumErrors()):
            error = self._document.getError(number)
            in_core = error.getPackage() in ("core", "")
            if (error.isError() or error.isFatal()) and in_core and not _is_harmless(error):
                # The last line of libsbml's message has the particulars, if there are any.
                detail = error.getMessage().strip().splitlines()[-1].strip()
                detail = error.getShortMessage() if detail.startswith("Reference") else detail
                raise ModelError(f"invalid SBML: {detail[:400]}", self.span_at(error.getLine()))


def _is_harmless(error: Any) -> bool:
    return error.getErrorId() in _HARMLESS


def describe(element: Any) -> str:
    """Such as "the event 'lockdown'". An element with no id goes by its target or its parent."""
    kind = re.sub("(?<=[a-z])(?=[A-Z])", " ", element.getElementName()).lower()
    if kind in ("assignment rule", "rate rule", "initial assignment", "event assignment"):
        return f"the {kind} for '{element.getId()}'"
    if identifier := element.getIdAttribute() or element.getId():
        return f"the {kind} '{identifier}'"
    parent = element.getParentSBMLObject()
    if parent is None or kind == "model":
        return f"the {kind}"
    if not parent.getElementName().startswith("listOf"):
        return f"the {kind} of {describe(parent)}"
    number = next(at for at, sibling in enumerate(parent, 1) if sibling.this == element.this)
    return f"{kind} number {number}" + (f" ('{element.getMetaId()}')" * element.isSetMetaId())


def _text_of(content: bytes, name: str) -> str:
    """The text without its XML declaration, on the same lines."""
    declared = _ENCODING.match(content)
    encoding = declared[1].decode().lower() if declared else "utf"
    # Editors change a file's encoding and leave the declaration, so Unicode is told by the bytes.
    text, _ = decode(content, name, None if encoding.startswith("utf") else encoding)
    declaration = _DECLARATION.match(text)
    if declaration is None:
        return text
    return "\n" * declaration[0].count("\n") + text[declaration.end() :]


class _Scan:
    """A first pass, for all that must not reach libsbml."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._parser = expat.ParserCreate("utf-8", " ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._children = [0]
        self._depth = [0]
        self._required: list[str] = []

    def run(self, text: str) -> None:
        try:
            self._parser.Parse(text.encode(errors="replace"), True)
        except expat.ExpatError as error:
            span = self._document.span_at(error.lineno, error.offset + 1)
            cut_short = "found" in str(error) or "unclosed" in str(error)
            hint = "the file is empty or cut short" if cut_short else ""
            raise ModelError(f"broken XML: {expat.ErrorString(error.code)}", span, hint) from None

    def _error(self, message: str, hint: str = "") -> ModelError:
        return ModelError(message, self._document.span_at(self._parser.CurrentLineNumber), hint)

    def _doctype(self, *_: object) -> None:
        hint = "SBML needs none, and entities are never resolved; remove it"
        raise self._error("a document type declaration (DOCTYPE) is not supported", hint)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if len(self._children) == 1:
            self._root(tag, attributes)
        elif tag == "model" and self._required:
            where = f"the model '{attributes['id']}'" if "id" in attributes else "the model"
            hint = "flatten the model first" if "comp" in self._required else ""
            packages = " and ".join(f"'{package}'" for package in self._required)
            raise self._error(f"the required package {packages} is not supported, in {where}", hint)
        elif tag == "objective" and "/fbc/" in namespace:
            names = (value for key, value in attributes.items() if key.endswith(" id"))
            where = f"the objective '{next(names, '')}'"
            raise self._error(f"flux balance (the package 'fbc') is not supported, in {where}")
        self._children[-1] += 1
        self._children.append(0)
        if len(self._children) > MAX_XML_DEPTH:
            raise self._error(f"more than {MAX_XML_DEPTH} levels of nesting")
        self._depth.append(0)

    def _end(self, name: str) -> None:
        count, below = self._children.pop(), self._depth.pop()
        # libsbml stores a sum of n terms as a chain n deep.
        depth = below + count * name.endswith(" apply")
        if depth > MAX_OPERANDS or (count > limits.MAX_STATES and name.endswith(" piecewise")):
            raise self._error(f"a formula with more than {MAX_OPERANDS:,} terms in a row")
        self._depth[-1] = max(self._depth[-1], depth)

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self._error(f"this is not SBML: its first element is <{tag[:40]}>, not <sbml>")
        if attributes.get("level", "").strip() not in ("2", "3"):
            message = f"SBML level {attributes.get('level', '?')[:10]} is not supported"
            raise self._error(message, "convert the file to level 2 or 3")
        for key, value in attributes.items():
            namespace, _, attribute = key.rpartition(" ")
            if attribute == "required" and value.strip() in ("true", "1"):
                package = _PACKAGE.search(namespace)
                self._required.append(package[1] if package else namespace)
