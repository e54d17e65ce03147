"""`diagram`: the flows of a model as a picture, or as text for Graphviz and Mermaid."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episteer.errors import UsageError
from episteer.files import write_whole
from episteer.model.model import Model, require_model
from episteer.results import Result
from episteer.text import listed, printable
from episteer.views.diagram.graph import Arrow, Graph, Node, definitions, flow_graph
from episteer.views.diagram.pictures import as_figure, as_svg
from episteer.views.diagram.shapes import Drawing, draw
from episteer.views.documents.blocks import Block, Figure, aside
from episteer.views.plots import style

SUFFIXES = (".svg", ".png", ".pdf", ".dot", ".gv", ".mmd")
_MOST_BOXES, _MOST_ARROWS = 60, 150
_WIDEST, _WIDEST_ON_A_PHONE = 1150, 420
_SMALLEST_SCALE = 0.7
_LONGEST_DEFINITIONS = 300
_DOT_LOOKS = {
    "state": "shape=box, style=rounded",
    "input": "shape=ellipse",
    "junction": "shape=point, width=0.1",
    "outside": "shape=none, width=0, height=0",
    "flow": "style=solid",
    "steered": f'style=bold, color="{style.INPUT}"',
    "influence": "style=dashed",
}
_MERMAID_BOXES = {
    "state": '("{}")',
    "input": '(["{}"])',
    "junction": '(("{}"))',
    "outside": '["{}"]',
}
_MERMAID_ARROWS = {"flow": "-->", "steered": "==>", "influence": "-.->"}
_KEY = {
    "flow": "Each arrow is a flow, with the amount that it moves.",
    "steered": "The thick ones depend on an input.",
    "influence": "A dashed arrow leads to a state from something that its equation uses.",
}


@dataclass(frozen=True, repr=False)
class Diagram(Result):
    """A box for each state and an arrow for each flow. A notebook shows it as a picture."""

    title: str
    _graph: Graph
    warnings: tuple[str, ...] = ()

    @property
    def _too_large(self) -> str:
        boxes, arrows = len(self._graph.nodes), len(self._graph.arrows)
        if boxes <= _MOST_BOXES and arrows <= _MOST_ARROWS:
            return ""
        return (
            f"with {boxes:,} boxes and {arrows:,} arrows, the diagram is past the limit of "
            f"{_MOST_BOXES} and {_MOST_ARROWS}"
        )

    def _drawing(self, widest: float = _WIDEST) -> Drawing:
        """From left to right if that fits, and else the narrower way."""
        if self._too_large:
            raise UsageError(self._too_large, hint="export it as DOT, and let Graphviz draw it")
        wide = draw(self._graph, tall=False)
        if wide.size[0] <= widest:
            return wide
        return min(wide, draw(self._graph, tall=True), key=lambda drawing: drawing.size[0])

    def to_svg(self) -> str:
        return as_svg(self._drawing(), f"The flows of {self.title}")

    def to_dot(self) -> str:
        nodes, arrows = _numbered(self._graph)
        lines = [
            f"n{at} [label={_dot(_lines(n))}, {_DOT_LOOKS[n.kind]}];" for at, n in enumerate(nodes)
        ]
        lines += [
            f"n{tail} -> n{head} [label={_dot(arrow.labels)}, {_DOT_LOOKS[arrow.kind]}];"
            for tail, head, arrow in arrows
        ]
        return "\n  ".join(["digraph flows {", "rankdir=LR;", *lines]) + "\n}\n"

    def to_mermaid(self) -> str:
        nodes, arrows = _numbered(self._graph)
        lines = [
            f"n{at}{_MERMAID_BOXES[node.kind].format(_mermaid(_lines(node)))}"
            for at, node in enumerate(nodes)
        ]
        for tail, head, arrow in arrows:
            label = f'|"{_mermaid(arrow.labels)}"|' if arrow.labels else ""
            lines.append(f"n{tail} {_MERMAID_ARROWS[arrow.kind]}{label} n{head}")
        hidden = [at for at, node in enumerate(nodes) if node.kind == "outside"]
        lines += [f"style n{at} fill:none,stroke:none" for at in hidden]
        return "\n  ".join(["flowchart LR", *lines]) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """By the extension: .svg, .png, .pdf, .dot or .gv for Graphviz, .mmd for Mermaid."""
        suffix = Path(path).suffix.lower()
        texts = {
            ".svg": self.to_svg,
            ".dot": self.to_dot,
            ".gv": self.to_dot,
            ".mmd": self.to_mermaid,
        }
        if suffix in texts:
            write_whole(path, texts[suffix]())
        elif suffix in SUFFIXES:
            style.save_figure(as_figure(self._drawing()), path)
        else:
            raise UsageError(f"cannot draw to {path}", hint=f"end it in {listed(SUFFIXES, 'or')}")

    def to_dict(self) -> dict[str, Any]:
        return {
            "dot": self.to_dot(),
            "mermaid": self.to_mermaid(),
            "svg": None if self._too_large else self.to_svg(),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        counts = f"{len(self._graph.nodes)} boxes, {len(self._graph.arrows)} arrows"
        return f"<Diagram of {self.title!r}: {counts}>"

    def _repr_html_(self) -> None:  # type: ignore[override]
        """A notebook takes the picture instead."""

    def _repr_svg_(self) -> str | None:
        return None if self._too_large else self.to_svg()


def diagram(model: Model) -> Diagram:
    """The flow diagram. A grouped state is one box, and `S + I -> 2 I` an arrow from S to I."""
    require_model(model)
    return Diagram(model.title or model.name, flow_graph(model), model.warnings)


def diagram_figure(model: Model) -> Block:
    """For a page: the picture for wide and for narrow screens, and how to read it."""
    drawn = diagram(model)
    if drawn._too_large:
        return aside(f"No picture: {drawn._too_large}. The command 'diagram' exports it as DOT.")
    wide, narrow = (_legible(drawn._drawing(widest)) for widest in (_WIDEST, _WIDEST_ON_A_PHONE))
    kinds = {arrow.kind for arrow in drawn._graph.arrows}
    kinds |= {"flow"} if "steered" in kinds else set()
    key = [sentence for kind, sentence in _KEY.items() if kind in kinds]
    key += ["A stack has a state for each group."] * any(n.grouped for n in drawn._graph.nodes)
    if 0 < len(lets := listed(definitions(model))) <= _LONGEST_DEFINITIONS:
        key.append(f"Here {lets}.")
    markup = (
        f'<div class="wide scroll">{wide}</div><div class="narrow scroll" hidden>{narrow}</div>'
    )
    return Figure(markup, " ".join(key), "diagram")


def _legible(drawing: Drawing) -> str:
    """It scrolls rather than shrink until its labels cannot be read."""
    least = _SMALLEST_SCALE * drawing.size[0]
    return f'<div style="min-width:{least:.0f}px">{as_svg(drawing, "The flows")}</div>'


def _numbered(graph: Graph) -> tuple[list[Node], list[tuple[int, int, Arrow]]]:
    """Nodes go by number, so that no name needs quoting. Each open end gets a hidden node."""
    nodes = list(graph.nodes)
    numbers = {node.key: at for at, node in enumerate(nodes)}

    def number_of(end: str | None) -> int:
        if end is not None:
            return numbers[end]
        nodes.append(Node("", "outside"))
        return len(nodes) - 1

    return nodes, [(number_of(each.source), number_of(each.target), each) for each in graph.arrows]


def _lines(node: Node) -> tuple[str, ...]:
    return tuple(filter(None, (node.name, node.description, *node.equations)))


def _dot(lines: tuple[str, ...]) -> str:
    signs = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": " "})
    return '"{}"'.format("\\n".join(printable(line).translate(signs) for line in lines))


def _mermaid(lines: tuple[str, ...]) -> str:
    """Mermaid reads HTML, Markdown and TeX in labels, so their signs go as character codes."""
    signs = {ord(sign): f"#{ord(sign)};" for sign in '"#$%&*:;<>\\_`{}|~\n'}
    return "<br>".join(printable(line).translate(signs) for line in lines) or " "
