"""A first pass over the XML, for all that would crash libsbml or that it would misread unseen."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from xml.parsers import expat

from episteer.errors import ModelError, Span

# libsbml recurses on nested elements, and on the terms of a long sum, with no limit of its own.
MAX_XML_DEPTH = 400
MAX_OPERANDS = 5_000
MAX_ELEMENTS = 1_000_000

_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/version\d+")
# Parts of packages without which a model means something else, whatever `required` says.
_NEVER_OPTIONAL = ("objective", "submodel", "dimension", "transition", "speciesType", "geometry")
_REMARKS = ("annotation", "annotation-xml", "notes", "message")
_QUALIFIERS = {"log": "logbase", "root": "degree"}

# libsbml reads as much of a number as it can, so that 1,5 would be 1.
_WHOLE = r"\s*+[-+]?[0-9]++\s*+"
_REAL = r"\s*+[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?\s*+"
_SEPARATOR = "\0"
_NUMBERS = {
    "real": _REAL,
    "integer": _WHOLE,
    "rational": f"{_WHOLE}{_SEPARATOR}{_WHOLE}",
    "e-notation": f"{_REAL}{_SEPARATOR}{_WHOLE}",
}


@dataclass(slots=True)
class _Open:
    """An element whose end is still to come. `depth` is that of its formulas within libsbml."""

    tag: str
    attributes: dict[str, str]
    is_remark: bool = False
    children: list[str] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    depth: int = 0


class Scan:
    """`span_at` gives the place of a line, or of a line and a column."""

    def __init__(self, span_at: Callable[..., Span | None]) -> None:
        self._span_at = span_at
        self._parser = expat.ParserCreate("utf-8", " ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._open = [_Open("", {})]
        self._elements = 0
        self._required: list[str] = []

    def run(self, text: str) -> None:
        try:
            self._parser.Parse(text.encode(errors="replace"), True)
        except expat.ExpatError as error:
            span = self._span_at(error.lineno, error.offset + 1)
            cut_short = "found" in str(error) or "unclosed" in str(error)
            hint = "the file is empty or cut short" if cut_short else ""
            raise ModelError(f"broken XML: {expat.ErrorString(error.code)}", span, hint) from None

    def _error(self, message: str, hint: str = "") -> ModelError:
        return ModelError(message, self._span_at(self._parser.CurrentLineNumber), hint)

    def _doctype(self, name: str, *_: object) -> None:
        if name.lower() == "html":
            raise self._error("this is a web page, not SBML", "download the model's own file")
        hint = "SBML needs none, and entities are never resolved; remove it"
        raise self._error("a document type declaration (DOCTYPE) is not supported", hint)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        parent = self._open[-1]
        element = _Open(tag, attributes, parent.is_remark or tag in _REMARKS)
        if len(self._open) == 1:
            self._root(element)
        elif not element.is_remark:
            self._refuse_packages(element, namespace)
        parent.children.append(tag)
        if tag == "sep":
            parent.text.append(_SEPARATOR)
        self._open.append(element)
        self._elements += 1
        if len(self._open) > MAX_XML_DEPTH:
            raise self._error(f"more than {MAX_XML_DEPTH} levels of nesting")
        if self._elements > MAX_ELEMENTS:
            raise self._error(f"more than {MAX_ELEMENTS:,} XML elements")

    def _root(self, element: _Open) -> None:
        if element.tag != "sbml":
            message = f"this is not SBML: its first element is <{element.tag[:40]}>, not <sbml>"
            raise self._error(message)
        level = element.attributes.get("level", "?").strip()
        if level not in ("2", "3"):
            hint = "convert the file to level 2 or 3"
            raise self._error(f"SBML level {level[:10]} is not supported", hint)
        for key, value in element.attributes.items():
            namespace, _, attribute = key.rpartition(" ")
            if attribute == "required" and value.strip() in ("true", "1"):
                package = _PACKAGE.search(namespace)
                self._required.append(package[1] if package else namespace)

    def _refuse_packages(self, element: _Open, namespace: str) -> None:
        if element.tag == "model" and self._required:
            what = "the required package " + " and ".join(f"'{name}'" for name in self._required)
        elif element.tag in _NEVER_OPTIONAL and (package := _PACKAGE.search(namespace)):
            what = f"the package '{package[1]}'"
        else:
            return
        ids = [f" '{text}'" for key, text in element.attributes.items() if key.split()[-1] == "id"]
        hint = "flatten the model first" if "'comp'" in what else ""
        raise self._error(f"{what} is not supported, in the {element.tag}{''.join(ids[:1])}", hint)

    def _text(self, text: str) -> None:
        element = self._open[-1]
        if element.tag == "cn":
            element.text.append(text)
        elif element.tag in ("apply", "math") and text.strip() and not element.is_remark:
            hint = "in MathML a number stands in <cn>, and a name in <ci>"
            raise self._error(f"invalid SBML: the loose text '{text.strip()[:40]}'", hint)

    def _end(self, name: str) -> None:
        element = self._open.pop()
        count = len(element.children)
        # libsbml stores a sum of n terms as a chain n deep.
        depth = element.depth + count * (element.tag == "apply")
        if depth > MAX_OPERANDS or (element.tag == "piecewise" and count > MAX_OPERANDS):
            raise self._error(f"a formula with more than {MAX_OPERANDS:,} terms in a row")
        self._open[-1].depth = max(self._open[-1].depth, depth)
        if element.tag == "cn" and not element.is_remark:
            self._check_number(element)
        elif element.tag == "apply" and not element.is_remark:
            self._check_call(element.children)

    def _check_number(self, element: _Open) -> None:
        kind, text = element.attributes.get("type", "real"), "".join(element.text)
        if not re.fullmatch(_NUMBERS.get(kind, _REAL), text):
            shown = text.replace(_SEPARATOR, "<sep/>").strip()[:40]
            hint = "write it like <cn>1234.5</cn>"
            raise self._error(f"invalid SBML: '{shown}' is not a number of type {kind}", hint)
        if element.attributes.get("base", "10").strip() != "10":
            raise self._error("invalid SBML: a number must be in base 10")

    def _check_call(self, children: list[str]) -> None:
        """libsbml takes the first of two values as the base or degree, whatever its tag."""
        if not children:
            raise self._error("invalid SBML: an empty <apply>")
        qualifier = _QUALIFIERS.get(children[0])
        if qualifier and len(children) > 2 and children[1] != qualifier:
            message = f"invalid SBML: <{children[0]}/> takes one value, after any <{qualifier}>"
            raise self._error(message)
