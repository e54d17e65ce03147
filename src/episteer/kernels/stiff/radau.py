"""Emits one attempted step of Radau IIA, for the lanes that are stiff.

The error is that of the dense output, which is far larger than that at the step's end. The usual
estimate ignores it in fast states, and rows, peaks and switches would be wrong between the steps.
"""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame, Layout
from episteer.kernels.llvm.code import INTEGER, POINTER, VOID, Array, Value, polynomial
from episteer.kernels.loop import dense, stiffness, tolerance
from episteer.kernels.rates import rates, rates_in_place
from episteer.kernels.scope import Scope
from episteer.kernels.stiff import collocation
from episteer.kernels.stiff.collocation import CHECK, LAST, MIDDLE, NODES, ROWS, STAGES, SYSTEMS
from episteer.kernels.stiff.elimination import Plan
from episteer.kernels.stiff.jacobian import Jacobian
from episteer.kernels.stiff.linear import Factors
from episteer.kernels.stiff.stages import Staged, Stages

_SAFETY = 0.8
_LEAST_FACTOR, _GREATEST_FACTOR, _FACTOR_IF_DIVERGED = 0.2, 5.0, 0.4
# Newton's method is done when its last change is this share of the tolerance.
_CONVERGED = 0.3
_MANY_ITERATIONS, _MOST_ITERATIONS = 8, 12
# The last polynomial is a first guess only this many of its lengths ahead.
_FARTHEST_GUESS = 8.0
_LEAST_REMAINDER = tolerance.SMALLEST_TRACKED * 1e-6


def emit_step(layout: Layout, jacobian: Jacobian, plan: Plan, together: bool) -> None:
    frame = layout.entry("stiff_step")
    step = _Step(Stages(frame, together), plan)
    step.guess()
    step.linearise(jacobian)
    step.iterate()
    step.keep_remainders(jacobian.unknowns)
    step.write_dense_output()
    step.report()
    frame.code.give(frame.code.constant(0, INTEGER))


# The check's error understates that of a step across a corner, so there it counts this much more.
_AT_CORNERS = 10.0


