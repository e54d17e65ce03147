"""A model in words."""

from __future__ import annotations

from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.views.documents.blocks import Block, Code, paragraph

_MOST_CHARACTERS = 20_000


def caption(model: Model) -> str:
    time = "discrete" if model.discrete else "continuous"
    states = ", ".join(variable.name for variable in model.of_kind(Kind.STATE))
    return f"Model {(model.title or model.name)!r}: {time} time; states {states}"


def summary(model: Model) -> list[Block]:
    text = [Code(model.text, "Text", folded=True)] * (0 < len(model.text) <= _MOST_CHARACTERS)
    return [paragraph(caption(model)[:_MOST_CHARACTERS]), *text]
