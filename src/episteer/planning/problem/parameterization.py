"""The shapes that a plan can have. A search sees each as points in the unit cube."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from episteer.planning.problem.controls import EXACT_DIGITS, SLACK, Control, rounded
from episteer.planning.problem.policies import Steps
from episteer.planning.problem.rules import Timing
from episteer.simulation.schedules import Schedule

Settings = tuple[dict[str, Any], dict[str, Schedule]]
_FREE = Timing()
_SLIVER = 2e-5
# Switches stay this share of the horizon apart, since two that meet have no derivative.
_APART = 1e-9


class Form(ABC):
    """`smooth` marks the coordinates in which a run's outcome has a derivative."""

    controls: tuple[Control, ...]
    smooth: np.ndarray

    @property
    def size(self) -> int:
        return len(self.smooth)

    @abstractmethod
    def settings(self, points: np.ndarray) -> Settings:
        """The values and schedules of a batch with one run for each point."""

    @abstractmethod
    def announced(self, point: np.ndarray) -> Settings:
        """Those of one plan, in numbers short enough to print."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.random((count, self.size))


class Stepped(Form):
    """Levels that hold between times. A point has each control's levels, and then any times.

    Those times move within `room`, and fall on multiples of `grid` if there is one.
    """

    def __init__(
        self,
        controls: Sequence[Control],
        end: float,
        dt: float | None,
        levels: int,
        times: int,
        start: float,
        grid: float | None = None,
        taken: float = 0.0,
    ) -> None:
        self.controls, self.start, self.end, self.dt = tuple(controls), start, end, dt
        self.span = end - start
        self._levels, self.grid, self.room = levels, grid or dt, max(self.span - taken, 0.0)
        if self.grid is not None:
            self.room = np.floor(self.room / self.grid + SLACK) * self.grid
        self.first_time = len(controls) * levels
        smooth = np.repeat([not control.levels for control in controls], levels)
        self.smooth = np.append(smooth, np.full(times, self.grid is None))

    @abstractmethod
    def remade(self, controls: Sequence[Control], grid: float | None) -> Stepped:
        """The same shape with other levels allowed, and its free times on another grid."""

    def carried(self, other: Stepped, point: np.ndarray) -> np.ndarray:
        """The nearest to a `point` of `other`, which is this form `remade`."""
        triples = zip(self.controls, other.controls, other.shares(point[None])[0], strict=True)
        shares = [own.share(theirs.level(x)) for own, theirs, x in triples]
        return np.concatenate([*shares, point[self.first_time :]])

    @property
    def rungs(self) -> np.ndarray:
        """How far each coordinate must move to reach its next value; 0 if it is smooth."""
        levels = [1 / len(x.levels) if x.levels else 0.0 for x in self.controls]
        time = 0.0 if self.grid is None else self.grid / max(self.room, self.grid)
        return np.append(np.repeat(levels, self._levels), [time] * (self.size - self.first_time))

    @abstractmethod
    def starts(self, points: np.ndarray) -> np.ndarray:
        """When each step begins, with shape (points or 1, steps)."""

    def start_slopes(self, point: np.ndarray) -> np.ndarray | None:
        """How `starts` change with each coordinate, shape (size, steps); None if they do not."""
        return None

    @cached_property
    def level_slopes(self) -> list[np.ndarray]:
        """Likewise for each of `levels`, which are linear in the smooth coordinates."""
        points = np.vstack([np.zeros(self.size), np.diag(self.smooth.astype(float))])
        return [levels[1:] - levels[0] for levels in self._wished(points)]

    def shares(self, points: np.ndarray) -> np.ndarray:
        return points[:, : self.first_time].reshape(len(points), len(self.controls), self._levels)

    def levels(self, points: np.ndarray) -> list[np.ndarray]:
        """For each control, an array of shape (points, steps)."""
        return list(map(Control.paced, self.controls, self._wished(points)))

    def _wished(self, points: np.ndarray) -> list[np.ndarray]:
        shares = self.shares(points)
        return [control.level(shares[:, at]) for at, control in enumerate(self.controls)]

    @property
    def paced(self) -> bool:
        return any(control.change < np.inf for control in self.controls)

    def admitted(self, point: np.ndarray) -> np.ndarray:
        """The same plan, at a point whose times are in order, and whose levels need no cutting."""
        times = np.sort(point[self.first_time :])
        if not self.paced:
            return np.append(point[: self.first_time], times)
        shares = map(Control.share, self.controls, self.levels(point[None]))
        return np.concatenate([*(x[0] for x in shares), times])

    def change_limits(self) -> tuple[Any, np.ndarray]:
        """A sparse A and b, such that no smooth level is cut back where A @ point <= b."""
        from scipy import sparse

        rows, most, count = [sparse.csr_matrix((0, self.size))], [np.empty(0)], self._levels
        for at, control in enumerate(self.controls):
            if control.change < np.inf and not control.levels:
                steps, width = count + control.returns, control.high - control.low
                changes = sparse.eye(steps, count) - sparse.eye(steps, count, -1)
                changes = changes @ sparse.eye(count, self.size, at * count)
                rest = np.zeros(steps)
                rest[0] = (control.in_force - control.low) / width
                rest[count:] = (control.low - control.default) / width
                rows += [changes, -changes]
                most += [control.change / width + rest, control.change / width - rest]
        return sparse.csc_matrix(sparse.vstack(rows)), np.concatenate(most)

    def settings(self, points: np.ndarray) -> Settings:
        starts = self.starts(points)
        starts = starts[0] if len(starts) == 1 else starts
        pairs = zip(self.controls, self.levels(points), strict=True)
        return {}, {control.name: Schedule(starts, levels) for control, levels in pairs}

    def announced(self, point: np.ndarray) -> Settings:
        starts = self._announced_starts(self.starts(point[None])[0])
        schedules = {}
        for control, levels in zip(self.controls, self.levels(point[None]), strict=True):
            tidy = [control.tidy(level) for level in levels[0]]
            if control.change < np.inf:
                tidy = [rounded(x, EXACT_DIGITS) for x in control.paced(np.array([tidy]))[0]]
            steps = merged(starts, tidy, self.end)
            schedules[control.name] = Schedule(*zip(*steps, strict=True))
        return {}, schedules

    def _announced_starts(self, starts: np.ndarray) -> list[float]:
        return [rounded(time, EXACT_DIGITS) for time in starts]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Good plans often rest at a default or an extreme, and move their controls together."""
        points = rng.random((count, self.size))
        shares = np.clip(1.2 * self.shares(points) - 0.1, 0, 1)
        shares = np.where(rng.random((count, 1, 1)) < 0.5, shares[:, :1], shares)
        resting = rng.random((count, 1, self._levels)) < 0.5 / max(self._levels, 2)
        resting[:, :, -1] |= (rng.random((count, 1)) < 0.4) & (self._levels > 1)
        points[:, : self.first_time] = np.where(resting, self.rest(), shares).reshape(count, -1)
        # What happens early matters most when the horizon is long.
        points[:, self.first_time :] *= np.minimum(1, 4 ** rng.uniform(-2, 2, (count, 1)))
        return points

    def rest(self) -> np.ndarray:
        """Each control's default as a share, in a column."""
        return np.array([control.share(control.default) for control in self.controls])[:, None]

    def constant(self, shares: Any) -> np.ndarray:
        """The point at which each control stays at its share throughout."""
        levels = np.broadcast_to(shares, (len(self.controls), self._levels)).ravel()
        return np.append(levels, np.linspace(0, 1, self.size - self.first_time + 2)[1:-1])

    def _times(self, shares: np.ndarray) -> np.ndarray:
        """The times that lie the rising `shares` of the way through `room`, from the start on."""
        if self.grid is not None:
            return self.start + np.rint(shares * self.room / self.grid) * self.grid
        count = shares.shape[-1]
        apart = _APART * (np.arange(1, count + 1) - (count + 1) * shares)
        return self.start + (shares + apart) * self.room

    def _rounded(self, time: float) -> float:
        return rounded(self.start + rounded(time - self.start), EXACT_DIGITS)


