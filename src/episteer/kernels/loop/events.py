"""Emits all that happens between steps: schedules switch, latches follow, and events fire."""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame, Note, Status
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, Array, Position, Value
from episteer.kernels.loop import breaks, pending, tolerance
from episteer.kernels.riders import rider_of
from episteer.kernels.scope import Scope
from episteer.kernels.system import Probe, Role, total_size
from episteer.model.expressions import Number
from episteer.model.parts import Event

_MOST_ROUNDS = 1000
# In discrete time, what is due within this share of a step after a step is due at that step.
GRID_SLACK = 1e-9
# Switches closer together than this share of the horizon make no progress.
STALL_SHARE = 1e-7
# Waits pile up if they shrink by a steady ratio until all that remain are this share of the first.
_PILED_SHARE, _PILED_SHARE_IF_STALLED, _STEADY_RATIO = 1e-6, 0.1, 0.05
_PACE = ("fired at", "wait", "wait ratio", "first wait")


def begin(frame: Frame, fresh: Value) -> None:
    switches = (frame.job("schedules") > 0).choose(-math.inf, math.inf)
    frame.reals("next switch").set(switches, fresh)
    frame.reals("last switch").set(-math.inf, fresh)
    breaks.begin(frame, fresh)
    if frame.system.events:
        frame.reals("starting").set(1.0, fresh)
        pending.begin(frame, fresh)
    for number in _conditional(frame):
        for part in _pace(frame, number):
            part.set(math.nan, fresh)
        _pace(frame, number)[0].set(frame.job("start"), fresh)
    rider_of(frame).begin(frame, fresh)


def settle(frame: Frame, paced: bool = False) -> None:
    """Bring every running lane up to date at its own time, and set its next stop.

    If `paced`, a lane fails when one of its events piles up.
    """
    system, code = frame.system, frame.code
    rider_of(frame).before_settling(frame)
    breaks.before_settling(frame)
    _switch_schedules(frame)
    if system.events:
        rounds = code.cell(0, INTEGER)
        with code.forever() as loop:
            scope = _relatch(frame)
            firing = _mark_due(frame, scope)
            loop.leave_if(~firing.any())
            _fire(frame, scope)
            for number in _conditional(frame) if paced else ():
                _follow_pace(frame, number)
            tolerance.look_again(frame, firing)
            rounds.set(rounds.get() + 1)
            most = _MOST_ROUNDS * (len(system.events) if pending.is_ranked(system) else 1)
            frame.status.set(Status.ENDLESS_EVENTS, firing & (rounds.get() > most))
    else:
        scope = _relatch(frame)
    breaks.after_settling(frame)
    if system.dt is None:
        note_shortfalls(frame, scope)
        _set_next_stop(frame, scope)
    rider_of(frame).after_settling(frame)


def _now(frame: Frame) -> Value:
    dt = frame.system.dt
    return frame.time.get() if dt is None else frame.time.get() + dt * GRID_SLACK


def _switch_schedules(frame: Frame) -> None:
    code, now = frame.code, _now(frame)
    upcoming, last = frame.reals("next switch"), frame.reals("last switch")
    due = frame.running() & (upcoming.get() <= now)
    for lane in code.lanes_of(due):
        soonest = code.cell(math.inf)
        for number in code.loop(0, frame.job("schedules")):
            entry = frame.job_array("schedule_table", INTEGER).after(number * 6)
            following = _apply_schedule(frame, lane, entry, now.lane(lane))
            soonest.set(following.at_most(soonest.get()))
        upcoming.lane(lane).set(soonest.get())
        last.lane(lane).set(now.lane(lane))


