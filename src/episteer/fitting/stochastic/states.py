"""The states behind the reports, and the effective R that goes with them, as bands over time."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from episteer.analysis.dynamics.system import NotApplicable, System, system_of
from episteer.analysis.r0.effective import effective_at_start
from episteer.analysis.r0.next_generation import next_generation
from episteer.errors import ModelError, NumericalError
from episteer.fitting.reproduction import values_in_force
from episteer.fitting.result import Bands
from episteer.fitting.setup import Setup
from episteer.fitting.stochastic.filtering import explaining, over_filters
from episteer.model.parts import SETTABLE, Kind
from episteer.model.stays import with_stages
from episteer.progress import announce
from episteer.simulation.filtering.particles import Paths

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# Each effective R is an eigenvalue problem, and the latest matters most.
_MOST_TIMES, _DRAWS_A_TIME, _DRAWS_NOW = 24, 100, 400
_LARGEST_WATCHED = 500


@dataclass(frozen=True)
class Cases:
    """Particles at some `times`: the last axis of each array runs over them."""

    setup: Setup
    values: Mapping[str, float]
    times: np.ndarray
    arrays: Mapping[str, np.ndarray]

    def effective_r(self) -> Bands | None:
        setup = self.setup
        try:
            system = system_of(setup.model, values_in_force(setup, self.values, setup.end))
            # With delays, the rates of a moment are not in that moment's state.
            if system.lagged.delays:
                return None
            numbers = self._numbers(system)
        except (NotApplicable, ModelError, NumericalError):
            return None
        times, rows = np.unique(self.times), []
        for time in times:
            own = numbers[self.times == time]
            known = own[np.isfinite(own)]
            enough = 2 * len(known) > len(own)
            rows.append(np.quantile(known, LEVELS) if enough else np.full(len(LEVELS), np.nan))
        if np.isnan(rows[-1]).any():
            return None
        return Bands(setup.clock.to_data(times), dict(zip(LEVELS, np.array(rows).T, strict=True)))

    def _numbers(self, system: System) -> np.ndarray:
        generations, arrays = next_generation(system), dict(system.arrays)
        if any(v.name not in self.arrays for v in system.model.of_kind(Kind.STATE)):
            raise NotApplicable("a total drives the model")
        arrays |= {n: x for n, x in self.arrays.items() if n not in system.graphs.form.constants}
        numbers = np.full(len(self.times), np.nan)
        for at, case in enumerate(system.cases(arrays, self.times)):
            if at % 200 == 0:
                announce("finding the effective R", at / len(numbers))
            with suppress(NotApplicable), np.errstate(all="ignore"):
                if np.isfinite(case.start).all():
                    numbers[at] = effective_at_start(case, generations)
        return numbers


def to_watch(setup: Setup) -> list[str]:
    """All that the effective R depends on; or of a large model, only the drifting params."""
    model = with_stages(setup.model)
    moving = model.of_kind(Kind.STATE, Kind.INPUT)
    small = sum(variable.size for variable in model.of_kind(*SETTABLE)) <= _LARGEST_WATCHED
    names = [v.name for v in (*moving, *model.of_kind(Kind.PARAM)) if v.name not in model.sizes]
    return list(dict.fromkeys([*names, *_shown(setup)])) if small else _drifting(setup)


def _drifting(setup: Setup) -> list[str]:
    return list(dict.fromkeys(drift.target.name for drift in setup.model.drifts))


def _shown(setup: Setup) -> list[str]:
    return [*(v.name for v in setup.model.of_kind(Kind.STATE)), *_drifting(setup)]


def states_of(setup: Setup, paths: Paths) -> dict[str, Bands]:
    time, found = setup.clock.to_data(paths.time), {}
    for name in (name for name in _shown(setup) if name in paths.places):
        values = over_filters(paths, paths[name])
        values = values.reshape(*values.shape[:2], -1)
        values = values[np.isfinite(values).all(axis=(1, 2))]
        if len(values):
            quantiles = np.quantile(values, LEVELS, axis=0)
            for at, element in enumerate(setup.model.by_name[name].elements):
                found[element] = Bands(time, dict(zip(LEVELS, quantiles[..., at], strict=True)))
    return found


def cases_of(
    setup: Setup, values: Mapping[str, float], paths: Paths, rng: np.random.Generator
) -> Cases:
    stops = np.unique(np.linspace(0, len(paths.time) - 1, _MOST_TIMES).round().astype(int))
    stops = np.append(stops[:-1].repeat(_DRAWS_A_TIME), stops[-1:].repeat(_DRAWS_NOW))
    filters = rng.choice(np.flatnonzero(explaining(paths.particles)), len(stops))
    picks = rng.integers(paths.particles.count, size=len(stops))
    arrays = {name: np.moveaxis(paths[name][filters, picks, stops], 0, -1) for name in paths.places}
    return Cases(setup, values, paths.time[stops], arrays)
