"""The outline of a check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from episteer.analysis.conservation.laws import Conserved
from episteer.analysis.wording.blocks import (
    MOST_ROWS,
    Block,
    Heading,
    Remark,
    Sentence,
    overview,
    sentence,
    short,
)

if TYPE_CHECKING:
    from episteer.analysis.conservation.check import Check


def conserved_blocks(totals: Sequence[Conserved]) -> list[Block]:
    lines = [f"{_abridged(total.expression)} = {short(total.value)}" for total in totals]
    return [Heading("Conserved totals", "conserved"), *_capped(lines or ["None."])]


def _abridged(expression: str) -> str:
    terms = expression.split(" + ")
    return " + ".join(terms if len(terms) <= MOST_ROWS else [*terms[:4], "...", terms[-1]])


def _capped(lines: Sequence[str]) -> list[Block]:
    more = [Remark(f"And {len(lines) - MOST_ROWS} more; --json has all.")]
    return [*map(Sentence, lines[:MOST_ROWS]), *more * (len(lines) > MOST_ROWS)]


def check_outline(check: Check) -> list[Block]:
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
        fine = f"They are mutual: {mutual.mismatch:.1%} of those between groups are unmatched."
        blocks += [Heading("Contacts"), *_capped([sentence(w) for w in mutual.warnings] or [fine])]
    return [*blocks, Heading("The check passed." if check.ok else "The check failed.")]
