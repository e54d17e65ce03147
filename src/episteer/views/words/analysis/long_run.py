"""The limit and the growth of a population, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from episteer.analysis.long_run.asymptote import Asymptote
from episteer.analysis.long_run.closed_form import Absorption
from episteer.analysis.result import Analysis
from episteer.model.model import Model
from episteer.text import abridged, moment
from episteer.views.documents.blocks import (
    Block,
    Heading,
    paragraph,
)
from episteer.views.words.analysis import phrases
from episteer.views.words.analysis.phrases import (
    duration,
    per_time,
    short,
)


def limit(analysis: Analysis) -> Iterator[Block]:
    found, model = analysis.long_run, analysis.model
    if found is None:
        return
    how = (
        "closed form"
        if found.run_until is None
        else f"by runs of up to {duration(model, found.run_until - model.start)}"
    )
    yield Heading(f"In the long run, from this start ({how})", "limit")
    words = {name: _asymptote(model, asymptote) for name, asymptote in found.fates.items()}
    if len(words) > phrases.MOST_ROWS and len(set(words.values())) == 1 and not found.projection:
        only = next(iter(found.fates.values()))
        yield paragraph(
            f"Every state {'tends to ' * (only.kind == 'settles')}{_asymptote(model, only)}."
        )
    elif found.projection:
        header = (
            "state",
            f"after {duration(model, analysis.horizon - model.start, 6)}",
            "in the end",
        )
        yield from phrases.table(
            header, [(n, short(found.projection[n]), w) for n, w in words.items()]
        )
        outputs = [f"{n} = {short(x)}" for n, x in found.projection.items() if n not in words]
        yield from [paragraph(f"Outputs {header[1]}: {abridged(outputs)}.")] * bool(outputs)
    else:
        yield from phrases.table(("state", "in the end"), list(words.items()))
    if found.absorption is not None:
        yield from _absorption(model, found.absorption)
    yield from phrases.remarks(found.notes)


def _asymptote(model: Model, asymptote: Asymptote) -> str:
    if asymptote.kind == "settles":
        return short(asymptote.value)
    if asymptote.kind == "cycles":
        span = f" between {short(asymptote.low)} and {short(asymptote.high)}" * (
            asymptote.low is not None
        )
        return (
            f"cycles{span} every {duration(model, asymptote.period)}"
            if asymptote.period
            else f"keeps moving{span}"
        )
    if asymptote.kind == "undetermined":
        return "has not settled"
    if asymptote.zero_at is not None:
        return f"collapses: it reaches 0 {moment(model.time_unit, asymptote.zero_at, 6)}"
    verb = (
        "swings ever wider"
        if math.isnan(asymptote.value)
        else f"{'grows' if asymptote.value > 0 else 'falls'} without bound"
    )
    if asymptote.slope is not None:
        return f"{verb}, by {short(abs(asymptote.slope))} {per_time(model)}"
    return (
        f"{verb}, by a factor of {short(asymptote.factor)} {per_time(model)}"
        if asymptote.factor
        else verb
    )


def _absorption(model: Model, chain: Absorption) -> Iterator[Block]:
    ends = list(next(iter(chain.shares.values())))[: phrases.MOST_COLUMNS - 2]
    yield paragraph(f"It is a chain, in which everyone ends in {abridged(ends, 'or')}:")
    rows = [
        (name, *(short(shares[end]) for end in ends), duration(model, chain.times[name], 6))
        for name, shares in chain.shares.items()
    ]
    yield from phrases.table(("from", *(f"ends in {end}" for end in ends), "expected time"), rows)
