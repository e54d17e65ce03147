"""The separate modes of a posterior, and their weights. Walkers alone stay where they begin."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.intervals.estimates import short
from episteer.fitting.likelihood.maximum import Optimum
from episteer.optimize.differential_evolution import evolve
from episteer.optimize.goal import UNCONSTRAINED
from episteer.optimize.multistart import best_apart, latin_hypercube
from episteer.progress import announce
from episteer.text import percent

# Climbs begin at so many of the likelihood's optima, and from so many spreads over the priors.
_FROM_OPTIMA, _FROM_PRIORS = 5, 3
_MEMBERS_PER_UNKNOWN, _GENERATIONS_PER_UNKNOWN, _MOST_GENERATIONS = 8, 20, 200
# In log-density: a valley this deep between two summits is one that walkers seldom cross, and a
# summit this far below the highest holds nothing.
_VALLEY, _NEGLIGIBLE = 6.0, 15.0
_POINTS_ACROSS = 15
# Population Monte Carlo (Cappé, Guillin, Marin and Robert 2004), with heavy-tailed proposals.
_ROUNDS, _DRAWS_PER_UNKNOWN, _FREEDOM = 6, 150, 5
# A mode with less than this share lies outside a 95% interval anyway.
_TELLING = 0.025


@dataclass(frozen=True)
class Mode:
    """A multivariate t distribution. `root` is the Cholesky factor of its scale matrix."""

    centre: np.ndarray
    root: np.ndarray
    log_mass: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + normal / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size = len(self.centre)
        squares = (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)
        constant = special.gammaln((_FREEDOM + size) / 2) - special.gammaln(_FREEDOM / 2)
        constant -= size / 2 * np.log(_FREEDOM * np.pi) + np.log(np.diag(self.root)).sum()
        return constant - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)


@dataclass(frozen=True)
class Modes:
    """`needed` unless the likelihood's own optimum leads to the only one."""

    each: Sequence[Mode]
    needed: bool

    @property
    def shares(self) -> np.ndarray:
        return special.softmax([mode.log_mass for mode in self.each])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        parts = [mode.draw(n, rng) for mode, n in zip(self.each, counts, strict=True)]
        return rng.permutation(np.vstack(parts))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        parts = [mode.log_density(points) for mode in self.each]
        return special.logsumexp(parts, axis=0, b=self.shares[:, None])

    def nearest(self, points: np.ndarray) -> np.ndarray:
        return np.argmax([mode.log_density(points) for mode in self.each], axis=0)


def find_modes(posterior: Posterior, best: Optimum, rng: np.random.Generator) -> Modes:
    announce("looking for other modes")
    size = len(posterior.unknowns)
    climbed = evolve(
        lambda points, _: np.minimum(-posterior(points), 1e300),
        UNCONSTRAINED,
        _islands(posterior, best, _MEMBERS_PER_UNKNOWN * (size + 1), rng),
        min(_GENERATIONS_PER_UNKNOWN * size, _MOST_GENERATIONS),
        rng,
        until=lambda scores: np.ptp(scores, axis=(1, 2)) < size,
        interior=True,
    )
    summits, heights = climbed.best(UNCONSTRAINED), -climbed.scores.min(axis=(1, 2))
    kept: list[int] = []
    # The first island is that of the likelihood's optimum, and keeps its place if it is a mode.
    for at in [0, *np.argsort(-heights).tolist()]:
        high = heights[at] > heights.max() - _NEGLIGIBLE
        if high and all(separate(posterior, summits[at], summits[other]) for other in kept):
            kept.append(at)
    modes = [_fitted(_around(posterior, summits[at], climbed.points[at])) for at in kept]
    if kept in ([], [0]):
        return Modes(modes, needed=False)
    return Modes(_weighed(posterior, modes, rng), needed=True)


