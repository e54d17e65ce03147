"""Reverse differentiation of a system's formulas, into blocks that keep its groups as loops."""

from __future__ import annotations

from collections.abc import Collection

from episteer.kernels.rewriting import over
from episteer.kernels.system import Block, Probe, Role, System
from episteer.model.expressions import Call, Expr, Loop, Ref, Sum, Time, children, names_in
from episteer.model.partials import ZERO, chain, negative
from episteer.model.parts import Assignment


class Pullback:
    """The gradient of a weighted sum of expressions, in the stored blocks among `varied`.

    Give it the terms by `add`, and then `finish` it. Its blocks go into `system`.
    """

    def __init__(self, system: System, label: str, varied: Collection[str]) -> None:
        self._system, self._label = system, label
        self._computed = system.with_role(Role.COMPUTED)
        self._active = set(varied)
        for block in self._computed:
            if block.reads & self._active:
                self._active.add(block.name)
        self._terms: dict[str, list[Assignment]] = {}

    def add(self, expr: Expr, weight: Expr, loops: tuple[Loop, ...] = ()) -> None:
        if weight == ZERO or isinstance(expr, Time) or self._active.isdisjoint(names_in(expr)):
            return
        if isinstance(expr, Ref):
            target = Ref(self._name(expr.name), expr.indices)
            self._terms.setdefault(expr.name, []).append(Assignment(target, weight, loops))
        elif isinstance(expr, Sum):
            self.add(expr.body, self._named(weight, loops), (*loops, expr.loop))
        elif isinstance(expr, Call):
            for position, arg in enumerate(expr.args):
                if not self._active.isdisjoint(names_in(arg)):
                    self.add(arg, chain(expr, position, weight), loops)

    def finish(self) -> dict[str, str]:
        """For each stored block that the sum depends on, the block with its gradient."""
        for block in reversed(self._computed):
            if block.name in self._terms:
                self._pass_on(block, self._collected(block))
        blocks = self._system.blocks
        return {name: self._collected(blocks[name]) for name in list(self._terms)}

    def _name(self, name: str) -> str:
        return f"#{self._label} {name}"

    def _named(self, weight: Expr, loops: tuple[Loop, ...]) -> Expr:
        """So that a sum's weight is not computed again for each of its terms."""
        if not children(weight):
            return weight
        probe, name = over(weight, loops), self._name(str(len(self._system.blocks)))
        self._system.blocks[name] = probe.block(name, Role.COMPUTED)
        return probe.ref(name)

    def _collected(self, block: Block) -> str:
        name, terms = self._name(block.name), tuple(self._terms.pop(block.name))
        self._system.blocks[name] = Block(name, Role.COMPUTED, block.shape, terms, adds=True)
        return name

    def _pass_on(self, block: Block, weights: str) -> None:
        written = sum(Probe(piece.value, piece.loops).size for piece in block.pieces)
        for piece in block.pieces:
            self.add(piece.value, Ref(weights, piece.target.indices), piece.loops)
        if written > block.size and not block.adds:
            # A next value that is first the state itself, and then in part replaced.
            kept, *others = block.pieces
            assert isinstance(kept.value, Ref)
            for piece in others:
                at = piece.target.indices
                self.add(Ref(kept.value.name, at), negative(Ref(weights, at)), piece.loops)
