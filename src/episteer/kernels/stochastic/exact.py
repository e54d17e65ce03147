"""Emits the exact method: one event at a time, by the modified next reaction method.

Each channel has a clock of its own, which runs down at the channel's rate and is then wound up
from the channel's own random numbers (Anderson 2007). That has the distribution of Gillespie's
direct method, and keeps two plans on the same luck for longer.

A rate that depends on `t` is thinned (Lewis and Shedler 1979): its clock runs at an upper bound
over a window of time, and an event counts with the chance rate/bound. No error is made that way.
"""

from __future__ import annotations

import math

from episteer.errors import UsageError
from episteer.kernels.enclosing import UNTIL
from episteer.kernels.frame import Frame, Status
from episteer.kernels.llvm.code import Value
from episteer.kernels.scope import Scope
from episteer.kernels.stochastic import counts, driving, following, queues, sprint
from episteer.kernels.stochastic.network import Network
from episteer.kernels.stochastic.samplers import exponential
from episteer.kernels.stochastic.streams import run_luck
from episteer.model.expressions import names_in

# A window may promise this many events that would not count.
_MOST_WASTE = 0.5
# Rates are seen to be negative only where they are computed, so no window is very long.
_FEWEST_WINDOWS = 64.0
_MOST_STALLS = 1000.0


