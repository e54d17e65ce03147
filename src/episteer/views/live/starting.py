"""Emits what `starting_values` computes, so that all that follows from a slider moves with it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from episteer.kernels.frame import Layout
from episteer.kernels.llvm.code import INTEGER, Module
from episteer.kernels.scope import Scope
from episteer.kernels.system import Block, Probe, Role, System
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Data, Expr, Ref, call, is_call, is_delay, names_in, rewrite
from episteer.model.parts import Variable
from episteer.model.stays import with_stages
from episteer.simulation.experiment import Experiment


class Start:
    """The function `begin` reads `numbers` from its workspace, and writes the answers to `ask`.

    Each of the `steered` variables has room among the numbers for values that override its
    definition. NaN there leaves an element to the definition.
    """

    def __init__(self, experiment: Experiment, steered: Collection[str], first: int) -> None:
        """The answers are numbered from `first`. Those before it are for `put`."""
        self._model = model = with_stages(experiment.declared)
        self._evaluator = ArrayEvaluator(model, experiment.arrays, experiment.start, at_start=True)
        self._system, self._steered, self._changing = System(None), steered, set(steered)
        self._answers: list[tuple[int, Probe]] = []
        self._tables: dict[int, str] = {}
        self.numbers: list[float] = []
        self.size = first
        for variable in model.order:
            if self._follows(variable):
                self._changing.add(variable.name)
        self.given = {
            name: self._hold(f"#given {name}", np.full(model.by_name[name].shape, np.nan)).offset
            for name in steered
        }

    def ask(self, probe: Probe) -> int:
        """Where the answer will be."""
        self.put(self.size, probe)
        self.size += probe.size
        return self.size - probe.size

    def put(self, place: int, probe: Probe) -> None:
        self._answers.append((place, Probe(rewrite(probe.value, self._at_start), probe.loops)))

    def whole(self, name: str, default: bool = False) -> Probe:
        """A variable, or else its definition whatever it is given."""
        loops, element = self._model.by_name[name].over_all()
        default &= name in self._steered
        return Probe(replace(element, name=f"#default {name}") if default else element, loops)

    def emit(self, module: Module, constants: Mapping[int, float]) -> int:
        """Adds `begin`, which also writes `constants`. Gives the size of its workspace."""
        pending = [name for _, probe in self._answers for name in names_in(probe.value)]
        while pending:
            if (name := pending.pop()) not in self._system.blocks:
                variable = self._model.by_name[name.removeprefix("#default ")]
                self._define(variable)
                pending += self._model.reads[variable.name] if self._follows(variable) else ()
        self._system.slots = len(self.numbers)
        layout = Layout(self._system, 1, unrolled=False, by_series=False)
        layout.module = module
        frame = layout.entry("begin")
        scope, answers = Scope(frame, frame.job("start"), frame.slots), frame.job_array("base")
        for place, probe in self._answers:
            for at, value in scope.probes([probe]):
                answers[at + place] = value
        for place, constant in constants.items():
            answers[place] = constant
        frame.code.give(frame.code.constant(0, INTEGER))
        return layout.size

    def _follows(self, variable: Variable) -> bool:
        return not self._changing.isdisjoint(self._model.reads[variable.name])

    def _define(self, variable: Variable) -> None:
        name, blocks = variable.name, self._system.blocks
        own = f"#default {name}" if name in self._steered else name
        if self._follows(variable):
            pieces = (
                replace(piece, value=rewrite(piece.value, self._at_start))
                for piece in variable.definition
            )
            blocks[own] = Block(own, Role.COMPUTED, variable.shape, tuple(pieces))
        else:
            self._hold(own, self._evaluator.define(variable)[..., 0])
        if name in self._steered:
            loops, element = variable.over_all()
            given, default = (replace(element, name=x) for x in (f"#given {name}", own))
            chosen = call("if", call("eq", given, given), given, default)
            blocks[name] = Probe(chosen, loops).block(name, Role.COMPUTED)

    def _hold(self, name: str, values: np.ndarray) -> Block:
        if name not in self._system.blocks:
            block = Block(name, Role.HELD, values.shape, offset=len(self.numbers))
            self._system.blocks[name] = block
            self.numbers += values.ravel().tolist()
        return self._system.blocks[name]

    def _at_start(self, node: Expr) -> Expr:
        if isinstance(node, Data):
            known = self._tables.setdefault(id(node.values), f"#table {len(self._tables)}")
            return Ref(self._hold(known, node.values).name, node.indices)
        if is_delay(node):
            value, lag, *before = node.args
            return call("if", call("gt", lag, 0), before[0], value) if before else value
        return node.args[0] if is_call(node, "new") else node