class Phases(Stepped):
    """All controls switch at the same times, which are free.

    Each phase lasts the dwell or longer. If the plan `waits`, its first phase has no action, and
    may be shorter.
    """

    def __init__(
        self,
        controls: Sequence[Control],
        end: float,
        dt: float | None,
        count: int,
        start: float = 0.0,
        timing: Timing = _FREE,
        waits: bool = False,
    ) -> None:
        taken = timing.dwell * (count - waits)
        super().__init__(controls, end, dt, count, count - 1, start, timing.grid, taken)
        self.count, self.dwell, self.waits = count, timing.dwell, waits
        self._earliest = timing.dwell * (np.arange(1, count) - waits)

    def remade(self, controls: Sequence[Control], grid: float | None) -> Phases:
        timing = Timing(self.dwell, grid)
        return Phases(controls, self.end, self.dt, self.count, self.start, timing, self.waits)

    def _wished(self, points: np.ndarray) -> list[np.ndarray]:
        levels = super()._wished(points)
        for control, each in zip(self.controls, levels if self.waits else (), strict=False):
            each[:, 0] = control.default
        return levels

    def change_limits(self) -> tuple[Any, np.ndarray]:
        rows, most = super().change_limits()
        if not self.waits:
            return rows, most
        fixed = np.zeros(self.size)
        fixed[: self.first_time : self.count] = 1.0
        moving = rows.multiply(1 - fixed).tocsc()
        return moving, most - rows @ (fixed * self.constant(self.rest()))

    def starts(self, points: np.ndarray) -> np.ndarray:
        switches = self._times(np.sort(points[:, self.first_time :])) + self._earliest
        return np.column_stack([np.full(len(points), self.start), switches])

    def start_slopes(self, point: np.ndarray) -> np.ndarray | None:
        if self.grid is not None or self.count == 1:
            return None
        slopes = np.zeros((self.size, self.count))
        order = point[self.first_time :].argsort(kind="stable")
        slopes[self.first_time + order, np.arange(1, self.count)] = self.room
        return slopes

    def _announced_starts(self, starts: np.ndarray) -> list[float]:
        if self.grid is not None:
            return super()._announced_starts(starts)
        if self.dwell:
            slack = [self._rounded(time) for time in starts[1:] - self._earliest]
            return super()._announced_starts(np.append(self.start, slack + self._earliest))
        # A phase that the search has no use for shrinks to a sliver, which is left out.
        edges = np.append(starts, self.end)
        for at in np.flatnonzero(np.diff(edges) < _SLIVER * self.span).tolist():
            closing = at == self.count - 1
            edges[at if closing else at + 1] = edges[at + 1 if closing else at]
        return [time if time == self.end else self._rounded(time) for time in edges[:-1].tolist()]

    def point(self, starts: np.ndarray, shares: np.ndarray) -> np.ndarray:
        later = (np.asarray(starts)[1:] - self._earliest - self.start) / (self.room or 1.0)
        return np.append(shares.ravel(), np.clip(later, 0, 1))


