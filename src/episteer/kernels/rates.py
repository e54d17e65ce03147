"""Emits the right-hand side: the derivatives, or in discrete time the next values."""

from __future__ import annotations

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import POINTER, VOID, Array, Value
from episteer.kernels.scope import Scope, Vector
from episteer.kernels.system import Role


def rates(frame: Frame, time: Value, states: Vector, result: Vector) -> None:
    """In place for an unrolled kernel, else as a call. `result` must not be `states`."""
    if not isinstance(states, Array) or not isinstance(result, Array):
        rates_in_place(Scope(frame, time, states), frame, states, result)
        return
    layout = frame.layout
    if "rates" not in layout.module:
        params = [POINTER, POINTER, frame.real, POINTER, POINTER]
        callee = Frame(layout, layout.module.function("rates", VOID, params))
        now, given, wanted = callee.code.args[2:]
        inputs = Array(given, frame.real)
        rates_in_place(Scope(callee, now, inputs), callee, inputs, Array(wanted, frame.real))
        callee.code.give()
    frame.code.call("rates", VOID, *frame.code.args[:2], time, states.pointer, result.pointer)


def rates_in_place(scope: Scope, frame: Frame, states: Vector, result: Vector) -> None:
    system = frame.system
    direct = {}
    if isinstance(result, Array):
        changing = [(system.blocks[name], rate) for name, rate in system.rates.items()]
        direct = {rate: result.after(block.offset) for block, rate in changing if block.size > 1}
    for block in system.with_role(Role.MOVING):
        rate = system.rates.get(block.name)
        # One at a time, so that few values wait to be used.
        scope.require([rate] if rate else [], into=direct)
        if rate in direct:
            continue
        for at in frame.each(0, block.size):
            slot = at + block.offset
            if rate is not None:
                result[slot] = scope.block(rate)[at]
            else:
                result[slot] = 0.0 if system.dt is None else states[slot]
