"""The branches of equilibria and their bifurcations, in words."""

from __future__ import annotations

from collections.abc import Iterator

from episteer.analysis.bifurcations.diagram import Bifurcation, Diagram
from episteer.analysis.result import Analysis
from episteer.model.model import Model
from episteer.views.documents.blocks import Block, Heading, aside, paragraph
from episteer.views.words.analysis import phrases
from episteer.views.words.analysis.phrases import duration, point, short

_TITLES = {
    "fold": "fold",
    "transcritical": "transcritical bifurcation",
    "pitchfork": "pitchfork bifurcation",
    "hopf": "Hopf bifurcation",
    "flip": "flip bifurcation",
}
_OTHER_SIDE = {"below": "above", "above": "below"}


def blocks(analysis: Analysis) -> Iterator[Block]:
    found = analysis.diagram
    if found is None:
        return
    low, high = map(short, found.range)
    yield Heading(f"Equilibria as {found.name} goes from {low} to {high}", "bifurcations")
    for each in found.bifurcations:
        yield paragraph(_sentence(analysis.model, found.name, each))
    yield from map(paragraph, backward(analysis))
    if not found.branches:
        yield paragraph("None was found.")
    elif not found.points:
        yield paragraph("No bifurcation was found between these values.")
    yield from [aside(f"They are {analysis.frozen}.")] * bool(analysis.frozen)
    yield from phrases.remarks(found.warnings)


def _sentence(model: Model, name: str, found: Bifurcation) -> str:
    side, other = found.stable, _OTHER_SIDE.get(found.stable)
    if not side:
        what = "two unstable equilibria meet and vanish"
        what = what if found.kind == "fold" else "it is unstable on both sides"
    elif found.kind == "fold":
        what = f"a stable and an unstable equilibrium meet, and {other} it both are gone"
    else:
        every = f" every {duration(model, found.period)}" if found.period else ""
        swing = {"hopf": f"a swing{every} grows", "flip": "a swing from step to step grows"}
        what = f"it is stable {side} that value, and {other} it {swing.get(found.kind, 'unstable')}"
    where = f"{name} = {short(found.value)}, with {point(found.state)}"
    return f"A {_TITLES[found.kind]} at {where}: {what}."


def backward(analysis: Analysis) -> Iterator[str]:
    found = analysis.diagram
    for each in found.bifurcations if found else ():
        if found and each.backward:
            yield (
                f"The bifurcation at {found.name} = {short(each.value)} is backward, so R0 below 1 "
                f"is not enough: {_persistence(found, each)}."
            )


def _persistence(diagram: Diagram, threshold: Bifurcation) -> str:
    side = 1 if threshold.stable == "above" else -1
    lasting = (b.values for b in diagram.branches if b.endemic and b.stability == "stable")
    furthest = max((side * x for values in lasting for x in values), default=side * threshold.value)
    if furthest <= side * threshold.value:
        return f"{threshold.stable} that value, an infection that is large enough still grows"
    more = " and beyond" * (side * furthest in diagram.range)
    return (
        f"an infection that has taken hold stays {'up' if side > 0 else 'down'} to "
        f"{diagram.name} = {short(side * furthest)}{more}"
    )
