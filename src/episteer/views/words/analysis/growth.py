"""The growth of a population, in words."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from episteer.analysis.result import Analysis
from episteer.views.documents.blocks import Block, Heading, Paragraph, paragraph
from episteer.views.words.analysis import phrases
from episteer.views.words.analysis.phrases import duration, short

_MOST_ELASTICITIES = 5


def findings(analysis: Analysis) -> tuple[str, ...]:
    said = (block.sentences[0] for block in blocks(analysis) if isinstance(block, Paragraph))
    return tuple(itertools.islice(said, 1))


def blocks(analysis: Analysis) -> Iterator[Block]:
    found, model, states = analysis.growth, analysis.model, analysis.states
    if found is None or (analysis.long_run and analysis.long_run.absorption):
        return
    yield Heading("Growth", "growth")
    span = "step" if model.dt not in (None, 1) else model.time_unit or "unit of time"
    pace = ""
    if found.rate and math.isfinite(found.rate) and abs(found.factor - 1) > 1e-12:
        verb = "doubles" if found.rate > 0 else "halves"
        wait = duration(model, math.log(2) / abs(found.rate))
        pace = f": in the long run the population {verb} in {wait}"
    yield paragraph(f"Growth factor {short(found.factor)} per {span}{pace}.")
    if found.net_reproduction is not None:
        time = found.generation_time
        generation = f"; generation time {duration(model, time)}" if time else ""
        yield paragraph(f"Net reproduction {short(found.net_reproduction)}{generation}.")
    if found.damping_ratio is not None:
        yield paragraph(f"Damping ratio {short(found.damping_ratio)}.")
    if found.stable_structure is not None and found.reproductive_value is not None:
        columns = (
            map(short, v.tolist()) for v in (found.stable_structure, found.reproductive_value)
        )
        header = ("state", "stable share", "reproductive value")
        yield from phrases.table(header, list(zip(states, *columns, strict=True)))
    if found.elasticities is not None and found.sensitivities is not None:
        order = np.argsort(-np.abs(found.elasticities), axis=None, kind="stable")[
            :_MOST_ELASTICITIES
        ]
        places = zip(*np.unravel_index(order, found.elasticities.shape), strict=True)
        rows = [
            (
                states[j],
                states[i],
                short(found.elasticities[i, j], 4),
                short(found.sensitivities[i, j], 4),
            )
            for i, j in places
            if found.elasticities[i, j]
        ]
        yield paragraph("The entries of the matrix that matter most:")
        yield from phrases.table(("from", "to", "elasticity", "sensitivity"), rows)
    yield from phrases.remarks(found.notes)
