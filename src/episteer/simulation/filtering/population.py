"""Runs that have paused at one time, and can be copied, changed and taken on from there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.frame import Status
from episteer.kernels.stochastic.drift import QUEUE
from episteer.kernels.system import Role
from episteer.model.values import as_numbers
from episteer.simulation.experiment import Experiment
from episteer.simulation.filtering.engine import Convoy, Engine, Store
from episteer.simulation.schedules import Schedule, read_schedules

_GOLDEN = 0x9E3779B97F4A7C15
_DONE = float(Status.DONE)


class Population(NamedTuple):
    """The arrays end in the axes (filters, count).

    The convoy's experiment has the schedules of each filter, but the values of only one run: those
    of the others are in the `stores`, at `addresses`. `luck` numbers each filter's random streams.
    """

    convoy: Convoy
    steered: tuple[str, ...]
    step: float
    seed: int
    luck: np.ndarray
    time: float
    legs: int
    stores: tuple[Store, ...]
    addresses: np.ndarray
    readings: np.ndarray

    @staticmethod
    def begun(
        engine: Engine,
        experiment: Experiment,
        picks: np.ndarray,
        luck: np.ndarray,
        seed: int,
        step: float,
        steered: tuple[str, ...],
    ) -> Population:
        """`picks` has the run of `experiment` that each particle is."""
        start, count = experiment.start, picks.shape[1]
        first = Convoy(engine, experiment, picks.ravel(), _streams(luck, count))
        store, readings = first.travel(start, start, seed)
        kept = replace(experiment.only(0), schedules=_only(experiment, picks[:, 0]))
        addresses = store.addresses(picks.size).reshape(picks.shape)
        convoy, readings = _convoy(engine, kept, luck, count), readings.reshape(-1, *picks.shape)
        return Population(
            convoy, steered, step, seed, luck, start, 1, (store,), addresses, readings
        )

    @property
    def engine(self) -> Engine:
        return self.convoy.engine

    @property
    def experiment(self) -> Experiment:
        return self.convoy.experiment

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape

    @property
    def key(self) -> int:
        """Each leg has its own, or a copy would meet again the luck that its parent has had."""
        return (self.seed + self.legs * _GOLDEN) % (1 << 64)

    @property
    def failed(self) -> np.ndarray:
        return self.readings[0] != _DONE

    def advanced(
        self,
        until: float,
        values: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        luck: np.ndarray | None = None,
    ) -> Population:
        """`values` and `inputs` take hold at the present time. `luck` is a `Pilot`'s."""
        convoy, (filters, count) = self.convoy, self.shape
        if inputs:
            experiment = replace(self.experiment, schedules=self._schedules(inputs))
            convoy = _convoy(self.engine, experiment, self.luck, count)
        stops = self.legs + (until - self.experiment.start) / self.step
        settings = self._settings(values) if values else {}
        if luck is not None:
            by_step = luck.reshape(filters * count, luck.shape[-1]).T
            settings.update(enumerate(by_step, self.engine.system.blocks[QUEUE].offset))
        store, readings = convoy.travel(
            self.time, until, self.key, stops, self.addresses, settings, bool(inputs)
        )
        return self._replace(
            convoy=convoy,
            time=until,
            legs=self.legs + 1,
            stores=(store,),
            addresses=store.addresses(filters * count).reshape(filters, count),
            readings=readings.reshape(-1, filters, count),
        )

    def _require_steered(self, name: str) -> None:
        if name not in self.steered:
            hint = "name it in 'steered' when the filter is made"
            raise UsageError(f"'{name}' cannot be changed on the way", hint=hint)

    def _schedules(self, inputs: Mapping[str, Any]) -> dict[str, Schedule]:
        model, schedules = self.experiment.declared, dict(self.experiment.schedules)
        for element, schedule in read_schedules(model, inputs).items():
            self._require_steered(model.locate(element)[0].name)
            if schedule.runs not in (None, self.shape[0]):
                raise UsageError(
                    f"there are {self.shape[0]:,} filters, but {schedule.runs:,} schedules "
                    f"of '{element}'"
                )
            schedules[element] = Schedule(np.maximum(schedule.times, self.time), schedule.levels)
        return schedules

    def _settings(self, values: Mapping[str, Any]) -> dict[int, np.ndarray]:
        settings: dict[int, np.ndarray] = {}
        for name, given in values.items():
            variable, position = self.experiment.declared.locate(name)
            self._require_steered(variable.name)
            shape = variable.shape if position is None else ()
            array = as_numbers(given, f"the value of '{name}'")
            if array.shape not in ((), *((*self.shape[:axes], *shape) for axes in range(3))):
                forms = f"{(self.shape[0], *shape)} or {(*self.shape, *shape)}"
                raise UsageError(f"the value of '{name}' has shape {array.shape}, not {forms}")
            if array.ndim == len(shape) + 1:
                array = array[:, None]
            by_element = np.broadcast_to(array, (*self.shape, *shape)).reshape(
                self.addresses.size, -1
            )
            first = self.engine.system.blocks[variable.name].offset
            first += int(np.ravel_multi_index(position, variable.shape)) if position else 0
            settings.update(enumerate(by_element.T, first))
        return settings

    def picked(self, positions: np.ndarray) -> Population:
        """`positions` count through all particles, and stay within their filters."""
        addresses, readings = (picked(x, positions) for x in (self.addresses, self.readings))
        return self._replace(addresses=addresses, readings=readings)

    def regrouped(self, positions: np.ndarray, luck: np.ndarray) -> Population:
        """As `picked`, but into other filters. Each has the schedules of its first particle."""
        schedules = _only(self.experiment, positions[:, 0] // self.shape[1])
        experiment = replace(self.experiment, schedules=schedules)
        convoy = _convoy(self.engine, experiment, luck, positions.shape[1])
        return self.picked(positions)._replace(convoy=convoy, luck=luck)

    def replaced(self, mask: np.ndarray, other: Population) -> Population:
        """With the filters of `other` where `mask` is true."""
        mine, theirs = self.experiment.arrays, other.experiment.arrays
        shared = {block.name for block in self.engine.system.with_role(Role.SHARED)} & set(mine)
        alike = (self.engine, self.time, self.shape) == (other.engine, other.time, other.shape)
        if not alike or not all(np.array_equal(mine[name], theirs[name]) for name in shared):
            raise UsageError("only particles that were started and taken on alike can be mixed")
        addresses = np.where(mask[:, None], other.addresses, self.addresses)
        return self._replace(
            legs=max(self.legs, other.legs),
            stores=tuple(dict.fromkeys((*self.stores, *other.stores))),
            addresses=addresses,
            readings=np.where(mask[:, None], other.readings, self.readings),
        )

    def items(self, addresses: np.ndarray) -> np.ndarray:
        """All that is stored of some particles, with the shape (particles, items)."""
        return np.concatenate([store.items_at(addresses) for store in self.stores])


def picked(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Of an array that ends in the axes (filters, count)."""
    flat = array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
    return flat.take(positions, axis=-1, mode="clip")


def _streams(luck: np.ndarray, count: int) -> np.ndarray:
    return (luck[:, None] * count + np.arange(count)).ravel()


def _only(experiment: Experiment, runs: np.ndarray) -> dict[str, Schedule]:
    return {name: each.only(runs) for name, each in experiment.schedules.items()}


def _convoy(engine: Engine, experiment: Experiment, luck: np.ndarray, count: int) -> Convoy:
    picks = np.arange(len(luck)).repeat(count)
    return Convoy(engine, replace(experiment, runs=len(luck)), picks, _streams(luck, count))
