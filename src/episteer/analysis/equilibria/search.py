"""A numerical search for the points at which a system rests, on the start's conserved totals."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from episteer.analysis.dynamics.digraph import block, classes
from episteer.analysis.dynamics.relaxation import Field, settle
from episteer.analysis.dynamics.system import System
from episteer.progress import checkpoint

_MOST_STEPS = 80
_MOST_STRAINS = 8
_SINGULAR = 1e-11
_NEAR_ZERO = 1e-7
_FAR, _LARGEST = 1e6, 1e18
# A step may shrink a counted state by this factor, so that it nears zero without crossing it.
_SHRINK = 0.01


class Search:
    """Newton's method for the states in `moving`. The others keep their starting values."""

    def __init__(self, system: System, moving: np.ndarray, totals: np.ndarray) -> None:
        self.system, self.moving, self.totals = system, moving, totals
        self._levels = totals @ system.start
        self.field = Field(self._change, self._jacobian, moving, system.counted)
        # How large each state can be expected to get: a total that holds it says so best.
        self.sizes = np.full(len(moving), system.size)
        for weights, level in zip(totals, self._levels, strict=True):
            if (weights >= 0).all() and level > 0:
                self.sizes[weights > 0] = level / weights[weights > 0]

    def held(self, states: np.ndarray) -> np.ndarray:
        """The clamped states that sit at zero only because of their clamp."""
        if not self.system.clamped.any():
            return self.system.clamped
        return self.system.clamped & (states <= 0) & (self.system.change(states) < 0)

    def _change(self, states: np.ndarray) -> np.ndarray:
        return np.where(self.held(states), 0.0, self.system.change(states))

    def _jacobian(self, states: np.ndarray) -> np.ndarray:
        slopes = self.system.jacobian(states)
        held = self.held(states)
        slopes[held] = -np.eye(len(states))[held] if held.any() else 0.0
        return slopes

    def accepts(self, states: np.ndarray) -> bool:
        gaps = np.abs(self.totals @ states - self._levels)
        allowed = 1e-9 * np.abs(self.totals) @ (np.abs(states) + np.abs(self.system.start))
        meaningful = np.isfinite(states).all() and (states[self.system.counted] >= 0).all()
        if not (meaningful and (gaps <= allowed).all() and self.field.rests(states)):
            return False
        # Far enough along a neutral direction, a steady drift looks like a rounding error.
        far = np.abs(states).max() > _FAR * self.system.size and self._change(states).any()
        return not (far and len(self.neutral_directions(states)))

    def solve(
        self, seed: np.ndarray, free: np.ndarray | None = None, per_head: bool = False
    ) -> np.ndarray | None:
        """An equilibrium near `seed`. `per_head` divides each change by its state, which removes
        the equilibria that have a state at zero, and so finds those that they would hide."""
        states, free = seed.copy(), self.moving if free is None else free
        positive = self.system.counted | (per_head & (seed > 0))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                checkpoint()
                step = self._step(states, free, per_head)
                if step is None:
                    break
                ahead = states + step
                states = np.where(positive, np.maximum(ahead, _SHRINK * states), ahead)
                small = np.abs(step) <= 1e-13 * np.abs(states) + 1e-22 * self.system.size
                if small.all() or np.abs(states).max() > _LARGEST * self.system.size:
                    break
            return self._finished(states)

    def _step(
        self, states: np.ndarray, free: np.ndarray, per_head: bool, cutoff: float = _SINGULAR / 1e3
    ) -> np.ndarray | None:
        change, slopes = self._change(states), self._jacobian(states)
        if per_head:
            slopes = slopes - np.diag(np.divide(change, states, 0 * change, where=states > 0))
        gaps = np.concatenate([change[self.moving], self.totals @ states - self._levels])
        matrix, columns, rows = self._balanced(slopes, states, free)
        if not (free.any() and np.isfinite(matrix).all() and np.isfinite(gaps).all()):
            return None
        solved = scipy.linalg.lstsq(
            matrix, gaps / rows, cond=cutoff, check_finite=False, lapack_driver="gelsy"
        )[0]
        step = np.zeros(len(states))
        step[free] = -solved * columns
        return step

    def _balanced(
        self, slopes: np.ndarray, states: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The equations' matrix in units that make its entries comparable, and those units."""
        columns = np.maximum(np.abs(states), 1e-4 * self.sizes)[free]
        matrix = np.vstack([block(slopes, self.moving, free), self.totals[:, free]]) * columns
        rows = np.abs(matrix).max(axis=1, initial=0.0)
        rows[rows == 0] = 1.0
        return matrix / rows[:, None], columns, rows

    def _finished(self, states: np.ndarray) -> np.ndarray | None:
        if not np.abs(states).max() <= _LARGEST * self.system.size:
            return None
        scale = np.maximum(self.sizes, np.abs(states).max())
        for nearness in (_NEAR_ZERO / 1e6, _NEAR_ZERO / 1e3, _NEAR_ZERO, 0.0):
            zeroed = np.where(self.moving & (np.abs(states) < nearness * scale), 0.0, states)
            if self.accepts(zeroed):
                return zeroed
        return None

    def neutral_directions(self, states: np.ndarray) -> np.ndarray:
        """Rows along which the change and the totals stay the same to first order."""
        slopes = np.nan_to_num(self._jacobian(states), posinf=1e100, neginf=-1e100)
        matrix, columns, _ = self._balanced(slopes, states, self.moving)
        basis = scipy.linalg.null_space(matrix, rcond=_SINGULAR).T
        directions = np.zeros((len(basis), len(states)))
        directions[:, self.moving] = np.where(np.abs(basis) > 1e-9, basis, 0.0) * columns
        return directions

    def candidates(self, hints: Sequence[np.ndarray], tries: int) -> Iterator[np.ndarray | None]:
        """Equilibria from the hints, from where the dynamics lead, and from random seeds."""
        random, start = np.random.default_rng(0), self.system.start
        ends = (settle(self.field, x) for x in (start, self._seed(random, self.moving, False)))
        for seed in itertools.chain(hints, ends, [np.where(self.moving, 0.0, start)]):
            yield seed if seed is None or self.accepts(seed) else self.solve(seed)
        for seed in itertools.chain.from_iterable(map(self._invaded, hints[:1])):
            yield None if seed is None else self.solve(seed)
        for attempt in range(tries):
            kept = self.moving & (random.random(len(start)) < (1.0, 1.0, 0.7, 0.5)[attempt % 4])
            per_head = attempt % 8 in (0, 2, 3, 4)
            yield self.solve(self._seed(random, kept, not per_head), kept, per_head)

    def _invaded(self, rest: np.ndarray) -> Iterator[np.ndarray | None]:
        """Where each of several absent strains would lead alone. Random seeds seldom have one."""
        slopes = np.nan_to_num(self._jacobian(rest))
        absent = self.moving & (rest == 0)
        cycles = [
            own
            for own in classes((slopes != 0) & absent & absent[:, None])
            if own.sum() > 1 or (slopes.diagonal()[own & absent] > 0).any()
        ]
        for own in cycles if 1 < len(cycles) <= _MOST_STRAINS else ():
            yield settle(self.field, np.where(own, 1e-3 * self.sizes, rest))

    def linear_solution(self, hints: Sequence[np.ndarray]) -> np.ndarray | None:
        """An equilibrium of a linear system, if it has one."""
        states = np.where(self.moving, 0.0, self.system.start)
        for _ in range(3):
            step = self._step(states, self.moving, per_head=False, cutoff=_SINGULAR)
            states = states if step is None else states + step
        found = self._finished(states)
        if found is None and not self.field.rests(states):
            return None
        # Of a family, the member that the start leads to says most.
        family = len(self.neutral_directions(states))
        for seed in (*hints, settle(self.field, self.system.start) if family else None):
            if seed is not None and self.accepts(seed):
                return seed
        return self.solve(np.abs(states)) if found is None else found

    def _seed(self, random: np.random.Generator, kept: np.ndarray, signed: bool) -> np.ndarray:
        start, count = self.system.start, len(kept)
        size = random.choice([self.system.size, max(1.0, self.system.size)])
        own = np.where((start != 0) & (random.random() < 0.5), np.abs(start), size)
        decades = random.uniform(-2, 1) if random.random() < 0.6 else random.uniform(-4, 8)
        seed = own * 10**decades * 10 ** random.uniform(-1, 1, count)
        if signed:
            seed *= np.where(self.system.counted, 1, random.choice([-1, 1], count))
        seed = np.where(self.moving, seed * kept, start)
        for weights, level in zip(self.totals, self._levels, strict=True):
            if (weights >= 0).all() and level > 0 and weights @ seed > 0:
                seed[weights > 0] *= level / (weights @ seed)
        return seed
