"""Emits the kernels for continuous time: the whole loop, or its parts for an outside solver."""

from __future__ import annotations

from episteer.kernels.frame import Frame, Layout, Status
from episteer.kernels.llvm.code import INTEGER, Value
from episteer.kernels.loop import dense, events, lanes, pulses, recording, tolerance
from episteer.kernels.loop.watching import Watch
from episteer.kernels.methods.runge_kutta import Attempt
from episteer.kernels.methods.series import Recurrences
from episteer.kernels.methods.taylor import SeriesAttempt
from episteer.kernels.rates import rates
from episteer.kernels.riders import rider_of
from episteer.kernels.scope import Scope, Vector
from episteer.kernels.system import total_size

# A smooth pulse in t could hide between the stages of a long step.
LEAST_STEPS_IF_FORCED = 128
_MOST_STALLS = 64
_SHORTEST_STEP = 1e-15
# A row this close before a located switch is meant to be at it, and shows what comes after.
_SAME_TIME = 1e-12


def emit_solver(layout: Layout, recurrences: Recurrences | None) -> None:
    """`advance` takes up to the given number of steps, and returns 1 once all runs are done."""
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
        loop.leave_if(finished.get().equals(1) | (fuel.get() <= 0))
        fuel.set(fuel.get() - 1)
        unsettled = frame.running()
        if not (system.gaps or system.events):
            unsettled &= frame.time.get() >= frame.reals("stop").get()
        with code.when(unsettled):
            _settle(frame)
        with code.when(frame.running()):
            _step(frame, recurrences)
    code.give(finished.get())


def _settle(frame: Frame) -> None:
    events.settle(frame, paced=True)
    tolerance.check_after_events(frame)
    recording.record_present(frame)
    frame.status.set(Status.DONE, frame.running() & (frame.time.get() >= frame.job("end")))


def _step(frame: Frame, recurrences: Recurrences | None) -> None:
    code, system = frame.code, frame.system
    running, now, stop = frame.running(), frame.time.get(), frame.reals("stop").get()
    planned = frame.reals("step size")
    attempt = Attempt(frame) if recurrences is None else SeriesAttempt(frame, recurrences)
    with code.when(running & planned.get().equals(0.0)):
        planned.set(attempt.first_size(), planned.get().equals(0.0))
    wanted = attempt.shortened(planned.get())
    lands = wanted.times_plus(1.01, now) >= stop
    end = lands.choose(stop, now + wanted)
    # An idle lane steps on the spot, so that it neither overflows nor slows the others.
    size = running.choose(end - now, 0.0)
    attempt.take(size)

    guard = pulses.judge(frame, size, attempt.new)
    error = code.cell(guard.too_long.choose(1e6, attempt.squared_error))
    hopeful = running & (error.get() <= 1.0)
    watched = bool(system.gaps or system.peaks or system.onsets) or rider_of(frame).reads_steps
    needs_dense = hopeful if watched else hopeful & (frame.reals("row time").get() < end)
    with code.when(needs_dense):
        error.set(1e6, needs_dense & ~attempt.write_dense_output())
    watch = Watch(frame, size, hopeful)
    error.set(watch.misfit * watch.misfit, hopeful & (watch.misfit * watch.misfit > error.get()))
    accepted = running & (error.get() <= 1.0)
    frame.reals("largest").set(attempt.largest, accepted)
    frame.reals("atol").set(attempt.atol, accepted)
    _accept(frame, watch, accepted, attempt.new, size, end)

    proposed = (size * attempt.size_factor(error.get())).at_most(guard.longest)
    proposed = (accepted & lands).choose(proposed.at_least(wanted), proposed)
    planned.set(proposed, running)
    vanished = ~(proposed > abs(now).times_plus(_SHORTEST_STEP, 1e-300))
    frame.status.set(Status.BROKE_DOWN, running & vanished)
    steps = frame.reals("steps")
    steps.set(steps.get() + 1.0, running)
    pace = frame.job("budget").to_real() / frame.span()
    allowed = (now - frame.job("start")).times_plus(pace, frame.job("patience").to_real())
    frame.status.set(Status.SLOW, running & (steps.get() > allowed))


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
        most = _MOST_STALLS + 4 * total_size(gap.probe for gap in system.gaps)
        frame.status.set(Status.CHATTERING, accepted & (stalls.get() > float(most)))
    watch.accept(accepted, end)
    rider_of(frame).stepped(frame, accepted, size, end)
    recording.record_step(frame, accepted, size, before)
    tolerance.check_states(frame, new, accepted, end)
    for slot in frame.each(0, system.moving):
        frame.slots.after(slot).set(new[slot], accepted)
    frame.time.set(end, accepted)


def emit_parts(layout: Layout) -> None:
    """The loop's parts, for one run whose steps another solver takes.

    `rates_at` and `gaps_at` read "trial time" and "trial". `absorb` takes a step that ends at
    "trial time" in the state "trial", with its dense output; it returns 0 if that step is too
    long to be watched.
    """
    system = layout.system
    gaps = [gap.probe for gap in system.gaps]

    def entry(name: str) -> tuple[Frame, Value, Vector]:
        frame = layout.entry(name)
        return frame, frame.reals("trial time").get(), frame.reals("trial", system.moving)

    def finish(frame: Frame) -> None:
        frame.code.give(frame.code.constant(0, INTEGER))

    for name, emit in (("hand_over", lanes.hand_over), ("settle", _settle)):
        frame = layout.entry(name)
        emit(frame)
        finish(frame)

    frame, time, trial = entry("rates_at")
    rates(frame, time, trial, frame.reals("trial rates", system.moving))
    finish(frame)

    frame, time, trial = entry("gaps_at")
    values = frame.reals("trial gaps", total_size(gaps))
    for at, value in Scope(frame, time, trial).probes(gaps):
        values[at] = value
    finish(frame)

    frame, end, trial = entry("absorb")
    size = end - frame.time.get()
    watch = Watch(frame, size, frame.running(), muted=frame.reals("muted", total_size(gaps)))
    accepted = frame.running() & (watch.misfit <= 1.0)
    _accept(frame, watch, accepted, trial, size, end)
    frame.code.give(accepted.to_integer())
