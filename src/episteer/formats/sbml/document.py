"""An SBML file, read safely and checked for what would make it mean something else."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from episteer.errors import ModelError, Span
from episteer.extras import require
from episteer.files import decode
from episteer.formats.sbml.scan import Scan

_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([-\w]+)["']""")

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
    """`sbml` and `model` are libsbml's, and are valid for as long as this object lives."""

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        text = _text_of(content, name)
        self._lines = text.split("\n")
        scan = Scan(self.span_at)
        declared = '<?xml version="1.0" encoding="UTF-8"?>'
        self.sbml = libsbml().readSBMLFromString(declared + scan.run(text))
        self.composed = "comp" in scan.packages
        self.refuse_errors()
        if self.model is None:
            raise ModelError(f"{name} holds no model")
        if self.composed and self.sbml.getPlugin("comp") is None:
            raise ModelError(f"{name} has submodels, which only SBML level 3 allows")

    @property
    def model(self) -> Any:
        return self.sbml.getModel()

    def forget_lines(self) -> None:
        """Once elements have come in from other files, a line number may be of any of them."""
        self._lines = []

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

    def require_distinct(self, elements: Iterable[Any]) -> None:
        seen: set[str] = set()
        for element in elements:
            if element.getId() in seen:
                raise self.error(element, f"the id '{element.getId()}' is used twice")
            seen.add(element.getId())

    def refuse_errors(self) -> None:
        for number in range(self.sbml.getNumErrors()):
            error = self.sbml.getError(number)
            matters = error.getPackage() in ("core", "comp", "")
            if (error.isError() or error.isFatal()) and matters and not _is_harmless(error):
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