class Window(Stepped):
    """One intervention of a given length, with the controls at their defaults around it."""

    def __init__(
        self,
        controls: Sequence[Control],
        end: float,
        dt: float | None,
        length: float,
        start: float = 0.0,
        grid: float | None = None,
    ):
        super().__init__(controls, end, dt, 1, 1, start, grid, length)
        self.length = length

    def remade(self, controls: Sequence[Control], grid: float | None) -> Window:
        return Window(controls, self.end, self.dt, self.length, self.start, grid)

    def starts(self, points: np.ndarray) -> np.ndarray:
        opening = self._times(points[:, -1:])
        closing = np.minimum(opening + self.length, self.end)
        return np.column_stack([np.full(len(points), self.start), opening, closing])

    def start_slopes(self, point: np.ndarray) -> np.ndarray | None:
        if self.grid is not None:
            return None
        slopes = np.zeros((self.size, 3))
        slopes[-1, 1:] = self.room
        return slopes

    def _wished(self, points: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.controls, super()._wished(points), strict=True)
        return [
            np.where([False, True, False], inside, control.default) for control, inside in pairs
        ]

    def _announced_starts(self, starts: np.ndarray) -> list[float]:
        opening = starts[1]
        if self.grid is None:
            early = opening - self.start < 1e-7 * self.span
            opening = self.start if early else self._rounded(opening)
            opening = min(opening, self.end - self.length)
        return super()._announced_starts(np.array([self.start, opening, opening + self.length]))


class Hold(Stepped):
    """A level for each of the intervals that begin at `times`; the default before the first."""

    def __init__(
        self, controls: Sequence[Control], end: float, dt: float | None, times: np.ndarray
    ):
        super().__init__(controls, end, dt, len(times), 0, float(times[0]))
        self.times = times

    def remade(self, controls: Sequence[Control], grid: float | None) -> Hold:
        return Hold(controls, self.end, self.dt, self.times)

    def starts(self, points: np.ndarray) -> np.ndarray:
        return self.times[None]

    @property
    def edges(self) -> np.ndarray:
        return np.append(self.times, self.end)

    def averaged(self, schedules: Mapping[str, Schedule]) -> np.ndarray:
        """The point whose levels are the means of `schedules` over each interval."""
        edges, shares = self.edges, []
        for control in self.controls:
            schedule = schedules.get(control.name) or Schedule([self.start], [control.default])
            knots = np.union1d(edges, np.clip(schedule.times.ravel(), edges[0], self.end))
            areas = np.cumsum(schedule.at(knots[:-1], control.default)[0] * np.diff(knots))
            means = np.diff(np.interp(edges, knots, np.append(0, areas))) / np.diff(edges)
            shares.append(control.share(means))
        return np.concatenate(shares)


def regular_starts(span: float, hold: float) -> np.ndarray:
    return np.arange(max(1, int(np.ceil(span / hold - 1e-9)))) * hold


def merged(starts: Sequence[float], levels: Sequence[float], end: float) -> Steps:
    """The same schedule up to `end`, without steps that are empty or change nothing."""
    steps: list[tuple[float, float]] = []
    for time, following, level in zip(starts, [*starts[1:], end], levels, strict=True):
        if time < min(following, end) and (not steps or steps[-1][1] != level):
            steps.append((float(time), float(level)))
    return tuple(steps)


def steps_of(schedules: Mapping[str, Schedule]) -> dict[str, Steps]:
    return {
        name: tuple(zip(schedule.times.tolist(), schedule.levels.tolist(), strict=True))
        for name, schedule in schedules.items()
    }
