"""Emits the binomial method: in each step, one multinomial draw over each state's exits.

A flow that takes from no state moves a Poisson number. One that takes from several is an exit of
the first, and moves no more than the others have left. The counts are frozen during a step but
`t` is not: a rate that depends on it is integrated, and a step ends early at a switch or an event.
"""

from __future__ import annotations

from episteer.kernels.frame import Frame, Note
from episteer.kernels.llvm.code import Position, Value
from episteer.kernels.loop.events import GRID_SLACK
from episteer.kernels.scope import Scope
from episteer.kernels.stochastic import counts, driving, following, queues, samplers
from episteer.kernels.stochastic.counts import Channel
from episteer.kernels.stochastic.network import COARSE, SHORT, STEP, Network
from episteer.kernels.stochastic.streams import run_luck

# A step lengthens the mean stay in a state by about half of the hazard of leaving within it.
COARSE_HAZARD = 0.2
_ROUND_OFF = 1 + 1e-9
_ROW_SLACK = 1e-5


class Binomial:
    singly = False

    def __init__(self, frame: Frame, network: Network) -> None:
        self._frame, self._network = frame, network
        # For each channel: the events to expect at the present rate, and then those drawn.
        self._amounts = frame.reals("amounts", network.size)
        # For each state: the chance of leaving for each individual that its exits demand, how
        # many are still to be placed, and the chance of all the outcomes still open to them.
        self._shares, self._left, self._open = (
            frame.reals(name, frame.system.moving) for name in ("shares", "left", "open")
        )
        self._whole_steps, self._cuts = frame.integers("whole steps"), frame.integers("cuts")
        names = {term.state.name for each in network.channels for term in each.takes}
        self._sources = [frame.system.blocks[name] for name in sorted(names)]

    def begin(self, fresh: Value) -> None:
        self._whole_steps.set(0, fresh)
        self._cuts.set(0, fresh)

    def advance(self) -> None:
        frame, network = self._frame, self._network
        with frame.code.when(frame.running()):
            step = frame.shared(STEP)
            end, whole = self._end_of_step(step[0], step[1])
            scope = Scope(frame, frame.time.get(), frame.slots)
            self._expect(scope, end)
            self._share_out(scope)
            # Numbered so that a step cut short does not shift the luck of later ones.
            turn = self._whole_steps.get() | (self._cuts.get() << 32)
            if self._can_rest:
                self._skip_idle_steps(step[0], step[1])
            for channel in counts.each_channel(network, scope):
                self._amounts[channel.number] = self._draw(channel, turn)
            running = frame.running()
            queues.before_moving(frame, network)
            driving.wait(frame, network, running, end, step[0] / step[1] * _ROW_SLACK)
            for channel in counts.each_channel(network, scope):
                queues.move(
                    frame, network, channel, running.choose(self._amounts[channel.number], 0.0)
                )
            queues.after_moving(frame, network, running, self.singly)
            self._whole_steps.set(self._whole_steps.get() + 1, running & whole)
            self._cuts.set(whole.choose(0, self._cuts.get() + 1), running)
            if frame.system.dt is None:
                following.observe(frame, running)

    @property
    def _can_rest(self) -> bool:
        """Whether rates that are all zero stay so up to the next stop."""
        system, network = self._frame.system, self._network
        moving = system.looks or network.lines or network.timed_rates
        return system.dt is None and not moving and all(event.timed for event in system.events)

    def _skip_idle_steps(self, numerator: Value, denominator: Value) -> None:
        """Once an outbreak is over, the next step can end shortly before the stop."""
        frame, expected = self._frame, self._frame.reals("expected")
        expected.set(0.0)
        for channel in frame.each(0, self._network.size):
            expected.set(expected.get() + self._amounts[channel])
        idle = frame.running() & (expected.get() <= 0.0)
        with frame.code.when(idle, rarely=True):
            steps = (frame.reals("stop").get() - frame.job("start")) * denominator / numerator
            last = (steps - 3.0).at_most(2.0**52).to_integer()
            self._whole_steps.set(last, idle & (last > self._whole_steps.get()))

    def _end_of_step(self, numerator: Value, denominator: Value) -> tuple[Value, Value]:
        """The end, and whether it is on the grid of whole steps."""
        frame = self._frame
        steps = (self._whole_steps.get() + 1).to_real()
        grid = frame.job("start") + steps * numerator / denominator
        if frame.system.dt is not None:
            return grid, frame.running()
        stop, slack = frame.reals("stop").get(), numerator / denominator * GRID_SLACK
        return (stop < grid + slack).choose(stop, grid), stop > grid - slack

    def _expect(self, scope: Scope, end: Value) -> None:
        frame, network = self._frame, self._network
        running, now = frame.running(), frame.time.get()
        length = end - now if frame.system.dt is None else 1.0
        if network.timed_rates:
            following.add_up_rates(frame, network, running, end, self._amounts)
        scope.require(each.flow.rate.name for each in network.channels if not each.enclosed)
        for channel in counts.each_channel(network, scope):
            if channel.of.enclosed:
                rate = self._amounts[channel.number] / length
            else:
                rate = scope.value(channel.of.flow.rate, channel.bound)
            rate = frame.code.constant(rate, frame.real)
            amount = counts.usable(frame, network, channel, rate, running, now) * length
            self._amounts[channel.number] = running.choose(amount.at_most(1e300), 0.0)

    def _share_out(self, scope: Scope) -> None:
        frame = self._frame
        for block in self._sources:
            for slot in frame.each(block.offset, block.offset + block.size):
                self._shares[slot], self._left[slot], self._open[slot] = 0.0, frame.slots[slot], 1.0
        for channel in counts.each_channel(self._network, scope):
            if channel.of.takes:
                _, slot, count = next(counts.needs(frame, channel))
                demand = self._amounts[channel.number].times_plus(count, self._shares[slot])
                self._shares[slot] = demand
        for block in self._sources:
            for slot in frame.each(block.offset, block.offset + block.size):
                demand = self._shares[slot]
                chance = self._chance_of_leaving(block.name, slot, demand / frame.slots[slot])
                self._shares[slot] = (demand > 1e-300).choose(chance / demand, 0.0)

    def _chance_of_leaving(self, name: str, slot: Position, hazard: Value) -> Value:
        if self._frame.system.dt is None:
            if name in self._network.by_head:
                self._note(COARSE, slot, hazard > COARSE_HAZARD * _ROUND_OFF)
            return samplers.chance_within(hazard)
        # In a discrete model, the flows are the numbers that leave in the step.
        if name not in self._network.clamped:
            self._note(SHORT, slot, hazard > _ROUND_OFF)
        return hazard.at_most(1.0)

    def _note(self, note: Note, slot: Position, where: Value) -> None:
        frame = self._frame
        frame.note(note, slot, frame.running() & where, frame.time.get())

    def _draw(self, channel: Channel, turn: Value) -> Value:
        frame, amount = self._frame, self._amounts[channel.number]
        luck = run_luck(frame).at(channel.number, turn)
        if not channel.of.takes:
            return samplers.poisson(luck, amount)
        needs = list(counts.needs(frame, channel))
        _, slot, count = needs[0]
        chance, left = amount * count * self._shares[slot], self._left[slot]
        given_not_yet_gone, trials = chance / self._open[slot], left
        if len(needs) > 1 or channel.of.takes[0].count != 1:
            # They leave in sets, and those who make up no full set still add to the chance.
            trials = (left / count).intrinsic("floor")
            given_not_yet_gone *= left / (trials * count)
        self._open[slot] = (self._open[slot] - chance).at_least(1e-300)
        given_not_yet_gone = (chance > 0.0).choose(given_not_yet_gone.at_most(1.0), 0.0)
        drawn = samplers.binomial(luck, trials, given_not_yet_gone)
        for _, slot, count in needs[1:]:
            drawn = drawn.at_most((self._left[slot] / count).intrinsic("floor"))
        for term, (_, slot, _) in zip(channel.of.takes, needs, strict=True):
            self._left[slot] = drawn.times_plus(-term.count, self._left[slot])
        return drawn
