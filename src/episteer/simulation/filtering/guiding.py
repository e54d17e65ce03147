"""A guide that steers the drifts toward the reports to come, so that few particles will do.

This is the twisted filter of Guarniero, Johansen and Lee (2017). An earlier pass teaches a linear
model of each leg. Worked backward, it says how promising a state is, and which luck suits it. The
weights make up for both exactly, so a poor guide adds noise to the likelihood, but no bias.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episteer.kernels.stochastic.drift import MOST_QUEUED
from episteer.kernels.system import Probe
from episteer.model.model import Model
from episteer.model.stays import with_stages
from episteer.progress import checkpoint
from episteer.simulation.filtering.population import Population
from episteer.simulation.filtering.readings import Readings, moving_names
from episteer.simulation.filtering.series import Report, Timetable, slack
from episteer.simulation.filtering.weights import SLOPES

# In standard deviations. A linear model that asks for more luck is far from where it was learned.
_MOST_LUCK = 6.0
_RIDGE = 1e-7
# The work for each filter grows with the cube of this.
_MOST_STATES = 40
_PARTICLES_A_TERM, _MOST_LESSONS = 4, 1024


class _Scale(NamedTuple):
    """Columns with mean 0 and sd 1: of the logarithms, for those that are positive."""

    logged: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @staticmethod
    def of(sample: np.ndarray) -> _Scale:
        logged = sample.min(axis=0) > 0
        values = np.where(logged, np.log(sample), sample)
        centre, spread = values.mean(axis=0), values.std(axis=0)
        return _Scale(logged, centre, np.where(spread > 1e-9 * abs(centre), spread, np.inf))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        scaled = (np.where(self.logged, np.log(values), values) - self.centre) / self.spread
        return np.where(np.isfinite(scaled), scaled, 0.0)

    def undone(self, scaled: np.ndarray) -> np.ndarray:
        values = self.centre + scaled * np.where(self.spread < np.inf, self.spread, 0.0)
        return np.where(self.logged, np.exp(values), values)


class _Leg(NamedTuple):
    """The state on arrival and then the expected reports, as linear in what went before.

    The rows of `slopes` are for the state before, the drifts' steps, and the filter's traits.
    `scatter` is the covariance of what that leaves over. `last_arguments` of the reports' noises
    follow from the traits alone.
    """

    state: _Scale
    expected: _Scale
    slopes: np.ndarray
    scatter: np.ndarray
    noise: _Scale
    last_arguments: np.ndarray
    reports: tuple[Report, ...]


@dataclass(frozen=True, eq=False)
class Guide:
    """`names` have values that differ between filters. Without `legs`, it has yet to learn."""

    names: tuple[str, ...]
    traits: _Scale | None = None
    legs: tuple[_Leg, ...] = ()


def first_guide(model: Model, names: Sequence[str]) -> Guide | None:
    """None if the model has no drift, or is too large for a guide to pay."""
    drifting = sum(Probe(drift.sd, drift.loops).size for drift in model.drifts)
    moving = sum(with_stages(model).by_name[name].size for name in moving_names(model))
    return Guide(tuple(names)) if 0 < drifting <= MOST_QUEUED and moving <= _MOST_STATES else None


class _Advice(NamedTuple):
    """For each filter and one leg. Luck has the mean `push + state @ gain`, and spreads by `root`.

    On arrival, the promise of a state x is x·(`slope` - `bend` x/2).
    """

    push: np.ndarray
    gain: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    bend: np.ndarray


class _Lesson(NamedTuple):
    """A leg as it went. The arrays begin with the axes (filters, count)."""

    before: np.ndarray
    steps: np.ndarray
    after: np.ndarray
    expected: np.ndarray
    last_arguments: np.ndarray
    reports: tuple[Report, ...]


class Pilot:
    """Takes one pass through the reports: `luck` and `arrive` alternate."""

    def __init__(
        self, guide: Guide, readings: Readings, timetable: Timetable, first: Population, learn: bool
    ) -> None:
        self._guide, self._rows, self._timetable = guide, readings.moving, timetable
        self._traits = first.readings[readings.traits, :, 0].T
        self._sds = first.readings[readings.sds, :, 0].T
        self._steps = np.diff(_drift_steps(first, timetable.reported), prepend=0)
        self._steps = np.minimum(self._steps, MOST_QUEUED // self._sds.shape[1])
        self._advice = self._backward() if guide.legs else []
        self._lessons: list[_Lesson] | None = [] if learn else None
        self._rng, self._leg = np.random.default_rng(first.key), 0
        self._raw = self._state = np.empty((*first.shape, 0))
        self._owed = np.zeros(first.shape)

    def luck(self) -> np.ndarray:
        """For the drifts' steps up to the next report, with the shape (filters, count, steps)."""
        size = self._steps[self._leg] * self._sds.shape[1]
        self._luck = plain = self._rng.standard_normal((*self._owed.shape, size))
        if self._advice:
            push, gain, root, *_ = self._advice[self._leg]
            mean = np.clip(push[:, None] + self._state @ gain, -_MOST_LUCK, _MOST_LUCK)
            self._luck = mean + plain @ root
            self._owed += _dot(plain - self._luck, plain + self._luck) / 2
            self._owed += np.log(root.diagonal(0, 1, 2)).sum(axis=1, keepdims=True)
        return self._luck

    def arrive(
        self, population: Population, arguments: Mapping[Report, Sequence[np.ndarray]]
    ) -> np.ndarray:
        """What to add to the logarithms of the weights, given the `arguments` of the reports."""
        raw = np.moveaxis(population.readings[self._rows], 0, -1)
        if self._lessons is not None:
            formulas = self._timetable.formulas
            expected = [formulas[number].expected(x) for (number, _), x in arguments.items()]
            means, last = (
                np.stack([np.broadcast_to(x, population.shape) for x in each], axis=-1)
                for each in (expected, [x[-1] for x in arguments.values()])
            )
            steps = self._luck * self._sds_of(self._leg)
            self._lessons.append(_Lesson(self._raw, steps, raw, means, last, tuple(arguments)))
        self._raw, self._promise = raw, np.zeros(population.shape)
        if self._advice:
            *_, slope, bend = self._advice[self._leg]
            self._state = self._guide.legs[self._leg].state(raw)
            self._promise = _dot(self._state, slope[:, None] - self._state @ bend / 2)
        return self._owed + self._promise

    def resampled(self, parents: np.ndarray) -> bool:
        """Also says whether there is a further leg."""
        self._raw, self._state = (
            x.reshape(parents.size, x.shape[-1]).take(parents, axis=0)
            for x in (self._raw, self._state)
        )
        self._owed, self._leg = -self._promise.take(parents), self._leg + 1
        return self._leg < len(self._steps)

    def learned(self, heights: np.ndarray) -> Guide:
        """From the better half of the filters, whose log-likelihoods are `heights`."""
        assert self._lessons is not None
        best = np.argsort(-heights)[: -(-len(heights) // 2)]
        best = best[np.isfinite(self._traits[best]).all(axis=1)]
        if not len(best):
            return self._guide
        traits, legs, state = _Scale.of(self._traits[best]), [], _Scale.of(np.empty((1, 0)))
        some = slice(max(2, _MOST_LESSONS // len(best)))
        known = _with_one(traits(self._traits[best])).repeat(len(self._owed[0, some]), axis=0)
        for lesson in self._lessons:
            checkpoint()
            parts = [x[best, some].reshape(len(known), x.shape[-1]) for x in lesson[:-1]]
            sound = np.isfinite(np.hstack(parts)).all(axis=1)
            before, steps, after, expected, last = (x[sound] for x in parts)
            given = np.hstack([state(before), steps, known[sound]])
            if len(given) < _PARTICLES_A_TERM * given.shape[1]:
                return self._guide
            state, reports, noise = map(_Scale.of, (after, expected, last))
            found = np.hstack([state(after), reports(expected)])
            slopes = _regression(given, found)
            misses = found - given @ slopes
            scatter, last = misses.T @ misses / len(misses), _regression(known[sound], noise(last))
            legs.append(_Leg(state, reports, slopes, scatter, noise, last, lesson.reports))
        return Guide(self._guide.names, traits, tuple(legs))

    def _sds_of(self, leg: int) -> np.ndarray:
        return np.tile(self._sds, self._steps[leg])[:, None]

    def _backward(self) -> list[_Advice]:
        assert self._guide.traits is not None
        traits, advice = _with_one(self._guide.traits(self._traits)), []
        filters, size = len(traits), len(self._guide.legs[-1].state.centre)
        slope, bend = np.zeros((filters, size)), np.zeros((filters, size, size))
        for number, leg in reversed(list(enumerate(self._guide.legs))):
            checkpoint()
            aims, weights = self._as_normal(leg, traits)
            inputs, outputs = len(leg.slopes) - traits.shape[1], np.arange(len(leg.scatter))
            # The quadratic and linear terms side by side, in the outputs less their offsets.
            terms = np.zeros((filters, len(outputs), len(outputs) + 1))
            terms[:, :size, :size], terms[:, outputs[size:], outputs[size:]] = bend, weights
            offsets = (traits @ leg.slopes[inputs:])[..., None]
            terms[..., -1] = (
                np.hstack([slope, weights * aims]) - (terms[..., :-1] @ offsets)[..., 0]
            )
            terms = np.linalg.solve(np.eye(len(outputs)) + terms[..., :-1] @ leg.scatter, terms)
            held = size if number else 0
            slopes = np.tile(leg.slopes[:inputs], (filters, 1, 1))
            slopes[:, held:] *= self._sds_of(number).mT
            terms = slopes @ terms
            curvature, linear = terms[..., :-1] @ slopes.mT, terms[..., -1:]
            root = _inverse_root(curvature[:, held:, held:])
            cross, own = root @ curvature[:, held:, :held], root @ linear[:, held:]
            advice.append(_Advice((own.mT @ root)[:, 0], -cross.mT @ root, root, slope, bend))
            slope = (linear[:, :held] - cross.mT @ own)[..., 0]
            bend = curvature[:, :held, :held] - cross.mT @ cross
            bend = (bend + bend.mT) / 2
        if all(np.isfinite(part).all() for each in advice for part in each):
            return advice[::-1]
        return []

    def _as_normal(self, leg: _Leg, traits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and precisions of normal noises with the reports' own peaks and slopes."""
        scale, last = leg.expected, leg.noise.undone(traits @ leg.last_arguments)
        aims, weights = np.zeros(len(leg.reports)), np.zeros_like(last)
        for at, (number, row) in enumerate(leg.reports):
            series, centre = self._timetable.series[number], scale.centre[at]
            value, logged = series.values[row], scale.logged[at]
            # A count of zero has no peak on a logarithmic scale.
            peak = value if not logged else math.log(value) if value > 0 else centre - 1
            gap = peak - centre if abs(peak - centre) > 1e-6 * scale.spread[at] else 1e-6
            mean = np.exp(peak - gap) if logged else peak - gap
            slope = SLOPES[series.noise](value, mean, last[:, at]) * (mean if logged else 1)
            aims[at], weights[:, at] = gap / scale.spread[at], slope / gap * scale.spread[at] ** 2
        return aims, np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)


def _drift_steps(first: Population, times: np.ndarray) -> np.ndarray:
    """How many have been taken by each of `times`."""
    lead = 0.0 if first.experiment.declared.discrete else 0.5
    return np.floor((times + slack(times) - first.time) / first.step + lead).astype(int)


def _inverse_root(curvature: np.ndarray) -> np.ndarray:
    """Lower triangular, of the luck's precision. NaN if round-off has spoilt that."""
    try:
        return np.linalg.inv(np.linalg.cholesky(np.eye(curvature.shape[-1]) + curvature))
    except np.linalg.LinAlgError:
        return np.full_like(curvature, np.nan)


def _regression(given: np.ndarray, found: np.ndarray) -> np.ndarray:
    gram = given.T @ given
    return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-100), given.T @ found)


def _with_one(traits: np.ndarray) -> np.ndarray:
    return np.column_stack([traits, np.ones(len(traits))])


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", one, other)
