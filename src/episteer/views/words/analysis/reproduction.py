"""R0, the effective R and their thresholds, in words."""

from __future__ import annotations

from collections.abc import Iterator

from episteer.analysis.r0.reproduction import Threshold
from episteer.analysis.result import Analysis
from episteer.text import abridged, percent
from episteer.views.documents.blocks import Block, Heading, paragraph
from episteer.views.words.analysis import growth, phrases
from episteer.views.words.analysis.phrases import duration, point, short

_FAR_ABOVE = 1.05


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
    return growth.findings(analysis)


def blocks(analysis: Analysis) -> Iterator[Block]:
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
