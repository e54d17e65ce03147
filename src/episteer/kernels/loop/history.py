"""Emits the history's part in a step of continuous time.

A step that is longer than a lag reads from within itself. It first reads the last piece, carried
on. If its result is not what it read, it is refused but kept as a draft for the next attempt.
"""

from __future__ import annotations

import math

from episteer.kernels.frame import Frame
from episteer.kernels.history import reading
from episteer.kernels.history.reading import CALLS
from episteer.kernels.llvm.code import Array, Position, Value
from episteer.kernels.loop import breaks, delayed_rows, dense, remainders, tolerance
from episteer.kernels.scope import Scope

# A step that reads from within itself takes several attempts, so it must be this many lags long.
_LEAST_OVERLAP = 4.0
_COMPARED_AT = (0.3, 0.7, 1.0)
_LEAST_REACH = 1e-9
# As a squared error, this refuses a step and hardly shortens it.
_TRY_AGAIN = 1.01


def limited(frame: Frame, wanted: Value) -> Value:
    """The longest step up to `wanted` that suits the history. Call before its later stages."""
    system, now = frame.system, frame.time.get()
    if not system.smooth:
        return wanted
    longest = frame.code.cell(wanted)
    for _, era, lag in breaks.each_lag(Scope(frame, now, frame.slots), system.looks):
        reach = CALLS["reach"](frame, CALLS["piece"](frame, era, now, lag)) + lag - now
        reach = reach.at_least((abs(now) + lag).times_plus(_LEAST_REACH, 1e-300))
        longest.set(reach, (reach < longest.get()) & (lag > 0.0))
    lag, size = _shortest_lag(frame), longest.get()
    reading.overlaps(frame).set(0.0)
    return (size < lag * _LEAST_OVERLAP).choose(size.at_most(lag), size)


def _shortest_lag(frame: Frame) -> Value:
    system, shortest = frame.system, frame.code.cell(math.inf, frame.real)
    looks = system.looks_for(system.rates.values())
    for _, _, lag in breaks.each_lag(Scope(frame, frame.time.get(), frame.slots), looks):
        shortest.set(lag, (lag < shortest.get()) & (lag > 0.0))
    return shortest.get()


def draft(frame: Frame, lanes: Value, size: Value) -> Value:
    """Keep the dense output of `lanes` as a draft. Gives a squared error, above 1 to try again."""
    code, error = frame.code, frame.code.cell(0.0, frame.real)
    if frame.system.smooth:
        overlapping = lanes & (reading.overlaps(frame).get() > 0.0)
        with code.when(overlapping):
            error.set(_TRY_AGAIN, overlapping & ~_is_what_it_read(frame, size))
        _write(frame, lanes, size)
    return error.get()


def _is_what_it_read(frame: Frame, size: Value) -> Value:
    system, code, terms = frame.system, frame.code, dense.storage(frame)
    piece, atol = CALLS["latest piece"](frame), frame.reals("atol").get()
    differs = code.cell(0.0, frame.real)
    for number in code.loop(0, len(_COMPARED_AT)):
        x = code.table(_COMPARED_AT)[number]
        time = x.times_plus(size, frame.time.get())
        for name, first in system.smooth.items():
            for slot, column in reading.each_column(frame, {name: first}):
                read = CALLS["past"](frame, piece, time, code.unify(column)[0].to_real())
                old, new = terms[slot], dense.value_within(frame, slot, x)
                floor = atol
                if system.traits[name].self_feeding:
                    floor = old.equals(0.0).choose(atol, tolerance.SMALLEST_TRACKED)
                allowed = abs(old).at_least(abs(new)).times_plus(frame.job("rtol"), floor)
                differs.set(1.0, ~(abs(new - read) <= allowed))
    return differs.get().equals(0.0)


def _write(frame: Frame, lanes: Value, size: Value) -> None:
    system, passed = frame.system, frame.reals("drafted step", 2)
    assert not frame.layout.by_series and dense.TERMS == reading.WIDTH
    passed[0], passed[1] = breaks.unread_before(frame), 1.0 / size
    for lane in frame.code.lanes_of(lanes):
        for entry in reading.pieces(system).at(frame, lane).drafted(passed.lane(lane)[0]):
            entry[reading.TIME] = frame.time.lane(lane).get()
            entry[reading.PER_TIME] = passed.lane(lane)[1]
            _copy_terms(frame, lane, entry.after(reading.TERMS))
            reading.has_draft(frame).lane(lane).set(1.0)


def _copy_terms(frame: Frame, lane: Position, terms: Array) -> None:
    storage = dense.storage(frame).lane(lane)
    for slot, column in reading.each_column(frame, frame.system.smooth):
        for term in range(dense.TERMS):
            terms[column * dense.TERMS + term] = storage[slot + term * frame.system.moving]


def accept(frame: Frame, lanes: Value, size: Value, before: Value) -> None:
    """Add the step to the history, and to the rows before `before` their delayed values."""
    system, drafted = frame.system, reading.has_draft
    if system.smooth:
        _write(frame, lanes & drafted(frame).get().equals(0.0), size)
        remainders.follow(frame, lanes, size)
    delayed_rows.write(frame, lanes, before, size)
    if system.smooth:
        reading.pieces(system).take_draft(frame, lanes & (drafted(frame).get() > 0.0))
        drafted(frame).set(0.0, lanes)
