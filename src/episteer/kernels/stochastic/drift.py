"""Params whose logarithm is a random walk, which moves in steps.

To the rest of the engine a step is a repeated event that sets each such param to itself. So what
is written in terms of the param follows it, delays remember it, and rows show it. Only a kernel
with the rider of this module makes the event do anything.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from episteer.kernels.frame import Frame
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import Value
from episteer.kernels.lowering import lower
from episteer.kernels.riders import Rider, with_rider
from episteer.kernels.scope import Scope
from episteer.kernels.stochastic import samplers, streams
from episteer.kernels.system import Probe, Request, System, total_size
from episteer.model.expressions import Number, call
from episteer.model.model import Model
from episteer.model.parts import Assignment, Event

# Slots in which a guided filter puts the luck of the coming steps. At 0, a run draws its own.
QUEUE, MOST_QUEUED = "`queued luck`", 16


def with_drift_steps(model: Model, first: float, step: float) -> Model:
    """The event of the steps is the model's last."""
    pieces = tuple(Assignment(x.target, x.target, x.loops, x.span) for x in model.drifts)
    event = Event(Number(first), pieces, timed=True, period=Number(step), span=pieces[0].span)
    return replace(model, events=(*model.events, event))


def lower_with_luck(model: Model, request: Request, latching: bool | None = None) -> System:
    """As `lower`, with room for a run's luck. A model with drifts must have their steps."""
    sds = [Probe(drift.sd, drift.loops) for drift in model.drifts]
    system = lower(model, request._replace(finals=(*sds, *request.finals)), latching)
    if sds:
        event = model.events[-1]
        assert isinstance(event.period, Number)
        assert all(piece.target == piece.value for piece in event.assignments)
        root = math.sqrt(event.period.value)
        spreads = [Probe(call("mul", root, x.value), x.loops) for x in system.finals[: len(sds)]]
        del system.finals[: len(sds)]
        system = with_rider(system, _Walker(spreads))
    system.hold(streams.STREAM)
    system.share(streams.KEYS, 2 * streams.ROUNDS)
    return system


@dataclass
class _Walker(Rider):
    spreads: list[Probe]  # the sd of a step, for each of the event's right sides

    def firing(self, frame: Frame, number: int, lanes: Value) -> None:
        if number != len(frame.system.events) - 1:
            return
        size, block = total_size(self.spreads), frame.system.blocks.get(QUEUE)
        now, values = frame.time.get(), frame.reals(f"event {number}", size)
        queue = frame.slots.after(block.offset) if block else None
        for at, spread in Scope(frame, now, frame.slots).probes(self.spreads):
            luck = streams.run_luck(frame).at(streams.LAST_DRIFT_SITE - at, now.bits())
            normal = samplers.normal(luck)
            if queue is not None:
                normal = queue[at].equals(0.0).choose(normal, queue[at])
            values[at] = values[at] * elementary.apply("exp", [spread * normal])
        if queue is not None:
            for place in range(MOST_QUEUED):
                later = queue[place + size] if place + size < MOST_QUEUED else 0.0
                queue[place] = lanes.choose(later, queue[place])
