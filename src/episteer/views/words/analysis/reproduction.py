"""R0, the effective R and their thresholds, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from episteer.analysis.r0.caveats import FAR_ABOVE
from episteer.analysis.r0.reproduction import Reproduction
from episteer.analysis.r0.thresholds import Threshold
from episteer.analysis.result import Analysis
from episteer.model.model import Model
from episteer.text import abridged, date, percent
from episteer.views.documents.blocks import Block, Heading, paragraph
from episteer.views.words.analysis import growth, phrases
from episteer.views.words.analysis.phrases import duration, point, short

_NO_HERD = "No share of immune stops it: infection lasts without them."


def findings(analysis: Analysis) -> tuple[str, ...]:
    """What a reader who wants one sentence should be told."""
    found = analysis.reproduction
    if found is None:
        return growth.findings(analysis)
    r0, caveats = short(found.r0, 3), "".join(f" {warning}" for warning in found.warnings)
    if found.effective_at_start > FAR_ABOVE * found.r0 and not found.period:
        now = short(found.effective_at_start, 3)
        return (f"At the start a case causes {now} more, although R0 is only {r0}.{caveats}",)
    opening = f"R0 is {r0}{_over_cycle(analysis.model, found)}: a first case causes that many more."
    if found.r0 > 1:
        herd = _NO_HERD
        if not math.isnan(found.herd_threshold):
            share, verb = percent(found.herd_threshold, 1), "last" if found.period else "grow"
            herd = f"With {share} immune, spread evenly, an outbreak cannot {verb}."
        return (f"{opening} {herd}{caveats}",)
    return (opening + " A small outbreak fades." * _fades(analysis, found) + caveats,)


def _fades(analysis: Analysis, found: Reproduction) -> bool:
    """Not if R0 has a caveat, or if the model's own later changes let infection grow."""
    effective = analysis.effective_r
    later = effective is not None and not found.period and bool(np.any(effective.values > 1))
    return found.r0 < 1 - 1e-9 and not found.warnings and not later


def meaning(model: Model, found: Reproduction) -> str:
    """For a page that shows the number by itself. What has a caveat promises nothing."""
    opening = (
        f"The new cases that one case causes where there are no others{_over_cycle(model, found)}."
    )
    if found.warnings:
        return opening
    if short(found.r0, 4) == "1":
        return f"{opening} At 1, an outbreak neither grows nor fades."
    course = "Above 1, an outbreak grows" if found.r0 > 1 else "Below 1, an outbreak fades"
    return f"{opening} {course}."


def _over_cycle(model: Model, found: Reproduction) -> str:
    return f" over the cycle of {duration(model, found.period, 6)}" if found.period else ""


def blocks(analysis: Analysis) -> Iterator[Block]:
    found, effective, model = analysis.reproduction, analysis.effective_r, analysis.model
    if found is None:
        return
    yield Heading("Reproduction number", "r0")
    where = _over_cycle(model, found) or f", at the disease-free state {point(found.disease_free)}"
    yield paragraph(f"R0 = {short(found.r0)}{where}. Infected: {abridged(found.infected)}.")
    yield from phrases.formulas(analysis.formulas.get("r0", ()))
    if math.isnan(found.herd_threshold):
        yield paragraph(_NO_HERD)
    elif found.r0 > 1:
        herd = percent(found.herd_threshold, 1)
        yield paragraph(f"Herd threshold: {herd} of the susceptible immune, spread evenly.")
    course = ""
    if effective is not None and (fall := effective.below_one_at) is not None:
        day, wait = date(model.time_unit, fall), duration(model, fall - model.start, 3)
        course = f"; it falls below 1 {f'on {day}' if day else f'after {wait}'}"
    if not math.isnan(found.effective_at_start):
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
