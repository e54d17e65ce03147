"""From a `Model` and a `Request` to the `System` that a kernel is generated from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from typing import Any

from episteer.kernels.history.shifting import Shifter
from episteer.kernels.rewriting import CURVED, Motion, Rewriter, factors_of
from episteer.kernels.system import (
    Block,
    Probe,
    Request,
    Role,
    System,
    Traits,
    row_name,
    total_size,
)
from episteer.model import structure
from episteer.model.expressions import (
    Call,
    Expr,
    Index,
    Loop,
    Ref,
    Sum,
    call,
    children,
    is_delay,
    names_in,
    walk,
)
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import COMPUTED, Assignment, Kind, total_name
from episteer.model.series import for_kernel, schedules_of

_MOST_MERGED = 16


def lower(model: Model, request: Request, latching: bool | None = None) -> System:
    """`latching` defaults to what the model's kind of time calls for."""
    return _Lowering(model, request, not model.discrete if latching is None else latching).system


def delayed_variables(model: Model) -> frozenset[str]:
    """The computed variables with a `delay` in their own definition."""

    def found() -> Iterator[str]:
        for variable in model.of_kind(*COMPUTED) if model.delays else ():
            if any(has_delay(piece.value) for piece in variable.definition):
                yield variable.name

    return model.memo("delayed variables", lambda: frozenset(found()))


def drained_states(model: Model) -> list[str]:
    """The states with a loss that reads the past, and does not dwindle with the state itself."""
    losses = [
        (term.state.name, piece.value)
        for flow in model.flows
        for term in flow.changes
        for piece in (model.by_name[flow.name].definition if term.count < 0 else ())
    ]
    for equation in model.equations:
        terms = equation.value
        while isinstance(terms, Call) and terms.function in ("add", "sub"):
            losses += [(equation.target.name, terms.args[1])] if terms.function == "sub" else []
            terms = terms.args[0]
    found = set()
    for state, loss in losses:
        by_head = any(isinstance(x, Ref) and x.name == state for _, x in factors_of(loss))
        delayed = has_delay(loss) or model.needs(names_in(loss)) & delayed_variables(model)
        found |= {state} if delayed and not by_head else set()
    return sorted(found)


def has_delay(expr: Expr) -> bool:
    return any(map(is_delay, walk(expr)))


