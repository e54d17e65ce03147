"""A section of the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from episteer.views.documents.blocks import Block


@dataclass(frozen=True)
class Section:
    """`findings` are sentences for the report's opening."""

    title: str
    blocks: Sequence[Block]
    findings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
