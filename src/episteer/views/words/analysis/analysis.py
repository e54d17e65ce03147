"""An analysis, in words: what is said, in which order."""

from __future__ import annotations

from collections.abc import Iterator

from episteer.analysis.equilibria.stability import MOST_LISTED, Equilibrium
from episteer.analysis.quick import QuickAnalysis
from episteer.analysis.result import Analysis
from episteer.formats.latex import equations
from episteer.model.model import Model
from episteer.text import abridged
from episteer.views.documents.blocks import (
    Block,
    Formula,
    Heading,
    Paragraph,
    aside,
    paragraph,
)
from episteer.views.documents.latex import as_latex
from episteer.views.words.analysis import (
    bifurcations,
    growth,
    linear,
    long_run,
    phrases,
    reproduction,
)
from episteer.views.words.analysis.check import conserved_blocks
from episteer.views.words.analysis.phrases import (
    point,
)

_MOST_EQUATIONS = 40
_OPENINGS = {"run": "Nothing is followed over time: ", "profile": "There is no profile over time: "}


def caption(analysis: Analysis) -> str:
    r0 = "" if analysis.r0 is None else f": R0 = {analysis.r0:.6g}"
    return f"Analysis of {(analysis.model.title or analysis.model.name)!r}{r0}"


def latex(analysis: Analysis) -> str:
    return as_latex(summary(analysis, typeset=True))


def summary(analysis: Analysis, typeset: bool = False) -> list[Block]:
    """If `typeset`, the equations are those of the model as it was written."""
    return [
        Heading(phrases.overview(analysis.model), level=1),
        *_equations(analysis, typeset),
        *(() if "conserved" in analysis.declined else conserved_blocks(analysis.conserved)),
        *reproduction.blocks(analysis),
        *_equilibria(analysis),
        *linear.linear_form(analysis),
        *long_run.limit(analysis),
        *growth.blocks(analysis),
        *_declined(analysis),
        *linear.transfer(analysis),
        *bifurcations.blocks(analysis),
        *linear.pole_path(analysis),
        *linear.conversion(analysis),
    ]


def _equations(analysis: Analysis, typeset: bool) -> Iterator[Block]:
    derived = phrases.formulas(analysis.formulas.get("equations", ()))
    shown = _written_equations(analysis.model) if typeset else derived
    if shown:
        yield Heading("Equations", "equations")
        yield from shown


def _written_equations(model: Model) -> list[Block]:
    lines = equations(model)
    more = [aside(f"And {len(lines) - _MOST_EQUATIONS} more.")] * (len(lines) > _MOST_EQUATIONS)
    return [*(Formula("", "", line) for line in lines[:_MOST_EQUATIONS]), *more]


def findings(analysis: Analysis) -> tuple[str, ...]:
    """What a reader who wants one sentence should be told."""
    return (
        *reproduction.findings(analysis),
        *(list(bifurcations.backward(analysis)) or _bistable(analysis)),
    )


def _bistable(analysis: Analysis | QuickAnalysis) -> list[str]:
    rests = (*analysis.equilibria, *analysis.partial_equilibria)
    lasts = any(rest.kind == "endemic" and rest.stability == "stable" for rest in rests)
    fades = any(rest.kind == "disease-free" and rest.attracting for rest in rests)
    if not (lasts and fades and analysis.r0 is not None and analysis.r0 < 1):
        return []
    return [
        "R0 below 1 is not enough here: an endemic equilibrium is stable too, as after a backward "
        "bifurcation, so an infection that is widespread can stay."
    ]


def _equilibria(analysis: Analysis) -> Iterator[Block]:
    if "equilibria" in analysis.declined:
        return
    complete = analysis.equilibria_complete
    yield Heading(
        f"Equilibria ({'the list is complete' if complete else 'what a search found'})",
        "equilibria",
    )
    yield from _equilibrium_list(analysis, complete)
    yield from [aside(f"They are {analysis.frozen}.")] * bool(analysis.frozen)
    if analysis.formulas.get("equilibria"):
        yield aside("For params in general, where a state that stands for itself is free:")
        yield from phrases.formulas(analysis.formulas["equilibria"])


def equilibrium_sentences(quick: QuickAnalysis) -> list[str]:
    """The equilibria that were found, or the reason why there are none."""
    if "equilibria" in quick.declined:
        return [phrases.sentence(quick.declined["equilibria"])]
    blocks = _equilibrium_list(quick, complete=False)
    return [text for block in blocks if isinstance(block, Paragraph) for text in block.sentences]


def _equilibrium_list(analysis: Analysis | QuickAnalysis, complete: bool) -> Iterator[Block]:
    whole = analysis.equilibria
    for equilibrium in whole:
        yield from _equilibrium(equilibrium)
    if analysis.partial_equilibria:
        growing = abridged(analysis.accumulating)
        keeps = f"{growing} keep{'s' * (len(analysis.accumulating) == 1)} changing"
        opening = f"While {keeps}, the" if whole else f"The whole has none, since {keeps}. The"
        yield paragraph(f"{opening} other states can rest:")
        for equilibrium in analysis.partial_equilibria:
            yield from _equilibrium(equilibrium)
    elif not whole:
        yield paragraph("There is none." if complete else "None was found.")
    yield from map(paragraph, _bistable(analysis))
    if len(whole) >= MOST_LISTED:
        yield aside("The search stopped here; there may be many more.")


def _equilibrium(found: Equilibrium) -> Iterator[Block]:
    where, kind = point(found.state), found.kind
    if not found.family:
        yield paragraph(f"{found.stability.capitalize()}{f', {kind}' * bool(kind)}: {where}.")
    else:
        single = {name: x for name, x in found.state.items() if name not in found.free}
        zero = abridged(single) + " at 0" if not any(single.values()) else point(single)
        yield paragraph(
            f"A {f'{kind} ' * bool(kind)}family of dimension {found.dimension}, not a point: "
            f"{abridged(found.free)} can vary{f', with {zero}' * bool(single)}."
        )
        drawn = ": states nearby return to the family, but not to this member" * found.attracting
        yield paragraph(f"Its member with {where} is {found.stability}{drawn}.")
    yield from phrases.remarks([found.note])


def _declined(analysis: Analysis) -> Iterator[Block]:
    if analysis.declined:
        yield Heading("Does not apply", "declined")
        reasons = (_OPENINGS.get(part, "") + why for part, why in analysis.declined.items())
        yield from (paragraph(phrases.sentence(reason)) for reason in dict.fromkeys(reasons))