class _Step:
    def __init__(self, stages: Stages, plan: Plan) -> None:
        frame = self._frame = stages.frame
        self._stages, self._code, self._count = stages, frame.code, frame.system.moving
        self._lanes, self._exchange = stiffness.stiff_lanes(frame), stiffness.exchange(frame)
        self._time, self._size = frame.time.get(), self._exchange.size.get()
        self._tableau, self._factors = collocation.tableau(), Factors(stages, plan)
        self._rises, self._trial, self._slopes = (
            Staged(stages, f"stage {name}", self._count) for name in ("rises", "trial", "slopes")
        )
        self._systems = Staged(stages, "systems", plan.places)
        self._new = frame.reals("stiff new", self._count)
        self._error, self._iterations, self._converged = (
            self._code.cell(0.0, frame.real) for _ in range(3)
        )
        self._all_stages = self._define_rates() if stages.together else None

    def _define_rates(self) -> Array:
        """The rates at eight stages are those of a batch of eight. Gives that batch's workspace."""
        frame, narrow = self._frame, self._frame.layout
        wide = Layout(frame.system, ROWS, False, False)
        wide.module = narrow.module
        params = [POINTER, POINTER, self._stages.kind, POINTER, POINTER]
        callee = Frame(wide, wide.module.function("stage_rates", VOID, params))
        states, result = (Array(pointer, callee.real) for pointer in callee.code.args[3:])
        rates_in_place(Scope(callee, callee.code.args[2], states), callee, states, result)
        callee.code.give()
        workspace = frame.reals("stage workspace", wide.size)
        slots = Array(workspace.after(wide.places["slots"].start).pointer, callee.real)
        for slot in frame.each(self._count, frame.system.slots):
            slots[slot] = frame.slots[slot]
        return workspace

    def guess(self) -> None:
        """Go on along the last attempt's polynomial, in each state where that looks sane."""
        frame, stages = self._frame, self._stages
        length = self._exchange.last_size.get()
        start = (self._time - frame.reals("last stiff time").get()) / length - 0.5
        ratio = self._size / length
        known = start + ratio < _FARTHEST_GUESS
        basis = self._tableau.basis.tolist()
        origins = [polynomial(start, row) for row in basis]
        for turn in stages.turns():
            x = stages.constants(NODES, turn).times_plus(ratio, start)
            weights = {k: polynomial(x, row) - origins[k] for k, row in enumerate(basis)}
            rise = self._rises.weighted(weights)
            for slot in frame.each(0, self._count):
                self._trial.turn(turn)[slot] = rise(slot)
        for turn in stages.turns():
            for slot in frame.each(0, self._count):
                far, near = (abs(self._trial.stage(stage)[slot]) for stage in (LAST, 1))
                sane = known & (far <= near.times_plus(20.0, abs(frame.slots[slot]) * 0.1))
                self._rises.turn(turn)[slot] = sane.choose(self._trial.turn(turn)[slot], 0.0)

    def linearise(self, jacobian: Jacobian) -> None:
        """The Jacobian in the middle of the step is nearest to all stages."""
        frame, layout = self._frame, self._frame.layout
        for slot in frame.each(0, self._count):
            self._new[slot] = frame.slots[slot] + self._rises.stage(MIDDLE)[slot]
        params = [POINTER, POINTER, frame.real, POINTER, POINTER]
        callee = Frame(layout, layout.module.function("jacobian", VOID, params))
        time, states, values = callee.code.args[2:]
        jacobian.emit(callee, time, Array(states, frame.real), Array(values, frame.real))
        callee.code.give()
        stored = frame.reals("derivatives", jacobian.stored)
        time = self._size.times_plus(NODES[MIDDLE], self._time)
        args = *self._code.args[:2], time, self._new.pointer, stored.pointer
        self._code.call("jacobian", VOID, *args)
        self._factors.factorise(self._size, stored)

    def iterate(self) -> None:
        """Simplified Newton iterations. Each lane stops on its own, whatever its neighbours do."""
        code, real = self._code, self._frame.real
        going, done = code.cell(self._lanes.to_real()), code.cell(0, INTEGER)
        previous = code.cell(math.inf, real)
        with code.forever() as loop:
            active, first = going.get() > 0.0, done.get().equals(0)
            self._find_slopes(first)
            self._improve(active)
            change, error = self._measure()
            done.set(done.get() + 1)
            # The first iteration has no check, and the check is off by about the last change.
            settled = ~first & (change <= (error * 0.1).at_least(_CONVERGED))
            slow = (done.get() > 2) & (change > previous.get() * 0.8)
            hopeless = ~(change < math.inf) | slow | (done.get() >= _MOST_ITERATIONS)
            self._error.set(error, active)
            self._iterations.set(done.get().to_real(), active)
            self._converged.set(settled.to_real(), active)
            previous.set(change)
            going.set(0.0, settled | hopeless)
            loop.leave_if(~(going.get() > 0.0).any())

    def _find_slopes(self, first: Value) -> None:
        """In the first iteration, the check's place serves to find the slope at the start."""
        frame, code, stages = self._frame, self._code, self._stages
        for turn in stages.turns():
            away = first.choose(stages.constants([*[1.0] * STAGES, 0.0], turn), 1.0)
            trial, slopes = self._trial.turn(turn), self._slopes.turn(turn)
            for slot in frame.each(0, self._count):
                trial[slot] = self._rises.turn(turn)[slot].times_plus(away, frame.slots[slot])
            time = self._size.times_plus(stages.constants(NODES, turn) * away, self._time)
            if self._all_stages is None:
                rates(frame, time, trial, slopes)
            else:
                args = self._all_stages.pointer, time, trial.pointer, slopes.pointer
                code.call("stage_rates", VOID, code.args[0], *args)
        with code.when(first):
            for slot in frame.each(0, self._count):
                frame.reals("first slope", self._count)[slot] = self._slopes.stage(CHECK)[slot]

    def _improve(self, lanes: Value) -> None:
        """Leaves the changes of the rises in `_trial`, and the check's error in `_systems`."""
        frame, stages, tableau = self._frame, self._stages, self._tableau
        first_slope = frame.reals("first slope", self._count)
        for turn in stages.turns():
            own = stages.product(tableau.slopes, turn, self._rises)
            weight = stages.constants([*[0.0] * STAGES, collocation.START_WEIGHT], turn)
            for slot in frame.each(0, self._count):
                true = weight.times_plus(first_slope[slot], self._slopes.turn(turn)[slot])
                self._trial.turn(turn)[slot] = true.times_plus(self._size, -own(slot))
        for turn in stages.turns():
            defect = stages.product(tableau.to_systems, turn, self._trial)
            for slot in frame.each(0, self._count):
                self._systems.turn(turn)[slot] = defect(slot)
        self._factors.solve(self._systems)
        for turn in stages.turns():
            change = stages.product(tableau.from_systems, turn, self._systems)
            for slot in frame.each(0, self._count):
                self._trial.turn(turn)[slot] = step = change(slot)
                rise = self._rises.turn(turn).after(slot)
                rise.set(rise.get() + step, lanes)

    def _measure(self) -> tuple[Value, Value]:
        """The largest change and the largest error, as shares of the tolerance."""
        frame, code, stages = self._frame, self._code, self._stages
        largest = code.cell(frame.reals("largest").get())
        for slot in frame.each(0, self._count):
            self._new[slot] = new = frame.slots[slot] + self._rises.stage(LAST)[slot]
            largest.set(largest.get().at_least_size_of(new))
        atol = tolerance.absolute(frame, largest.get())
        self._exchange.largest.set(largest.get())
        self._exchange.atol.set(atol)
        change, error = code.cell(0.0, stages.kind), code.cell(0.0, frame.real)
        ends = frame.slots, self._new
        for slot, allowed in tolerance.allowances(frame, atol, self._size, *ends, damping=True):
            weight = 1.0 / allowed
            error.set(error.get().at_least_size_of(self._systems.stage(SYSTEMS)[slot] * weight))
            for turn in range(1 if stages.together else STAGES):
                change.set(change.get().at_least_size_of(self._trial.turn(turn)[slot] * weight))
        found = error.get() * _AT_CORNERS if frame.system.has_corners else error.get()
        return stages.largest(change.get()), found

    def keep_remainders(self, unknowns: int) -> None:
        """What sank below all tolerance must still come back if it grows, for that is warned of.

        So it never becomes zero, and a step that would flatten its growth is refused.
        """
        frame, code, factors = self._frame, self._code, self._factors
        sank = self._lanes & (frame.reals("sank").get() > 0.0)
        with code.when(sank, rarely=True):
            for stretch, traits in frame.stretches("self_feeding"):
                for slot in stretch if traits.self_feeding else ():
                    old = frame.slots[slot]
                    sunk = sank & (frame.reals("sunk", self._count)[slot] > 0.0) & old.differs(0.0)
                    vanishes = sunk & (abs(self._new[slot]) < _LEAST_REMAINDER)
                    self._new.after(slot).set(_LEAST_REMAINDER, vanishes)
                    self._converged.set(0.0, sunk & factors.has_negative_pivot(slot))
            for unknown in frame.each(self._count, unknowns):
                self._converged.set(0.0, sank & factors.has_negative_pivot(unknown))

    def write_dense_output(self) -> None:
        frame, stages, count, lanes = self._frame, self._stages, self._count, self._lanes
        for turn in stages.turns(STAGES):
            chord = stages.constants([-node * (node < 1) for node in NODES], turn)
            for slot in frame.each(0, count):
                rise, whole = self._rises.turn(turn)[slot], self._rises.stage(LAST)[slot]
                self._trial.turn(turn)[slot] = chord.times_plus(whole, rise)
        for turn in stages.turns(STAGES):
            term = stages.product(collocation.to_dense(frame.layout.by_series), turn, self._trial)
            for slot in frame.each(0, count):
                self._slopes.turn(turn)[slot] = term(slot)
        storage = dense.storage(frame)
        for slot in frame.each(0, count):
            frame.reals("new", count).after(slot).set(self._new[slot], lanes)
            storage.after(slot).set(frame.slots[slot], lanes)
            for number in range(STAGES):
                storage.after(slot + (number + 1) * count).set(
                    self._slopes.stage(number)[slot], lanes
                )
        if frame.layout.by_series:
            dense.series_share(frame).set(1.0, lanes)
            for at in frame.each(ROWS * count, dense.SERIES_TERMS * count):
                storage.after(at).set(0.0, lanes)

    def report(self) -> None:
        """The error, and the next step's size by Gustafsson's rule, which foresees a trend."""
        frame, exchange = self._frame, self._exchange
        converged, error = self._converged.get() > 0.0, self._error.get()
        root = error.at_least(1e-20).intrinsic("sqrt").intrinsic("sqrt").intrinsic("sqrt")
        # The step that would just have met the tolerance.
        ideal, earlier = self._size / root, frame.reals("ideal stiff size")
        trend = (exchange.last_size.get() > 0.0).choose(ideal / earlier.get(), 1.0)
        trend = (error > 0.01).choose(trend.at_most(1.0).at_least(0.5), 1.0)
        greatest = (self._iterations.get() < float(_MANY_ITERATIONS)).choose(_GREATEST_FACTOR, 1.0)
        greatest = (exchange.last_size.get() > 0.0).choose(greatest, greatest.at_most(1.5))
        factor = (_SAFETY * trend / root).at_least(_LEAST_FACTOR).at_most(greatest)
        exchange.factor.set(converged.choose(factor, _FACTOR_IF_DIVERGED))
        exchange.squared_error.set(converged.choose(error * error, math.inf))
        exchange.last_size.set(converged.choose(self._size, 0.0), self._lanes)
        frame.reals("last stiff time").set(self._time)
        earlier.set(ideal)
