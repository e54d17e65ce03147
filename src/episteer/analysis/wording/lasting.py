"""The limit and the growth of a population, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from episteer.analysis.fates import Fate
from episteer.analysis.linear_limit import Absorption
from episteer.analysis.wording import blocks
from episteer.analysis.wording.blocks import Block, Heading, Sentence, duration, per_time, short
from episteer.model.model import Model
from episteer.text import abridged

if TYPE_CHECKING:
    from episteer.analysis.result import Analysis

_MOST_ELASTICITIES = 5


def limit(analysis: Analysis) -> Iterator[Block]:
    found, model = analysis.long_run, analysis.model
    if found is None:
        return
    how = (
        "closed form"
        if found.run_until is None
        else f"by runs of up to {duration(model, found.run_until)}"
    )
    yield Heading(f"In the long run, from this start ({how})", "limit")
    words = {name: _fate(model, fate) for name, fate in found.fates.items()}
    if len(words) > blocks.MOST_ROWS and len(set(words.values())) == 1 and not found.projection:
        only = next(iter(found.fates.values()))
        yield Sentence(f"Every state {'tends to ' * (only.kind == 'settles')}{_fate(model, only)}.")
    elif found.projection:
        header = ("state", f"after {duration(model, analysis.horizon, 6)}", "in the end")
        yield from blocks.table(
            header, [(n, short(found.projection[n]), w) for n, w in words.items()]
        )
        outputs = [f"{n} = {short(x)}" for n, x in found.projection.items() if n not in words]
        yield from [Sentence(f"Outputs {header[1]}: {abridged(outputs)}.")] * bool(outputs)
    else:
        yield from blocks.table(("state", "in the end"), list(words.items()))
    if found.absorption is not None:
        yield from _absorption(model, found.absorption)
    yield from blocks.remarks(found.notes)


def _fate(model: Model, fate: Fate) -> str:
    if fate.kind == "settles":
        return short(fate.value)
    if fate.kind == "cycles":
        span = f" between {short(fate.low, 4)} and {short(fate.high, 4)}" * (fate.low is not None)
        return (
            f"cycles{span} every {duration(model, fate.period)}"
            if fate.period
            else f"keeps moving{span}"
        )
    if fate.kind == "undetermined":
        return "has not settled"
    verb = (
        "swings ever wider"
        if math.isnan(fate.value)
        else f"{'grows' if fate.value > 0 else 'falls'} without bound"
    )
    if fate.slope is not None:
        return f"{verb}, by {short(abs(fate.slope))} {per_time(model)}"
    return f"{verb}, by a factor of {short(fate.factor)} {per_time(model)}" if fate.factor else verb


def _absorption(model: Model, chain: Absorption) -> Iterator[Block]:
    ends = list(next(iter(chain.shares.values())))[: blocks.MOST_COLUMNS - 2]
    yield Sentence(f"It is a chain, in which everyone ends in {abridged(ends, 'or')}:")
    rows = [
        (name, *(short(shares[end]) for end in ends), duration(model, chain.times[name], 6))
        for name, shares in chain.shares.items()
    ]
    yield from blocks.table(("from", *(f"ends in {end}" for end in ends), "expected time"), rows)


def growth(analysis: Analysis) -> Iterator[Block]:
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
    yield Sentence(f"Growth factor {short(found.factor)} per {span}{pace}.")
    if found.net_reproduction is not None:
        time = found.generation_time
        generation = f"; generation time {duration(model, time)}" if time else ""
        yield Sentence(f"Net reproduction {short(found.net_reproduction)}{generation}.")
    if found.damping_ratio is not None:
        yield Sentence(f"Damping ratio {short(found.damping_ratio)}.")
    if found.stable_structure is not None and found.reproductive_value is not None:
        columns = (
            map(short, v.tolist()) for v in (found.stable_structure, found.reproductive_value)
        )
        header = ("state", "stable share", "reproductive value")
        yield from blocks.table(header, list(zip(states, *columns, strict=True)))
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
        yield Sentence("The entries of the matrix that matter most:")
        yield from blocks.table(("from", "to", "elasticity", "sensitivity"), rows)
    yield from blocks.remarks(found.notes)