class Exact:
    singly = True

    def __init__(self, frame: Frame, network: Network) -> None:
        if any(look.glides for look in frame.system.looks):
            hint = "use the method binomial, or change the lag by events or a schedule"
            raise UsageError("the exact method cannot follow a lag that depends on t", hint=hint)
        self._frame, self._network = frame, network
        self._rates, self._clocks, self._spares = (
            frame.reals(name, network.size) for name in ("rates", "clocks", "spare clocks")
        )
        self._fired = frame.integers("fired", network.size)
        self._window = frame.reals("window")

    def begin(self, fresh: Value) -> None:
        frame = self._frame
        zero = frame.code.constant(0, self._fired.item)
        for channel in frame.code.loop(0, self._network.size):
            uniforms = run_luck(frame).at(channel, zero).uniforms()
            for clocks, uniform in zip((self._clocks, self._spares), uniforms, strict=True):
                clocks.after(channel).set(exponential(uniform), fresh)
            self._fired.after(channel).set(0, fresh)
        self._window.set(frame.span() / _FEWEST_WINDOWS, fresh)
        if sprint.suits(frame, self._network):
            sprint.begin(frame, self._network)

    def advance(self) -> None:
        frame, network = self._frame, self._network
        now, until = frame.time.get(), frame.reals("stop").get()
        scope = Scope(frame, now, frame.slots)
        self._set_steady_rates(scope)
        moving, stalled = frame.running(), None
        if network.timed_rates or network.undecided:
            until, moving, stalled = self._open_window(scope, until)
        soonest, chosen = self._next_event()
        ticking = moving if stalled is None else moving & ~stalled
        fires = ticking & (now + soonest < until)
        end, chosen = fires.choose(now + soonest, until), fires.choose(chosen, -1)
        elapsed = ticking.choose(fires.choose(soonest, until - now), 0.0)
        verdict = self._run_clocks(chosen, elapsed)
        if stalled is not None:
            chosen = self._thin(chosen, verdict, moving, stalled.choose(now, end))
            moving &= frame.running()
        driving.pass_echoes(frame, network, moving, end)
        driving.wait(frame, network, moving, end)
        queues.before_moving(frame, network)
        for channel in counts.each_channel(network, scope):
            queues.move(frame, network, channel, chosen.equals(channel.number).to_real())
        queues.after_moving(frame, network, moving, self.singly)
        following.observe(frame, moving)
        if sprint.suits(frame, network):
            sprint.emit(frame, network, self._clocks, self._spares, self._fired)

    def _set_steady_rates(self, scope: Scope) -> None:
        frame, network = self._frame, self._network
        running, now = frame.running(), frame.time.get()
        scope.require(each.flow.rate.name for each in network.channels if not each.enclosed)
        for channel in counts.each_channel(network, scope):
            if not channel.of.enclosed:
                rate = frame.code.constant(
                    scope.value(channel.of.flow.rate, channel.bound), frame.real
                )
                self._rates[channel.number] = counts.usable(
                    frame, network, channel, rate, running, now
                )

    def _open_window(self, scope: Scope, stop: Value) -> tuple[Value, Value, Value]:
        """Bound the rates up to the window's end, which is given.

        Also gives the lanes that go on, and those of them that step over a moment at which
        something has no bound or a condition changes. The others try a shorter window next.
        """
        frame, now, running = self._frame, self._frame.time.get(), self._frame.running()
        shortest = following.shortest_window(frame, now)
        window = self._window.get().at_least(shortest)
        until = (now + window).at_most(stop)
        counts.held(frame, UNTIL.name).set(until)
        waste = self._set_bounds(scope) * (until - now)
        for _, undecided in scope.probes(self._network.undecided):
            waste = undecided.differs(0.0).choose(math.inf, waste)
        tight = waste <= _MOST_WASTE
        stalled = running & ~tight & (window <= shortest)
        longer = (window * 2.0).at_most(frame.span() / _FEWEST_WINDOWS)
        self._window.set(longer, running & (waste < _MOST_WASTE / 4))
        self._window.set(window * 0.5, running & ~tight)
        stalls = frame.reals("stalls")
        stalls.set(stalled.choose(stalls.get() + 1.0, 0.0), stalled | tight)
        frame.status.set(Status.CHATTERING, stalled & (stalls.get() > _MOST_STALLS))
        return until, frame.running() & (tight | stalled), stalled

    def _set_bounds(self, scope: Scope) -> Value:
        """Put upper bounds in the place of the rates, and give by how much they may be too high."""
        frame, network = self._frame, self._network
        slack = frame.code.cell(0.0, frame.real)
        ends = [end.value for each in network.timed_rates for end in each.enclosed[1:]]
        scope.require(set().union(*map(names_in, ends)))
        for channel in counts.each_channel(network, scope):
            if channel.of.enclosed:
                low, high = (scope.value(x.value, channel.bound) for x in channel.of.enclosed[1:])
                stocked = counts.is_stocked(frame, channel)
                bound = stocked.choose(high, 0.0)
                self._rates[channel.number] = (bound < math.inf).choose(bound.at_least(0.0), 0.0)
                slack.set(slack.get() + stocked.choose(high - low, 0.0))
        return slack.get()

    def _next_event(self) -> tuple[Value, Value]:
        """How long until the first clock has run down, and its channel."""
        frame = self._frame
        soonest = frame.code.cell(math.inf, frame.real)
        chosen = frame.code.cell(-1, self._fired.item)
        for channel in frame.each(0, self._network.size):
            wait = self._clocks[channel] / self._rates[channel]
            sooner = wait < soonest.get()
            soonest.set(wait, sooner)
            chosen.set(channel, sooner)
        return soonest.get(), chosen.get()

    def _run_clocks(self, chosen: Value, elapsed: Value) -> Value:
        """Wind up the `chosen` clock and run the others down. Gives a spare uniform number.

        The new time was drawn one event ahead, so that the next event need not wait for it.
        """
        frame = self._frame
        fired = frame.code.cell(0, self._fired.item)
        for channel in frame.each(0, self._network.size):
            hit = chosen.equals(channel)
            left = self._rates[channel].times_plus(-elapsed, self._clocks[channel]).at_least(0.0)
            self._clocks[channel] = hit.choose(self._spares[channel], left)
            self._fired.after(channel).set(self._fired[channel] + 1, hit)
            fired.set(self._fired[channel], hit)
        uniform, verdict = run_luck(frame).at(chosen, fired.get()).uniforms()
        spare = exponential(uniform)
        for channel in frame.each(0, self._network.size):
            self._spares.after(channel).set(spare, chosen.equals(channel))
        return verdict

    def _thin(self, chosen: Value, verdict: Value, moving: Value, time: Value) -> Value:
        """`chosen`, or -1 where the event does not count."""
        frame, network = self._frame, self._network
        scope, kept = Scope(frame, time, frame.slots), frame.code.cell(chosen)
        scope.require(each.flow.rate.name for each in network.channels if each.enclosed)
        for channel in counts.each_channel(network, scope):
            if channel.of.enclosed:
                rate = scope.value(channel.of.flow.rate, channel.bound)
                rate = counts.usable(frame, network, channel, rate, moving, time)
                refused = verdict * self._rates[channel.number] >= rate
                kept.set(-1, chosen.equals(channel.number) & refused)
        return frame.running().choose(kept.get(), -1)
