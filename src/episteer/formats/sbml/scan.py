"""A first pass over the XML, for all that would crash libsbml or that it would misread unseen.

It also takes out what has no bearing on a run: remarks, drawings and unused packages.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from xml.parsers import expat

from episteer.errors import ModelError, Span

# libsbml recurses on nested elements, and on the terms of a long sum, with no limit of its own.
MAX_XML_DEPTH = 400
MAX_OPERANDS = 5_000
MAX_ELEMENTS = 1_000_000

_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/version\d+")
# Parts of packages without which a model means something else, whatever `required` says.
_NEVER_OPTIONAL = ("objective", "dimension", "transition", "speciesType", "geometry")
_REMARKS = ("annotation", "annotation-xml", "notes", "message")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_DRAWINGS = ("layout", "render")
# A package that only adds functions has no element to show its use.
_MATH = {"l3v2extendedmath"}
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*+>""")
_ATTRIBUTE = re.compile(rb"""([^\s=<]+)\s*=\s*("[^"]*"|'[^']*')""")
# Of these, libsbml keeps one in an element and drops the others.
_SINGLE = {"math", "kineticLaw", "trigger", "delay", "priority", "stoichiometryMath", "model"}
_CHILDREN = {"piece": 2, "otherwise": 1, "degree": 1, "logbase": 1, "bvar": 1}
_SHAPED = {*_CHILDREN, "math", "piecewise"}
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


@lru_cache(maxsize=64)
def _package(namespace: str) -> str:
    found = _PACKAGE.search(namespace)
    return found[1] if found else namespace


def _is_idle(tag: str, namespace: str, parent: _Open) -> bool:
    """A function's annotation stays, since it may say what the function stands for."""
    if tag in _REMARKS:
        return (parent.tag, tag) != ("functionDefinition", "annotation")
    return _package(namespace) in _DRAWINGS or tag == "listOfUncertainties"


class Scan:
    """`span_at` gives the place of a line, or of a line and a column."""

    def __init__(self, span_at: Callable[..., Span | None]) -> None:
        self._span_at = span_at
        self._parser = expat.ParserCreate("utf-8", " ")
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._attend()
        self._open = [_Open("", {})]
        self._elements = 0
        self._content = b""
        self._root_at = 0
        self._cuts: list[tuple[int, int]] = []
        self._required: set[str] = set()
        self.packages: set[str] = set()

    def _attend(self) -> None:
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text

    def run(self, text: str) -> str:
        """The text for libsbml, on the same lines. `packages` then has those that it uses."""
        self._content = text.encode(errors="replace")
        try:
            self._parser.Parse(self._content, True)
        except expat.ExpatError as error:
            span = self._span_at(error.lineno, error.offset + 1)
            cut_short = "found" in str(error) or "unclosed" in str(error)
            hint = "the file is empty or cut short" if cut_short else ""
            raise ModelError(f"broken XML: {expat.ErrorString(error.code)}", span, hint) from None
        kept, done = [], 0
        for start, end in (*self._unused_packages(), *self._cuts):
            kept += [self._content[done:start], b"\n" * self._content.count(b"\n", start, end)]
            done = end
        return b"".join([*kept, self._content[done:]]).decode()

    def _tag_end(self, start: int) -> int:
        tag = _TAG.match(self._content, start)
        assert tag is not None
        return tag.end()

    def _unused_packages(self) -> list[tuple[int, int]]:
        """Where the first tag declares them."""
        found = list(
            _ATTRIBUTE.finditer(self._content, self._root_at, self._tag_end(self._root_at))
        )
        unused = set()
        for attribute in found:
            key, namespace = attribute[1], attribute[2][1:-1].decode()
            if key.startswith(b"xmlns:") and _package(namespace) not in self.packages | _MATH:
                unused.add(key.removeprefix(b"xmlns:") + b":required")
                unused.update([key] if _PACKAGE.search(namespace) else [])
        return [attribute.span() for attribute in found if attribute[1] in unused]

    def _skip(self) -> None:
        """Cut out the element that has just begun. Remarks are most of a published file."""
        start, depth = self._parser.CurrentByteIndex, 1
        opened = self._tag_end(start)

        def deeper(*_: object) -> None:
            nonlocal depth
            depth += 1

        def higher(_: str) -> None:
            nonlocal depth
            depth -= 1
            if not depth:
                empty = self._content[opened - 2 : opened] == b"/>"
                end = opened if empty else self._tag_end(self._parser.CurrentByteIndex)
                self._cuts.append((start, end))
                self._attend()

        self._parser.StartElementHandler, self._parser.EndElementHandler = deeper, higher
        self._parser.CharacterDataHandler = None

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
        if len(self._open) > 1 and not parent.is_remark and _is_idle(tag, namespace, parent):
            self._skip()
            return
        element = _Open(tag, attributes, parent.is_remark or tag in _REMARKS)
        if len(self._open) == 1:
            self._root(element)
        elif not element.is_remark:
            self._note_packages(element, namespace)
            if tag in _SINGLE and tag in parent.children:
                raise self._error(f"invalid SBML: a second <{tag}> in one <{parent.tag}>")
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
        self._root_at = self._parser.CurrentByteIndex
        for key, value in element.attributes.items():
            namespace, _, attribute = key.rpartition(" ")
            if attribute == "required" and value.strip() in ("true", "1"):
                self._required.add(_package(namespace))

    def _note_packages(self, element: _Open, namespace: str) -> None:
        if namespace == _MATHML and not element.attributes:
            return
        if "/distrib/" in element.attributes.get("definitionURL", ""):
            raise self._error("a random draw (the package 'distrib') is not supported")
        spaces = [namespace, *(key.partition(" ")[0] for key in element.attributes if " " in key)]
        for package in map(_package, spaces):
            self.packages.add(package)
            essential = package in self._required or (
                element.tag in _NEVER_OPTIONAL and _PACKAGE.search(namespace)
            )
            if essential and package != "comp":
                named = (text for key, text in element.attributes.items() if key[-3:] == " id")
                name = next(named, element.attributes.get("id"))
                where = f"{element.tag} '{name}'" if name else element.tag
                raise self._error(f"the package '{package}' is not supported, in the {where}")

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
        elif element.tag in _SHAPED and not element.is_remark:
            self._check_shape(element.tag, element.children)

    def _check_shape(self, tag: str, children: list[str]) -> None:
        """libsbml keeps a formula's parts as one list, in which a stray one shifts the others."""
        if tag == "piecewise" and "otherwise" in children[:-1]:
            raise self._error("invalid SBML: <otherwise> must come once, and last")
        if (tag == "math" and len(children) > 1) or _CHILDREN.get(tag, len(children)) != len(
            children
        ):
            raise self._error(f"invalid SBML: <{tag}> cannot have {len(children)} parts")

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
