"""A check, in words."""

from __future__ import annotations

from collections.abc import Sequence

from episteer.analysis.conservation.check import Check
from episteer.analysis.conservation.laws import Conserved
from episteer.text import percent
from episteer.views.documents.blocks import (
    Block,
    Heading,
    aside,
    paragraph,
)
from episteer.views.words.analysis.phrases import (
    MOST_ROWS,
    overview,
    sentence,
    short,
)


def conserved_blocks(totals: Sequence[Conserved]) -> list[Block]:
    lines = [f"{_abridged(total.expression)} = {short(total.value)}" for total in totals]
    return [Heading("Conserved totals", "conserved"), *_capped(lines or ["None."])]


def _abridged(expression: str) -> str:
    terms = expression.split(" + ")
    return " + ".join(terms if len(terms) <= MOST_ROWS else [*terms[:4], "...", terms[-1]])


def _capped(lines: Sequence[str]) -> list[Block]:
    more = [aside(f"And {len(lines) - MOST_ROWS} more; --json has all.")]
    return [*map(paragraph, lines[:MOST_ROWS]), *more * (len(lines) > MOST_ROWS)]


def caption(check: Check) -> str:
    return f"Check of {(check.model.title or check.model.name)!r}: {'ok' if check.ok else 'failed'}"


def summary(check: Check) -> list[Block]:
    blocks: list[Block] = [Heading(overview(check.model))]
    if check.closed is not None:
        blocks += [*conserved_blocks(check.conserved), Heading("The sum of all states")]
        counts = (t.weights for t in check.conserved if set(t.weights.values()) == {1})
        constant = set(check.model.states) <= set().union(*counts)
        closed = (
            "It is constant."
            if constant or not check.model.inputs
            else "Nothing but inputs can change it."
        )
        blocks += _capped([sentence(leak.message) for leak in check.leaks] or [closed])
    if (mutual := check.reciprocity) is not None:
        unmatched = percent(mutual.mismatch, 1)
        fine = f"They are mutual: {unmatched} of those between groups are unmatched."
        blocks += [Heading("Contacts"), *_capped([sentence(w) for w in mutual.warnings] or [fine])]
    return [*blocks, Heading("The check passed." if check.ok else "The check failed.")]
