"""Emits the waiting of individuals in their lines, and their leaving by the delayed flows.

A line is a ring of cohorts: when they entered, how many are left, the share of them that no exit
has had yet, and the line's hazard so far. Each exit has a cursor in the ring, and takes its share
of a cohort by one binomial draw among those who are left.

Another flow out of the same state picks its individuals at random from all the cohorts. An exit's
share is of those who entered, so it holds their chance of surviving, which is divided out here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from episteer.kernels.frame import Frame, Note
from episteer.kernels.history.reading import OFF_GRID
from episteer.kernels.history.refusals import Refusal
from episteer.kernels.history.rings import Ring, Rings, later
from episteer.kernels.history.shifting import SLACK
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import INTEGER, POINTER, VOID, Array, Position, Value
from episteer.kernels.loop.breaks import is_usable
from episteer.kernels.scope import Scope
from episteer.kernels.stochastic import counts, samplers, streams
from episteer.kernels.stochastic.lines import BEFORES, LAGS, TABLES, Table
from episteer.kernels.stochastic.network import SHORT, STEP, Network
from episteer.kernels.stochastic.streams import KEYS, STREAM
from episteer.kernels.system import total_size

_TIME, _COUNT, _OPEN, _HAZARD, _FIELDS = range(5)
_ROUND_OFF = 1e-9


def begin(frame: Frame, network: Network, fresh: Value, singly: bool) -> None:
    """If `singly`, as in the exact method, each individual is a cohort."""
    if network.lines:
        _rings(network).clear(frame, fresh)
        before_moving(frame, network)
        _in_lanes(frame, network, fresh, singly, _Lane.begin)


def before_moving(frame: Frame, network: Network) -> None:
    """Take note of the shares and the counts."""
    if not network.lines:
        return
    shares = frame.reals("exit shares", total_size(network.shares))
    for at, value in Scope(frame, frame.time.get(), frame.slots).probes(network.shares):
        shares[at] = value
    for block in (frame.system.blocks[name] for name in sorted(network.lines.rivalled_states)):
        for slot in frame.each(block.offset, block.offset + block.size):
            _pools(frame)[slot], _losses(frame)[slot] = frame.slots[slot], 0.0


def move(frame: Frame, network: Network, channel: counts.Channel, events: Value) -> None:
    counts.move(frame, channel, events)
    for term in channel.of.takes if network.lines else ():
        if network.lines and term.state.name in network.lines.rivalled_states:
            lost = _losses(frame).after(counts.slot_of(frame, channel, term.state))
            lost.set(events.times_plus(term.count, lost.get()))


def after_moving(frame: Frame, network: Network, lanes: Value, singly: bool) -> None:
    """Line up those who have just entered, and let go those whose time has come."""
    if network.lines:
        _in_lanes(frame, network, lanes & frame.running(), singly, _Lane.pass_on)


def next_exit(frame: Frame) -> Array:
    return counts.held(frame, "#next exit")


def _pools(frame: Frame) -> Array:
    return frame.reals("pools", frame.system.moving)


def _losses(frame: Frame) -> Array:
    return frame.reals("losses", frame.system.moving)


def _rings(network: Network) -> Rings:
    assert network.lines is not None
    return Rings("lines", _FIELDS, network.lines.count)


def _in_lanes(
    frame: Frame, network: Network, lanes: Value, singly: bool, act: Callable[[_Lane, Value], None]
) -> None:
    assert network.lines is not None
    name = f"lines.{act.__name__}"
    callee = Frame(
        frame.layout, frame.layout.module.function(name, VOID, [POINTER, POINTER, INTEGER])
    )
    for lane in callee.code.members(callee.code.args[2]):
        own = _Lane(callee, network, lane, singly)
        own.next_exit.set(math.inf)
        for line in callee.code.loop(0, network.lines.count):
            act(own, line)
    callee.code.give()
    frame.code.call(name, VOID, *frame.code.args[:2], lanes.lane_set())


class _Lane:
    """One run's lines. All values are single ones."""

    def __init__(self, frame: Frame, network: Network, lane: Position, singly: bool) -> None:
        assert network.lines is not None
        self._frame, self._code, self._lane, self._singly = frame, frame.code, lane, singly
        self._lines, self._rings = network.lines, _rings(network)
        self._slots, self._now = frame.slots.lane(lane), frame.time.lane(lane).get()
        self._shares = frame.reals("exit shares", self._lines.exits).lane(lane)
        self._lags, self._cursors = self._held(LAGS), self._held("#cursors")
        self.next_exit = next_exit(frame).lane(lane)
        self._step = frame.shared(STEP)[0] / frame.shared(STEP)[1]

    def _held(self, name: str) -> Array:
        return counts.held(self._frame, name).lane(self._lane)

    def _records(self, table: Table, row: Value) -> Iterator[Array]:
        numbers = self._frame.shared(TABLES)
        first, end = (numbers[row + (table.first + side)].to_integer() for side in (0, 1))
        return (numbers.after(at) for at in self._code.loop(first, end, table.fields))

    def _each(self, table: Table, row: Value) -> Iterator[Value]:
        return (record[0].to_integer() for record in self._records(table, row))

    def _gain(self, table: Table, line: Value, seen: str) -> Value:
        """By how much the sum of the table's slots has grown since it was last seen."""
        total, last = self._code.cell(0.0), self._held(seen).after(line)
        for slot in self._each(table, line):
            total.set(total.get() + self._slots[slot])
        gain = total.get() - last.get()
        last.set(total.get())
        return gain

    def _luck(self) -> streams.Luck:
        draws, stream = self._held("#line draws"), self._held(STREAM).get().to_integer()
        draws.set(draws.get() + 1.0)
        luck = streams.Luck(self._frame.shared(KEYS).pointer, stream, stream)
        return luck.at(streams.LAST_SITE - 1, draws.get().to_integer())

    def _binomial(self, trials: Value, chance: Value) -> Value:
        drawn = self._code.cell((chance > 0.5).choose(trials, 0.0))
        with self._code.when((trials > 0.0) & (chance > 0.0) & (chance < 1.0)):
            drawn.set(samplers.binomial(self._luck(), trials, chance))
        return drawn.get()

    def _refuse(self, refusal: Refusal, where: Value) -> None:
        self._frame.status.lane(self._lane).set(refusal, where)

    def _is_running(self) -> Value:
        return self._frame.running().lane(self._lane)

    def _note_short(self, slot: Value, where: Value) -> None:
        noted = self._frame.reals("notes", 2 * len(Note)).after(2 * SHORT).lane(self._lane)
        with self._code.when(where & (noted[0] < 0.0), rarely=True):
            noted[0], noted[1] = slot.to_real(), self._now

    def _enter(self, line: Value, time: Value, count: Value, open_: Value | float) -> None:
        ring, waiting = self._rings.at(self._frame, self._lane, line), self._held("#waiting")
        for cohort in ring.appended():
            cohort[_TIME], cohort[_COUNT], cohort[_OPEN] = time, count, open_
            cohort[_HAZARD] = self._held("#hazards")[line]
            waiting[line] = waiting[line] + count

    def begin(self, line: Value) -> None:
        """Line up those who entered before the start, from the oldest on."""
        code, before = self._code, self._held(BEFORES)[line]
        oldest = code.cell(0.0)
        for exit_ in self._each(self._lines.exits_of, line):
            self._refuse(Refusal.LAG, ~is_usable(self._frame.system, self._lags[exit_]))
            oldest.set(self._lags[exit_].at_least(oldest.get()))
        self._refuse(Refusal.SHARE, ~((before >= 0.0) & (before < math.inf)))
        # Rounding up or down at random has no bias, and what is carried on keeps the total.
        carry = code.cell(self._luck().uniforms()[0])
        with code.forever() as ages:
            ages.leave_if(~((oldest.get() > 0.0) & (before > 0.0) & self._is_running()))
            youngest, open_ = code.cell(0.0), code.cell(1.0)
            for exit_ in self._each(self._lines.exits_of, line):
                passed = self._lags[exit_] < oldest.get()
                youngest.set(self._lags[exit_].at_least(youngest.get()), passed)
                open_.set((open_.get() - self._shares[exit_]).at_least(0.0), passed)
            expected = carry.get() + before * open_.get() * (oldest.get() - youngest.get())
            count = expected.intrinsic("floor")
            carry.set(expected - count)
            self._spread(line, count, open_.get(), oldest.get(), youngest.get())
            oldest.set(youngest.get())
        self._let_go(line, moving=False)

    def _spread(
        self, line: Value, count: Value, open_: Value, oldest: Value, youngest: Value
    ) -> None:
        """Enter `count` individuals, whose ages are uniform between the two."""
        code = self._code
        left, age, steps = code.cell(count), code.cell(oldest), code.cell(1.0)
        with code.forever() as loop:
            loop.leave_if((left.get() <= 0.0) | ~self._is_running())
            span = age.get() - youngest
            if self._singly:
                greatest = elementary.log_series(self._luck().uniforms()[0]) / left.get()
                following = span.times_plus(elementary.exp_series(greatest), youngest)
                cohort = code.constant(1.0, count.type)
            else:
                following = (oldest - steps.get() * self._step).at_least(youngest)
                cohort = self._binomial(left.get(), (age.get() - following) / span)
                steps.set(steps.get() + 1.0)
            self._enter(line, self._now - following, cohort, open_)
            left.set(left.get() - cohort)
            age.set(following)

    def pass_on(self, line: Value) -> None:
        if self._lines.rivalled_states:
            self._lose(line)
        entered = self._gain(self._lines.sources, line, "#entered")
        if self._singly:
            for _ in self._code.loop(0, entered.to_integer()):
                self._enter(line, self._now, self._code.constant(1.0, entered.type), 1.0)
        else:
            with self._code.when(entered > 0.0):
                self._enter(line, self._now, entered, 1.0)
        self._let_go(line, moving=True)

    def _let_go(self, line: Value, moving: bool) -> None:
        """Take each exit's cursor past the cohorts that are due."""
        code, ring = self._code, self._rings.at(self._frame, self._lane, line)
        slowest, waiting = code.cell(ring.next.get()), self._held("#waiting").after(line)
        for exit_ in self._each(self._lines.exits_of, line):
            lag, cursor = self._lags[exit_], self._cursors.after(exit_)
            slack = (abs(self._now) + lag).times_plus(
                SLACK, self._step * OFF_GRID * float(not self._singly)
            )
            with code.forever() as loop:
                loop.leave_if(cursor.get().to_integer() >= ring.next.get())
                cohort = ring[cursor.get().to_integer()]
                due = later(cohort[_TIME], lag)
                early = due > self._now + slack
                self.next_exit.set(due, early & (due < self.next_exit.get()))
                loop.leave_if(early)
                if moving:
                    self._leave(line, exit_, cohort)
                cursor.set(cursor.get() + 1.0)
            slowest.set(cursor.get().to_integer().at_most(slowest.get()))
        for number in code.loop(ring.oldest.get(), slowest.get()):
            waiting.set(waiting.get() - ring[number][_COUNT])
        ring.oldest.set(slowest.get())

    def _leave(self, line: Value, exit_: Value, cohort: Array) -> None:
        code, share, hazard = self._code, self._shares[exit_], self._held("#hazards")[line]
        open_, tolerated = cohort[_OPEN], code.cell(_ROUND_OFF)
        if self._lines.rivalled_states:
            open_ *= elementary.apply("exp", [cohort[_HAZARD] - hazard])
            for home in self._each(self._lines.homes, line):
                # A step's end can come a little after the lag, and so more than expected are lost.
                spare = 0.0 if self._singly else self._held("#last hazards")[line] * 2.0
                self._note_short(home, share > open_ * (spare + (1.0 + 1e-6)) + _ROUND_OFF)
                tolerated.set(math.inf)
        self._refuse(Refusal.SHARE, ~((share >= -_ROUND_OFF) & (share <= open_ + tolerated.get())))
        takes_all = (share > 0.0) & (share >= open_ * (1.0 - _ROUND_OFF))
        drawn = self._binomial(cohort[_COUNT], takes_all.choose(1.0, share / open_))
        cohort[_COUNT], cohort[_HAZARD] = cohort[_COUNT] - drawn, hazard
        cohort[_OPEN] = (open_ - share).at_least(0.0)
        self._held("#waiting")[line] = self._held("#waiting")[line] - drawn
        moved = code.cell(drawn)
        for change in self._records(self._lines.changes, exit_):
            slot = change[0].to_integer()
            there = (self._slots[slot] / -change[1]).intrinsic("floor")
            short = (change[1] < 0.0) & (there < moved.get())
            moved.set(there, short)
            self._note_short(slot, short & change[2].equals(0.0))
        for change in self._records(self._lines.changes, exit_):
            count = self._slots.after(change[0].to_integer())
            count.set(moved.get().times_plus(change[1], count.get()))

    def _lose(self, line: Value) -> None:
        """Strike from the cohorts those whom other flows have just taken."""
        frame, ring = self._frame, self._rings.at(self._frame, self._lane, line)
        for home in self._each(self._lines.homes, line):
            gain = self._gain(self._lines.hazards, line, "#exposure")
            if frame.system.dt is not None:
                gain = -elementary.log_series((1.0 - gain / frame.system.dt).at_least(1e-300))
            self._held("#last hazards")[line] = gain
            self._held("#hazards")[line] = self._held("#hazards")[line] + gain
            pool, lost = (each(frame).lane(self._lane).after(home) for each in (_pools, _losses))
            waiting = self._held("#waiting").after(line)
            own = self._picked(lost.get(), waiting.get(), pool.get() - waiting.get())
            lost.set(lost.get() - own)
            pool.set(pool.get() - waiting.get())
            (self._strike_singly if self._singly else self._strike)(ring, own, waiting.get())
            waiting.set(waiting.get() - own)

    def _strike(self, ring: Ring, count: Value, waiting: Value) -> None:
        left, others = self._code.cell(count), self._code.cell(waiting)
        for cohort in ring.entries():
            others.set(others.get() - cohort[_COUNT])
            struck = self._picked(left.get(), cohort[_COUNT], others.get())
            cohort[_COUNT] = cohort[_COUNT] - struck
            left.set(left.get() - struck)

    def _strike_singly(self, ring: Ring, count: Value, _waiting: Value) -> None:
        """Try cohorts at random, of which each has one individual or none."""
        left, size = self._code.cell(count), (ring.next.get() - ring.oldest.get()).to_real()
        with self._code.forever() as loop:
            loop.leave_if(left.get() <= 0.0)
            cohort = ring[ring.oldest.get() + (self._luck().uniforms()[0] * size).to_integer()]
            left.set(left.get() - cohort[_COUNT])
            cohort[_COUNT] = 0.0

    def _picked(self, count: Value, these: Value, others: Value) -> Value:
        """How many of `count`, picked at random from `these` and `others`, are of these.

        All toss one coin. The picks are among the heads if they suffice, or else include them.
        """
        code = self._code
        found, left = code.cell(0.0), code.cell(count)
        sides = [code.cell(these), code.cell(others.at_least(0.0))]
        with code.forever() as loop:
            loop.leave_if((left.get() <= 0.0) | (sides[0].get() <= 0.0) | (sides[1].get() <= 0.0))
            chance = left.get() / (sides[0].get() + sides[1].get())
            heads = [self._binomial(side.get(), chance) for side in sides]
            enough = heads[0] + heads[1] > left.get()
            for side, its_heads in zip(sides, heads, strict=True):
                side.set(enough.choose(its_heads, side.get() - its_heads))
            found.set(found.get() + heads[0], ~enough)
            left.set(left.get() - heads[0] - heads[1], ~enough)
        return found.get() + left.get().at_most(sides[0].get())