def _apply_schedule(frame: Frame, lane: Position, entry: Array, now: Value) -> Value:
    """Apply the latest switch unless that was done, and give the time of the one after it."""
    code, run, count = frame.code, frame.integers("run").lane(lane).get(), entry[1]
    pointers = Array(entry.pointer, POINTER)
    times, levels = (Array(pointers[at], REAL).after(run * entry[at + 1]) for at in (2, 4))
    passed, ahead = code.cell(0, INTEGER), code.cell(count)
    with code.forever() as search:
        search.leave_if(passed.get() >= ahead.get())
        middle = (passed.get() + ahead.get()) >> 1
        reached = times[middle] <= now
        passed.set(middle + 1, reached)
        ahead.set(middle, ~reached)
    latest = (passed.get() - 1).at_least(0)
    with code.when((passed.get() > 0) & (times[latest] > frame.reals("last switch").lane(lane)[0])):
        frame.slots.lane(lane)[entry[0]] = levels[latest]
    return (passed.get() < count).choose(times[passed.get().at_most(count - 1)], math.inf)


def _relatch(frame: Frame) -> Scope:
    for start, stop, traits in frame.system.stretches("clamped"):
        for slot in frame.each(start, stop) if traits.clamped else ():
            frame.slots.after(slot).set(0.0, frame.slots[slot] < 0.0)
    scope = Scope(frame, frame.time.get(), frame.slots, live=True)
    scope.require(block.name for block in frame.system.with_role(Role.LATCH))
    return scope


def _mark_due(frame: Frame, scope: Scope) -> Value:
    """Mark the events that fire now, and give the lanes in which any does."""
    system, code = frame.system, frame.code
    fires = frame.reals("fires", len(system.events))
    firing = code.constant(False, frame.real.of("i1"))
    for number, event in enumerate(system.events):
        due = _is_triggered(frame, scope, number, event)
        if pending.waits(system, event):
            with code.when(due):
                at_trigger = Scope(frame, frame.time.get(), frame.slots, live=True)
                if event.sees_trigger_values:
                    _compute_right_sides(frame, at_trigger, number, event)
                pending.add(frame, at_trigger, number, due, _right_sides(frame, number, event)[1])
            due = pending.is_due(frame, number, _now(frame))
        fires[number] = due.to_real()
        firing |= due
    frame.reals("starting").set(0.0)
    return firing


def _is_triggered(frame: Frame, scope: Scope, number: int, event: Event) -> Value:
    """The lanes in which the event's time has just come, or its condition has turned true."""
    system, starting = frame.system, frame.reals("starting").get() > 0.0
    if event.period is not None:
        return pending.repeats(frame, scope, number, _now(frame), starting)
    value, was_true = scope.scalar(event.trigger), frame.reals("was true", len(system.events))
    if event.timed:
        true = value <= _now(frame)
        at_start = value < frame.time.get()
        if system.dt is not None:
            at_start = value <= _now(frame) - system.dt
    else:
        true = value.differs(0.0)
        at_start = frame.code.constant(not event.fires_at_start, true.type)
    if not event.persistent:
        pending.drop(frame, number, ~true)
    triggered = frame.running() & true & ~starting.choose(at_start, was_true[number] > 0.0)
    was_true[number] = true.to_real()
    return triggered


def _keep_foremost(frame: Frame, scope: Scope) -> None:
    """Unmark all but the event of the highest priority, and the first of those that tie."""
    events, code = frame.system.events, frame.code
    fires = frame.reals("fires", len(events))
    chosen, highest = code.cell(-1.0, frame.real), code.cell(-math.inf, frame.real)
    for number, event in enumerate(events):
        priority = scope.scalar(event.priority or Number(0.0)).at_least(-math.inf)
        ahead = (fires[number] > 0.0) & ((chosen.get() < 0.0) | (priority > highest.get()))
        chosen.set(float(number), ahead)
        highest.set(priority, ahead)
    for number in range(len(events)):
        fires[number] = chosen.get().equals(float(number)).to_real()


def _fire(frame: Frame, scope_at_trigger: Scope) -> None:
    system = frame.system
    fires = frame.reals("fires", len(system.events))
    if pending.is_ranked(system):
        _keep_foremost(frame, scope_at_trigger)
    for number, event in enumerate(system.events):
        if event.sees_trigger_values and not pending.waits(system, event):
            _compute_right_sides(frame, scope_at_trigger, number, event)
    for number, event in enumerate(system.events):
        due = fires[number] > 0.0
        with frame.code.when(due):
            scope = Scope(frame, frame.time.get(), frame.slots, live=True)
            if pending.waits(system, event):
                pending.take(frame, number, due, _right_sides(frame, number, event)[1])
            if not event.sees_trigger_values:
                _compute_right_sides(frame, scope, number, event)
            rider_of(frame).firing(frame, number, due)
            _assign(frame, scope, number, event, due)


