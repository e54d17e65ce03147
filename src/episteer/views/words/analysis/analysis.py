"""An analysis, in words: what is said, in which order."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from episteer.analysis.equilibria.stability import MOST_LISTED, Equilibrium
from episteer.analysis.quick import QuickAnalysis
from episteer.analysis.r0.reproduction import Threshold
from episteer.analysis.result import Analysis
from episteer.formats.latex import equations
from episteer.model.model import Model
from episteer.text import abridged, percent
from episteer.views.documents.blocks import (
    Block,
    Formula,
    Heading,
    Paragraph,
    aside,
    paragraph,
)
from episteer.views.documents.latex import as_latex
from episteer.views.words.analysis import linear, long_run, phrases
from episteer.views.words.analysis.check import conserved_blocks
from episteer.views.words.analysis.phrases import (
    duration,
    point,
    short,
)

_MOST_EQUATIONS = 40
_FAR_ABOVE = 1.05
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
        *conserved_blocks(analysis.conserved),
        *_reproduction(analysis),
        *_equilibria(analysis),
        *linear.linear_form(analysis),
        *long_run.limit(analysis),
        *long_run.growth(analysis),
        *_declined(analysis),
        *linear.transfer(analysis),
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
    found = analysis.reproduction
    if found is not None and found.effective_at_start > _FAR_ABOVE * found.r0:
        return (
            f"At the start a case causes {short(found.effective_at_start, 3)} more. R0 is only "
            f"{short(found.r0, 3)}, since it is for the population as it would settle without "
            "the disease.",
        )
    if found is not None:
        opening = f"R0 is {short(found.r0, 3)}: a first case causes that many more."
        if found.r0 > 1:
            herd = percent(found.herd_threshold, 1)
            return (f"{opening} With {herd} immune, spread evenly, an outbreak cannot grow.",)
        return (opening + " A small outbreak fades." * (found.r0 < 1 - 1e-9),)
    said = (
        block.sentences[0] for block in long_run.growth(analysis) if isinstance(block, Paragraph)
    )
    return tuple(itertools.islice(said, 1))


def _reproduction(analysis: Analysis) -> Iterator[Block]:
    found, effective = analysis.reproduction, analysis.effective_r
    if found is None:
        return
    yield Heading("Reproduction number", "r0")
    yield paragraph(
        f"R0 = {short(found.r0)}, at the disease-free state {point(found.disease_free)}. "
        f"Infected: {abridged(found.infected)}."
    )
    yield from phrases.formulas(analysis.formulas.get("r0", ()))
    if found.r0 > 1:
        herd = percent(found.herd_threshold, 1)
        yield paragraph(f"Herd threshold: {herd} of the susceptible immune, spread evenly.")
    course = ""
    if effective is not None and effective.below_one_at is not None:
        course = f"; it falls below 1 after {duration(analysis.model, effective.below_one_at, 3)}"
    yield paragraph(f"Effective R: {short(found.effective_at_start)} at the start{course}.")
    yield from map(_threshold, found.thresholds)
    yield from phrases.remarks(found.notes)


def _threshold(threshold: Threshold) -> Block:
    if threshold.level is not None:
        return paragraph(f"{threshold.input} = {short(threshold.level)} brings R0 to 1.")
    low, high = (f"{end:.6g}" for end in threshold.tried)
    return paragraph(
        f"No level of {threshold.input} from {low} to {high} brings R0 to 1; the least it gives is "
        f"{short(threshold.lowest)}."
    )


def _equilibria(analysis: Analysis) -> Iterator[Block]:
    if "equilibria" in analysis.declined:
        return
    complete = analysis.equilibria_complete
    yield Heading(
        f"Equilibria ({'the list is complete' if complete else 'what a search found'})",
        "equilibria",
    )
    yield from _equilibrium_list(analysis, complete)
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
        yield from (paragraph(phrases.sentence(reason)) for reason in reasons)
