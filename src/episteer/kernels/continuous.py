"""Emits the kernel for continuous time."""

from __future__ import annotations

from typing import NamedTuple

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.llvm.code import INTEGER, Array, Value
from episteer.kernels.loop import (
    delayed_rows,
    dense,
    events,
    history,
    lanes,
    pulses,
    recording,
    sliding,
    stiffness,
    tolerance,
)
from episteer.kernels.loop.watching import Watch
from episteer.kernels.methods.runge_kutta import Attempt, size_factor
from episteer.kernels.methods.series import Recurrences
from episteer.kernels.methods.taylor import SeriesAttempt
from episteer.kernels.riders import rider_of
from episteer.kernels.scope import Vector
from episteer.kernels.system import total_size

FINISHED, NEEDS_STIFF = 1, 2
_MOST_STALLS, _MOST_STALLS_IF_SLIDING = 64, 2_000
_FEW_STALLS = 8.0
_SHORTEST_STEP = 1e-15
# A step that read from within itself is taken again, within the reach of that draft.
_FACTOR_OF_DRAFT = 0.8
# A row this close before a located switch is meant to be at it, and shows what comes after.
_SAME_TIME = 1e-12


def emit_solver(layout: Layout, recurrences: Recurrences | None) -> None:
    """`advance` takes up to the given number of steps, and returns 0 unless it stops early."""
    if layout.sliding:
        sliding.define_rates(layout)
    frame = layout.entry("advance")
    code, system = frame.code, layout.system
    fuel, finished = code.cell(code.args[2]), code.cell(0, INTEGER)
    with code.forever() as loop:
        idle = (~frame.running()).count()
        # Handing over has a cost of its own, so wait until it serves several lanes.
        worthwhile = (idle >= max(1, layout.width // 2)) & lanes.runs_remain(frame)
        with code.when(worthwhile | idle.equals(layout.width)):
            lanes.hand_over(frame)
            finished.set((~frame.running().any()).to_integer())
        loop.leave_if(finished.get().equals(FINISHED) | (fuel.get() <= 0))
        fuel.set(fuel.get() - 1)
        unlinked = stiffness.choose(frame)
        finished.set(NEEDS_STIFF, unlinked)
        loop.leave_if(unlinked)
        unsettled = frame.running()
        if not (system.gaps or system.events):
            unsettled &= frame.time.get() >= frame.reals("stop").get()
        with code.when(unsettled):
            _settle(frame)
        with code.when(frame.running()):
            _step(frame, recurrences)
    code.give(finished.get())


def _settle(frame: Frame) -> None:
    if frame.layout.sliding:
        sliding.settle(frame, lambda: events.settle(frame, paced=True))
    else:
        events.settle(frame, paced=True)
    tolerance.check_after_events(frame)
    recording.record_present(frame)
    delayed_rows.write_present(frame)
    frame.status.set(Status.DONE, frame.running() & (frame.time.get() >= frame.job("end")))


class _Trial(NamedTuple):
    """Cells for what either kind of method says of its attempt. The new states are in "new"."""

    wanted: Array
    end: Array
    squared_error: Array
    factor: Array  # for the next step's size
    largest: Array
    atol: Array


def _step(frame: Frame, recurrences: Recurrences | None) -> None:
    code, running, now = frame.code, frame.running(), frame.time.get()
    trial = _Trial(*(code.cell(now) for _ in _Trial._fields))
    stiff, planned = stiffness.stiff_lanes(frame), frame.reals("step size")
    planned.set(history.limited(frame, planned.get()))
    with code.when(running & ~stiff):
        _try_explicit(frame, recurrences, trial, running & ~stiff)
    with code.when(stiff, rarely=True):
        _try_stiff(frame, trial, stiff)
    end, new = trial.end.get(), frame.reals("new", frame.system.moving)
    size = running.choose(end - now, 0.0)

    guard = pulses.judge(frame, size, new)
    hopeful = running & (trial.squared_error.get() <= 1.0) & ~guard.too_long
    if frame.system.smooth:
        again = history.draft(frame, hopeful, size) > 1.0
        trial.factor.set(trial.factor.get().at_most(_FACTOR_OF_DRAFT), again)
        hopeful &= ~again
    watch = Watch(frame, size, hopeful, sliding.muted(frame) if frame.layout.sliding else None)
    misfits = hopeful & (watch.misfit > 1.0)
    accepted = hopeful & ~misfits
    frame.reals("largest").set(trial.largest.get(), accepted)
    frame.reals("atol").set(trial.atol.get(), accepted)
    lands = end >= frame.reals("stop").get()
    stiffness.note_free_step(frame, size, accepted & ~lands)
    _accept(frame, watch, accepted, new, size, end)

    factor = trial.factor.get()
    if frame.system.curved:
        fitting = size_factor(watch.misfit * watch.misfit)
        factor = (hopeful & (fitting < factor)).choose(fitting, factor)
    proposed = (size * factor).at_most(guard.longest)
    proposed = (accepted & lands).choose(proposed.at_least(trial.wanted.get()), proposed)
    planned.set(proposed, running)
    vanished = ~(proposed > abs(now).times_plus(_SHORTEST_STEP, 1e-300))
    frame.status.set(Status.BROKE_DOWN, running & vanished)
    steps = frame.reals("steps")
    steps.set(steps.get() + 1.0, running)
    pace = frame.job("budget").to_real() / frame.span()
    allowed = (now - frame.job("start")).times_plus(pace, frame.job("patience").to_real())
    frame.status.set(Status.SLOW, running & (steps.get() > allowed))


def _plan(frame: Frame, trial: _Trial, wanted: Value, lanes: Value) -> Value:
    """The step's size. Other lanes step on the spot, so that they neither overflow nor slow it."""
    now, stop = frame.time.get(), frame.reals("stop").get()
    end = (wanted.times_plus(1.01, now) >= stop).choose(stop, now + wanted)
    trial.wanted.set(wanted, lanes)
    trial.end.set(end, lanes)
    return lanes.choose(end - now, 0.0)


def _try_explicit(
    frame: Frame, recurrences: Recurrences | None, trial: _Trial, lanes: Value
) -> None:
    code, system, planned = frame.code, frame.system, frame.reals("step size")
    attempt = Attempt(frame) if recurrences is None else SeriesAttempt(frame, recurrences)
    with code.when(lanes & planned.get().equals(0.0)):
        planned.set(attempt.first_size(), planned.get().equals(0.0))
    attempt.take(_plan(frame, trial, attempt.shortened(lanes.choose(planned.get(), 0.0)), lanes))
    for slot in range(system.moving) if frame.layout.unrolled else ():
        frame.reals("new", system.moving)[slot] = attempt.new[slot]
    trial.squared_error.set(attempt.squared_error)
    needs_dense = lanes & (attempt.squared_error <= 1.0)
    watched = system.gaps or system.peaks or system.onsets or system.looks
    if not (watched or rider_of(frame).reads_steps):
        needs_dense &= frame.reals("row time").get() < trial.end.get()
    with code.when(needs_dense):
        trial.squared_error.set(1e6, needs_dense & ~attempt.write_dense_output())
    trial.factor.set(attempt.size_factor(trial.squared_error.get()))
    trial.largest.set(attempt.largest)
    trial.atol.set(attempt.atol)


def _try_stiff(frame: Frame, trial: _Trial, lanes: Value) -> None:
    size = _plan(frame, trial, frame.reals("step size").get(), lanes)
    outcome = stiffness.take_step(frame, size, lanes)
    for name in ("squared_error", "factor", "largest", "atol"):
        getattr(trial, name).set(getattr(outcome, name).get(), lanes)


def _accept(
    frame: Frame, watch: Watch, accepted: Value, new: Vector, size: Value, end: Value
) -> None:
    """Move the `accepted` lanes to the end of the step, or to the first switch within it."""
    code, system, now = frame.code, frame.system, frame.time.get()
    before = end
    if system.gaps:
        cut = accepted & (watch.reach < 1.0)
        end = cut.choose(watch.reach.times_plus(size, now).at_most(end), end)
        before = cut.choose(end - abs(end) * _SAME_TIME, end)
        reached = frame.reals("reached", system.moving)
        for slot in frame.each(0, system.moving):
            reached[slot] = new[slot]
        with code.when(cut):
            for slot in frame.each(0, system.moving):
                inside = dense.value_within(frame, slot, watch.reach)
                reached.after(slot).set(inside, cut)
        new = reached
        stalls = frame.reals("stalls")
        stalled = cut & (end - now < frame.span() * events.STALL_SHARE)
        stalls.set(stalled.choose(stalls.get() + 1.0, 0.0), accepted)
        stuck = accepted & (stalls.get() > _FEW_STALLS)
        with code.when(stuck, rarely=True):
            tolerance.clear_negligible(frame, reached, stuck)
        most = _MOST_STALLS_IF_SLIDING if frame.layout.sliding else _MOST_STALLS
        most += 4 * total_size(gap.probe for gap in system.gaps)
        frame.status.set(Status.CHATTERING, accepted & (stalls.get() > float(most)))
    watch.accept(accepted, end)
    rider_of(frame).stepped(frame, accepted, size, end)
    recording.record_step(frame, accepted, size, before)
    history.accept(frame, accepted, size, before)
    tolerance.check_states(frame, new, accepted, end)
    for slot in frame.each(0, system.moving):
        frame.slots.after(slot).set(new[slot], accepted)
    frame.time.set(end, accepted)
