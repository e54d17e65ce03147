"""The outline of an analysis: what is said, in which order."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from episteer.analysis.equilibria import MOST_LISTED, Equilibrium
from episteer.analysis.exact.messages import Formula
from episteer.analysis.r0.reproduction import Threshold
from episteer.analysis.wording import blocks, lasting, linear
from episteer.analysis.wording.blocks import (
    Block,
    Heading,
    Remark,
    Sentence,
    duration,
    point,
    short,
)
from episteer.analysis.wording.checked import conserved_blocks
from episteer.formats.latex import equations
from episteer.model.model import Model
from episteer.text import abridged

if TYPE_CHECKING:
    from episteer.analysis.glance import Glance
    from episteer.analysis.result import Analysis

_MOST_EQUATIONS = 40
_FAR_ABOVE = 1.05
_OPENINGS = {"run": "Nothing is followed over time: ", "profile": "There is no profile over time: "}


def outline(analysis: Analysis, typeset: bool) -> list[Block]:
    """If `typeset`, the equations are those of the model as it was written."""
    return [
        Heading(blocks.overview(analysis.model)),
        *_equations(analysis, typeset),
        *conserved_blocks(analysis.conserved),
        *_reproduction(analysis),
        *_equilibria(analysis),
        *linear.linear_form(analysis),
        *lasting.limit(analysis),
        *lasting.growth(analysis),
        *_declined(analysis),
        *linear.transfer(analysis),
        *linear.pole_path(analysis),
        *linear.conversion(analysis),
    ]


def _equations(analysis: Analysis, typeset: bool) -> Iterator[Block]:
    shown = _written_equations(analysis.model) if typeset else analysis.formulas.get("equations")
    if shown:
        yield Heading("Equations", "equations")
        yield from shown


def _written_equations(model: Model) -> list[Block]:
    lines = equations(model)
    more = [Remark(f"And {len(lines) - _MOST_EQUATIONS} more.")] * (len(lines) > _MOST_EQUATIONS)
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
            herd = f"{found.herd_threshold:.1%}"
            return (f"{opening} With {herd} immune, spread evenly, an outbreak cannot grow.",)
        return (opening + " A small outbreak fades." * (found.r0 < 1 - 1e-9),)
    said = (block.text for block in lasting.growth(analysis) if isinstance(block, Sentence))
    return tuple(itertools.islice(said, 1))


def _reproduction(analysis: Analysis) -> Iterator[Block]:
    found, effective = analysis.reproduction, analysis.effective_r
    if found is None:
        return
    yield Heading("Reproduction number", "r0")
    yield Sentence(
        f"R0 = {short(found.r0)}, at the disease-free state {point(found.disease_free)}. "
        f"Infected: {abridged(found.infected)}."
    )
    yield from analysis.formulas.get("r0", ())
    if found.r0 > 1:
        herd = f"{found.herd_threshold:.1%}"
        yield Sentence(f"Herd threshold: {herd} of the susceptible immune, spread evenly.")
    course = ""
    if effective is not None and effective.below_one_at is not None:
        course = f"; it falls below 1 after {duration(analysis.model, effective.below_one_at, 3)}"
    yield Sentence(f"Effective R: {short(found.effective_at_start)} at the start{course}.")
    yield from map(_threshold, found.thresholds)
    yield from blocks.remarks(found.notes)


def _threshold(threshold: Threshold) -> Block:
    if threshold.level is not None:
        return Sentence(f"{threshold.input} = {short(threshold.level)} brings R0 to 1.")
    low, high = (f"{end:.6g}" for end in threshold.tried)
    return Sentence(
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
    yield from _rest_points(analysis, complete)
    if analysis.formulas.get("equilibria"):
        yield Remark("For params in general, where a state that stands for itself is free:")
        yield from analysis.formulas["equilibria"]


def glance_outline(glance: Glance) -> list[Block]:
    """The equilibria of a glance, or the reason why it has none."""
    if "equilibria" in glance.declined:
        return [Sentence(blocks.sentence(glance.declined["equilibria"]))]
    return list(_rest_points(glance, complete=False))


def _rest_points(analysis: Analysis | Glance, complete: bool) -> Iterator[Block]:
    whole = analysis.equilibria
    for equilibrium in whole:
        yield from _equilibrium(equilibrium)
    if analysis.partial_equilibria:
        growing = abridged(analysis.accumulating)
        keeps = f"{growing} keep{'s' * (len(analysis.accumulating) == 1)} changing"
        opening = f"While {keeps}, the" if whole else f"The whole has none, since {keeps}. The"
        yield Sentence(f"{opening} other states can rest:")
        for equilibrium in analysis.partial_equilibria:
            yield from _equilibrium(equilibrium)
    elif not whole:
        yield Sentence("There is none." if complete else "None was found.")
    if len(whole) >= MOST_LISTED:
        yield Remark("The search stopped here; there may be many more.")


def _equilibrium(found: Equilibrium) -> Iterator[Block]:
    where, kind = point(found.state), found.kind
    if not found.family:
        yield Sentence(f"{found.stability.capitalize()}{f', {kind}' * bool(kind)}: {where}.")
    else:
        single = {name: x for name, x in found.state.items() if name not in found.free}
        zero = abridged(single) + " at 0" if not any(single.values()) else point(single)
        yield Sentence(
            f"A {f'{kind} ' * bool(kind)}family of dimension {found.dimension}, not a point: "
            f"{abridged(found.free)} can vary{f', with {zero}' * bool(single)}."
        )
        drawn = ": states nearby return to the family, but not to this member" * found.attracting
        yield Sentence(f"Its member with {where} is {found.stability}{drawn}.")
    yield from blocks.remarks([found.note])


def _declined(analysis: Analysis) -> Iterator[Block]:
    if analysis.declined:
        yield Heading("Does not apply", "declined")
        reasons = (_OPENINGS.get(part, "") + why for part, why in analysis.declined.items())
        yield from (Sentence(blocks.sentence(reason)) for reason in reasons)