def _conditional(frame: Frame) -> list[int]:
    events = frame.system.events if frame.system.gaps else ()
    return [number for number, event in enumerate(events) if not event.timed]


def _pace(frame: Frame, number: int) -> list[Array]:
    return [frame.reals(name, len(frame.system.events)).after(number) for name in _PACE]


def _follow_pace(frame: Frame, number: int) -> None:
    """Bounces that die away get too small to be seen, and the ball would fall through the floor."""
    fired_at, last_wait, last_ratio, first_wait = _pace(frame, number)
    now, planned = frame.time.get(), frame.reals("step size")
    due = (frame.reals("fires", len(frame.system.events))[number] > 0.0) & ~(now <= fired_at.get())
    with frame.code.when(due):
        wait = now - fired_at.get()
        ratio = wait / last_wait.get()
        steady = (ratio < 1.0) & (abs(ratio - last_ratio.get()) < ratio * _STEADY_RATIO)
        first_wait.set(last_wait.get(), due & ~steady)
        share = (wait < frame.span() * STALL_SHARE).choose(_PILED_SHARE_IF_STALLED, _PILED_SHARE)
        piled = wait * ratio < first_wait.get() * (1.0 - ratio) * share
        frame.status.set(Status.PILING_UP, due & steady & piled)
        # A switch is located to a share of the step, so the steps must shrink with the waits.
        planned.set(wait * 2.0, due & (planned.get() > wait * 2.0))
        for part, value in ((fired_at, now), (last_wait, wait), (last_ratio, ratio)):
            part.set(value, due)


def _right_sides(frame: Frame, number: int, event: Event) -> tuple[list[Probe], Array]:
    probes = [Probe(piece.value, piece.loops) for piece in event.assignments]
    return probes, frame.reals(f"event {number}", total_size(probes))


def _compute_right_sides(frame: Frame, scope: Scope, number: int, event: Event) -> None:
    probes, values = _right_sides(frame, number, event)
    for at, value in scope.probes(probes):
        values[at] = value


def _assign(frame: Frame, scope: Scope, number: int, event: Event, due: Value) -> None:
    _, values = _right_sides(frame, number, event)
    taken = frame.code.cell(0, INTEGER)
    for piece in event.assignments:
        target = frame.slots.after(frame.system.blocks[piece.target.name].offset)
        for bound in scope.turns(piece.loops):
            target.after(scope.position(piece.target, bound)).set(values[taken.get()], due)
            taken.set(taken.get() + 1)


def note_shortfalls(frame: Frame, scope: Scope) -> None:
    system = frame.system
    for name, shortfall in system.shortfalls.items():
        if system.traits[name].counts:
            least = frame.reals("largest").get() * 1e-12
            for at, value in scope.probes([shortfall]):
                short = frame.running() & (value > least)
                frame.note(Note.CLAMPED, at + system.blocks[name].offset, short, frame.time.get())


def _set_next_stop(frame: Frame, scope: Scope) -> None:
    system, now = frame.system, frame.time.get()
    stop = frame.code.cell(frame.reals("next switch").get().at_most(frame.job("end")))
    timers = [(timer.probe, timer.just_after) for timer in system.timers]
    timers += [(Probe(e.trigger), False) for e in system.events if e.timed and e.period is None]
    echoes = [] if system.stepwise or not system.looks else [breaks.next_echo(frame, system.looks)]
    for time in (*pending.times(frame), *echoes):
        stop.set(time, (time > now) & (time < stop.get()))
    for probe, just_after in timers:
        for _, time in scope.probes([probe]):
            if just_after:
                # Adding zero turns -0 into 0; neighbouring numbers have neighbouring bits.
                time = ((time + 0.0).bits() + (time < 0.0).choose(-1, 1)).from_bits()
            stop.set(time, (time > now) & (time < stop.get()))
    frame.reals("stop").set(stop.get())
