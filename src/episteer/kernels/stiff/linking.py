"""Compiles the stiff step for a kernel, and makes it known to that kernel's workspaces."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from episteer.kernels.frame import Layout, aligned_zeros
from episteer.kernels.llvm import jit
from episteer.kernels.loop import sliding, stiffness
from episteer.kernels.stiff import elimination, radau
from episteer.kernels.stiff.jacobian import Jacobian
from episteer.kernels.stiff.linear import table_place

# In explicit steps: Newton's iterations, and what a product of the factorisation adds to that
# when it is compared with an operation of the rates.
_PRICE_OF_ITERATIONS, _PRICE_OF_PRODUCT = 3.0, 0.5


class StiffStep(NamedTuple):
    """Its own memory has the addresses of `tables` at their places. `price` is what a step costs
    in explicit ones."""

    layout: Layout
    tables: dict[int, np.ndarray]
    price: float


def emit_stiff_step(host: Layout, lone: bool = False) -> StiffStep | None:
    """The function `stiff_step`, or None if the system is too large.

    For a `lone` module, which nothing is linked to, it is added to the host's and has no vectors.
    """
    system, jacobian = host.system, Jacobian(host.system)
    if jacobian.size > elimination.MOST_ENTRIES:
        return None
    try:
        plan = elimination.plan(system.moving, jacobian.unknowns, jacobian.entries())
    except elimination.TooDenseError:
        return None
    layout = host.extension()
    if lone:
        layout.module = host.module
    if host.sliding:
        sliding.define_rates(layout)
    # The blend and the history are in the run's own workspace, and serve one time at once.
    together = host.width == 1 and not (lone or host.sliding or system.looks)
    radau.emit_step(layout, jacobian, plan, together)
    tables = {layout.places[table_place(name)].start: each for name, each in plan.tables.items()}
    operations = system.work + 8 * system.moving
    price = _PRICE_OF_ITERATIONS + _PRICE_OF_PRODUCT * plan.products / operations
    return StiffStep(layout, tables, price)


class StiffLibrary:
    """`price` is infinite if no stiff step can be taken."""

    def __init__(self, host: Layout, main: jit.Library) -> None:
        self._host, self._main = host, main
        self.price, self.size = math.inf, 0
        if step := emit_stiff_step(host):
            self._library = jit.compile_module(step.layout.module, hurry=main.draft)
            self._tables, self.price, self.size = step.tables, step.price, step.layout.size

    def link(self, workspace: np.ndarray) -> np.ndarray:
        """Returns the stiff step's own memory, which must be kept while `workspace` is used."""
        places = self._host.places
        memory, address = aligned_zeros(self.size)
        workspace[places[stiffness.PRICE].start] = self.price
        if self.size:
            integers, own = workspace.view(np.int64), memory.view(np.int64)
            integers[places[Layout.EXTENSION].start] = address
            for place, table in self._tables.items():
                own[place] = table.ctypes.data
        return memory

    def keep_up(self, workspace: np.ndarray) -> None:
        """Give a linked workspace the step's address. It is optimised once the main kernel is."""
        if self.size:
            if not self._main.draft:
                self._library.optimise()
            place = self._host.places[stiffness.STEP].start
            workspace.view(np.int64)[place] = self._library.entry("stiff_step").address