def importance_sample(
    posterior: Posterior, best: Optimum, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draws with no Markov chain, and how many independent ones they are worth."""
    modes = find_modes(posterior, best, rng)
    modes = Modes(_weighed(posterior, list(modes.each), rng), True)
    points = modes.draw(4 * count, rng)
    weights = special.softmax(posterior(points) - modes.log_density(points))
    picks = np.searchsorted(weights.cumsum(), (np.arange(count) + rng.random()) / count)
    return points[np.minimum(picks, len(points) - 1)], float(1 / (weights**2).sum())


def _islands(
    posterior: Posterior, best: Optimum, members: int, rng: np.random.Generator
) -> np.ndarray:
    ranked = np.vstack([best.point, best.others[np.argsort(best.other_costs)]])
    islands = []
    for optimum in best_apart(ranked, _FROM_OPTIMA):
        near = rng.multivariate_normal(optimum, best.covariance, members, method="eigh")
        points = posterior.joined(near, best.spreads)
        points[:, len(optimum) :] += 0.01 * rng.standard_normal(points[:, len(optimum) :].shape)
        islands.append(1 - np.abs(1 - np.abs(points)))
    islands += [over_priors(posterior, members, rng) for _ in range(_FROM_PRIORS)]
    return np.clip(islands, 1e-9, 1 - 1e-9)


def over_priors(posterior: Posterior, count: int, rng: np.random.Generator) -> np.ndarray:
    shares = latin_hypercube(count, len(posterior.unknowns), rng)
    for at, unknown in enumerate(posterior.unknowns):
        prior = posterior.priors[unknown.name]
        values = prior.quantile(shares[:, at]) ** (-1 if prior.inverted else 1)
        inside = (values > unknown.low) & (values < unknown.high)
        shares[inside, at] = unknown.position(values[inside])
    return shares


def _around(posterior: Posterior, summit: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Those with no valley half way to the summit, since an island can straddle two modes."""
    near = members[posterior((members + summit) / 2) > posterior(members) - _VALLEY]
    return near if len(near) > len(summit) + 1 else members


def separate(density: Callable[..., np.ndarray], one: np.ndarray, other: np.ndarray) -> bool:
    across = density(np.linspace(one, other, _POINTS_ACROSS))
    return bool(across.min() < across[[0, -1]].min() - _VALLEY)


def _fitted(points: np.ndarray, weights: np.ndarray | None = None, log_mass: float = 0.0) -> Mode:
    spread = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    floor = np.diag(1e-6 * np.diag(spread) + 1e-18)
    return Mode(np.average(points, 0, weights), np.linalg.cholesky(spread + floor), log_mass)


def _weighed(posterior: Posterior, modes: list[Mode], rng: np.random.Generator) -> list[Mode]:
    """Importance sampling from all the modes, each of which adapts within its own region."""
    size = len(posterior.unknowns)
    count, first = _DRAWS_PER_UNKNOWN * size, Modes(list(modes), True)
    for _ in range(_ROUNDS):
        points = np.vstack([mode.draw(count, rng) for mode in modes])
        proposed = special.logsumexp([mode.log_density(points) for mode in modes], axis=0)
        log_weights, homes = posterior(points) - proposed, first.nearest(points)
        for at in range(len(modes)):
            row = np.where(homes == at, np.maximum(log_weights, -1e300), -2e300)
            # A few heavy draws would collapse the mode, so the heaviest count alike.
            weights = special.softmax(np.minimum(row, np.sort(row)[-4 * size]))
            modes[at] = _fitted(points, weights, float(special.logsumexp(row)))
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)
    return [
        mode
        for at, mode in enumerate(ranked)
        if all(separate(posterior, mode.centre, heavier.centre) for heavier in ranked[:at])
    ]


def mode_warnings(posterior: Posterior, modes: Modes, chain: np.ndarray) -> Iterator[str]:
    """`chain` is (iterations, walkers, unknowns). Its shares must agree with the modes' weights."""
    if len(modes.each) < 2:
        return
    homes = modes.nearest(chain.reshape(-1, chain.shape[-1])).reshape(chain.shape[:2])
    shares = np.bincount(homes.ravel(), minlength=len(modes.each)) / homes.size
    telling = np.flatnonzero(np.maximum(shares, modes.shares) > _TELLING).tolist()
    if len(telling) < 2:
        return
    centres = np.array([modes.each[at].centre for at in telling])
    widths = np.array([np.linalg.norm(modes.each[at].root, axis=1) for at in telling])
    axis = int((np.ptp(centres, axis=0) / widths.sum(axis=0)).argmax())
    unknown = posterior.unknowns[axis]
    places = [f"{unknown.name} near {short(x, 3)}" for x in unknown.value(centres[:, axis])]
    crossings = (homes[1:] != homes[:-1]).sum()
    if crossings < 10 * chain.shape[1]:
        yield (
            f"the posterior has separate modes ({'; '.join(places)}) that could not be weighed, as "
            "the sampler seldom crossed between them; rule one out with a prior or a range"
        )
    else:
        parts = (
            f"{percent(shares[at], 0)} with {x}" for at, x in zip(telling, places, strict=True)
        )
        yield f"the posterior has separate modes, and the intervals span them: {'; '.join(parts)}"