class _Lowering:
    def __init__(self, model: Model, request: Request, latching: bool) -> None:
        scheduled = {*request.scheduled, *(name for name, _, _ in schedules_of(model))}
        model = for_kernel(model)
        self._model, self._request = model, request
        self.system = System(model.dt, stepwise=not latching)
        self._rewriter = Rewriter(self.system, latching, model.clamped)
        self._changes = self._collect_changes()
        changing = {*self._changes, *set_by_events(model), *scheduled}
        self._rewriter.shift = Shifter(model, self.system, self._rewriter, changing).delay
        needed = self._needed_names()
        self._declare_stored(needed)
        for variable in model.order:
            if variable.kind in COMPUTED and variable.name in needed:
                pieces = tuple(map(self._rewriter.assignment, variable.definition))
                self._rewriter.add(Block(variable.name, Role.COMPUTED, variable.shape, pieces))
                if variable.name in delayed_variables(model):
                    loops, element = variable.over_all()
                    self.system.rows[variable.name] = Probe(element, loops)
        for block in self.system.with_role(Role.MOVING):
            if block.name in self._changes:
                self._add_rate(block)
        self._add_events_and_probes()
        self._describe()
        self._place()

    def _collect_changes(self) -> dict[str, list[Assignment]]:
        """For each name, the terms that add up to its derivative or its next value."""
        changes: dict[str, list[Assignment]] = {}
        for flow in self._model.flows:
            for term in flow.changes:
                amount = flow.rate if term.count == 1 else call("mul", term.count, flow.rate)
                piece = Assignment(term.state, amount, flow.loops)
                changes.setdefault(term.state.name, []).append(piece)
            total = Ref(total_name(flow.name), flow.rate.indices)
            changes[total.name] = [Assignment(total, flow.rate, flow.loops)]
        for equation in self._model.equations:
            changes.setdefault(equation.target.name, []).append(equation)
        for number, probe in enumerate(self._request.integrals):
            dt = self._model.dt
            gain = probe.value if dt is None else call("mul", dt, probe.value)
            target = _integral(number, probe)
            changes[target.name] = [Assignment(target, gain, probe.loops)]
        return changes

    def _needed_names(self) -> set[str]:
        model, request = self._model, self._request
        probes = (*request.peaks, *request.onsets, *request.finals, *request.integrals)
        roots = [probe.value for probe in (*probes, *request.rows)] + [
            piece.value for piece in model.equations
        ]
        for event in model.events:
            roots += [*event.timing, *(piece.value for piece in event.assignments)]
        names = (
            {flow.rate.name for flow in model.flows} | set(request.totals) | set_by_events(model)
        )
        return model.needs(names.union(*map(names_in, roots)))

    def _declare_stored(self, needed: set[str]) -> None:
        model = self._model
        totals = [total for total in model.of_kind(Kind.TOTAL) if total.name in needed]
        moving = [
            Block(v.name, Role.MOVING, v.shape) for v in (*model.of_kind(Kind.STATE), *totals)
        ]
        for number, probe in enumerate(self._request.integrals):
            shape = tuple(loop.size for loop in probe.loops)
            moving.append(Block(_integral(number, probe).name, Role.MOVING, shape))
        for block in moving:
            self._rewriter.add(block)
            if block.name in self._changes:
                is_clock = self._is_clock(block.name)
                self._rewriter.motions[block.name] = Motion(1, is_clock, not is_clock)
        per_lane = set_by_events(model) | set(self._request.varying)
        for variable in model.of_kind(Kind.PARAM, Kind.INPUT):
            if variable.name in needed:
                shared = variable.axes and variable.name not in per_lane
                role = Role.SHARED if shared else Role.HELD
                self._rewriter.add(Block(variable.name, role, variable.shape))

    def _is_clock(self, name: str) -> bool:
        """No error estimate warns of what is coming along such a state, just as along `t`."""
        model = self._model
        pieces = self._changes[name]
        used = model.needs(set().union(*(names_in(piece.value) for piece in pieces)))
        by_equation = any(equation.target.name == name for equation in model.equations)
        return by_equation and used.isdisjoint(self._changes)

    def _add_rate(self, state: Block) -> None:
        rewriter, model = self._rewriter, self._model
        pieces = [rewriter.assignment(piece) for piece in self._changes[state.name]]
        loops = tuple(Loop(f"#{axis}", 0, size) for axis, size in enumerate(state.shape))
        element = Ref(state.name, tuple(map(Index.along, loops)))
        rate = Block(f"#rate {state.name}", Role.COMPUTED, state.shape, _merged(pieces), adds=True)
        if model.discrete:
            rate.pieces = tuple(
                self._next_value(state, pieces, Assignment(element, element, loops))
            )
            rate.adds = state.name not in self._with_equations_only()
        rewriter.add(rate)
        self.system.rates[state.name] = rate.name
        if state.name not in model.clamped:
            return
        raw = Ref(rate.name, element.indices)
        if model.discrete:
            self.system.shortfalls[state.name] = Probe(call("neg", raw), loops)
            return
        empty_and_falling = call("and", call("le", element, 0), call("le", raw, 0))
        pinned = rewriter.named(empty_and_falling, loops, Role.LATCH)
        assert isinstance(pinned, Ref)
        rewriter.watch(pinned, call("if", pinned, raw, call("neg", element)), loops)
        self.system.shortfalls[state.name] = Probe(call("if", pinned, call("neg", raw), 0), loops)
        held = Assignment(element, call("if", pinned, 0, raw), loops)
        rewriter.add(Block(f"#clamped {state.name}", Role.COMPUTED, state.shape, (held,)))
        self.system.rates[state.name] = f"#clamped {state.name}"

    def _with_equations_only(self) -> set[str]:
        with_equations = {equation.target.name for equation in self._model.equations}
        return with_equations - structure.flow_states(self._model)

    def _next_value(
        self, state: Block, pieces: list[Assignment], unchanged: Assignment
    ) -> Iterator[Assignment]:
        """Flows add to the old value, an equation replaces it, and other elements keep it."""
        equations = [eq for eq in self._model.equations if eq.target.name == state.name]
        if sum(Probe(eq.value, eq.loops).size for eq in equations) < state.size:
            yield unchanged
            if state.name not in self._with_equations_only():
                yield from (replace(eq, value=call("neg", eq.target)) for eq in equations)
        yield from pieces

    def _add_events_and_probes(self) -> None:
        system, rewriter, request = self.system, self._rewriter, self._request
        for event in self._model.events:
            assignments = tuple(map(rewriter.assignment, event.assignments))
            timing: dict[str, Any] = {
                part: rewriter.expression(expr)
                for part in ("trigger", "period", "last", "wait", "priority")
                if (expr := getattr(event, part)) is not None
            }
            system.events.append(replace(event, assignments=assignments, **timing))
        system.peaks = list(map(rewriter.probe, request.peaks))
        system.onsets = list(map(rewriter.probe, request.onsets))
        system.finals = list(map(rewriter.probe, request.finals))
        for number, probe in enumerate(request.rows):
            system.rows[row_name(number)] = rewriter.probe(probe)
        for number, probe in enumerate(request.integrals):
            system.finals.append(Probe(_integral(number, probe), probe.loops))

    def _describe(self) -> None:
        system, model, motion = self.system, self._model, self._rewriter.motion
        # What only an event's right side or a final value uses need not be watched for.
        roots = [event.trigger for event in system.events]
        roots += [probe.value for probe in (*system.peaks, *system.onsets, *system.rows.values())]
        names = set(system.rates.values()).union(*map(names_in, roots))
        watched = system.needs(names, through_latches=True)
        system.gaps = [gap for gap in system.gaps if gap.latch.name in watched]
        probes = [*(gap.probe for gap in system.gaps), *system.peaks, *system.onsets]
        system.curved = {probe for probe in probes if motion(probe.value).degree == CURVED}
        smooth = [*map(Ref, system.rates.values()), *(probe.value for probe in system.curved)]
        system.forced = any(motion(expr).time for expr in smooth)
        read = system.needs(system.rates.values(), through_latches=True)
        counts, self_feeding = structure.flow_states(model), structure.self_feeding(model)
        for block in system.with_role(Role.MOVING):
            name = block.name
            system.traits[name] = Traits(
                name in read, name in counts, name in model.clamped, name in self_feeding
            )
        if system.smooth:
            system.drained = drained_states(model)
        pieces = [piece for name in read for piece in system.blocks[name].pieces]
        system.work = sum(Probe(p.value, p.loops).size * _operations(p.value) for p in pieces)

    def _place(self) -> None:
        system = self.system
        changed = set_by_events(self._model)
        held = system.with_role(Role.HELD, Role.LATCH)
        system.moving = _pack(system.with_role(Role.MOVING), 0)
        system.carried = _pack([b for b in held if b.name in changed], system.moving)
        system.carried += total_size(system.rows.values())
        system.slots = _pack([b for b in held if b.name not in changed], system.carried)
        for number, block in enumerate(system.with_role(Role.SHARED)):
            block.offset = number


def _merged(terms: list[Assignment]) -> tuple[Assignment, ...]:
    """Neighbouring terms over the same elements of a group are added in one pass."""
    merged = []
    for (_, loops), run in groupby(terms, lambda term: (term.target, term.loops)):
        alike = list(run)
        if loops and len(alike) <= _MOST_MERGED:
            total = reduce(partial(call, "add"), (term.value for term in alike))
            alike = [replace(alike[0], value=total)]
        merged += alike
    return tuple(merged)


def _pack(blocks: list[Block], offset: int) -> int:
    for block in blocks:
        block.offset = offset
        offset += block.size
    return offset


def _integral(number: int, probe: Probe) -> Ref:
    return probe.ref(f"#integral {number}")


def _operations(expr: Expr) -> int:
    inside = sum(map(_operations, children(expr)))
    return (inside + 1) * expr.loop.size if isinstance(expr, Sum) else max(1, inside)
