"""Each claim of an analysis, held against plain Python and SciPy runs of the same flows."""

import itertools
import math

import numpy as np
from scipy.integrate import odeint

_SEED = 1e-12
_AT_RISK = r"(1 - immune)*\1"


class Twin:
    """An epidemic's flows as a Python function. New infections are divided by `divisor`, and the
    share `immune` of those at risk is out of reach."""

    def __init__(self, epidemic):
        self.epidemic, self.names = epidemic, list(epidemic.start)
        self.infected = np.isin(self.names, epidemic.infected)
        self.counts = np.array(
            [[(f.target == n) - (f.source == n) for f in epidemic.flows] for n in self.names], float
        )
        rates = (f"({f.rate(_AT_RISK)}){'/divisor' * f.new}" for f in epidemic.flows)
        self._rates = self._function(rates)
        self._each = self._function(
            f.each.replace("{", "").replace("}", "") for f in epidemic.flows
        )
        self.start = np.array(list(epidemic.start.values()))

    def _function(self, results):
        source = (
            "def rates(t, x, divisor=1.0, immune=0.0):\n"
            f"    {', '.join(self.names)}, = x.tolist()\n"
            f"    N = {' + '.join(self.epidemic.hosts)}\n"
            f"    return [{', '.join(results)}]"
        )
        scope = {"cos": math.cos, "pi": math.pi, "choose": lambda test, a, b: a if test else b}
        scope |= self.epidemic.values()
        exec(source.replace("if(", "choose("), scope)
        return scope["rates"]

    def change(self, t, x, *options):
        return self.counts @ self._rates(t, x, *options)

    def run(self, x, times, *options):
        """The states at `times`, from time 0. A row at a pulse is after it."""
        epidemic, times = self.epidemic, np.asarray(times, dtype=float)
        stops = []
        if epidemic.period:
            switch = math.acos(0.3) / (2 * math.pi)
            marks = [switch, 1 - switch] * ("terms" in epidemic.features and not epidemic.discrete)
            turns = np.arange(math.ceil(times[-1] / epidemic.period))
            stops = (epidemic.period * np.add.outer(turns, [*marks, 1])).ravel()
        stops = [*(stop for stop in stops if stop < times[-1] - 1e-9), times[-1]]
        rows, now = {0.0: x}, 0.0
        for stop in stops:
            wanted = [now, *times[(times > now) & (times < stop)], stop]
            *inner, x = self._stretch(x, wanted, options)[1:]
            if epidemic.pulse and abs(math.remainder(stop, epidemic.period)) < 1e-9:
                x, moved = x.copy(), epidemic.pulse * x[0]
                x[[0, self.names.index("V")]] += [-moved, moved]
            rows |= dict(zip(wanted[1:], [*inner, x], strict=True))
            now = stop
        return np.array(
            [rows[min(rows, key=lambda t: abs(t - at)) if at not in rows else at] for at in times]
        )

    def _stretch(self, x, times, options):
        if not self.epidemic.discrete:
            atol = self.epidemic.people * np.where(self.infected, 1e-12 * _SEED * 1e-40, 1e-13)
            settings = {"rtol": 1e-10, "atol": atol, "mxstep": 200_000, "h0": 1e-5, "tfirst": True}
            inside = (times[0] + 1e-9, times[-1] - 1e-9)
            return odeint(
                lambda t, x: self.change(min(max(t, inside[0]), inside[1]), x, *options),
                x,
                times,
                **settings,
            )
        rows = [x]
        for first, last in itertools.pairwise(times):
            for t in range(round(first), round(last)):
                x = x + self.change(t, x, *options)
            rows.append(x)
        return rows

    def disease_free(self):
        hosts = np.isin(self.names, self.epidemic.hosts)
        x = np.where(hosts | self.infected, 0.0, self.start)
        x[0] = self.start[hosts].sum()
        span = self.epidemic.period or 500
        while np.abs((ahead := self.run(x, [span])[0]) - x).max() > 1e-9 * self.epidemic.people:
            x = ahead
        return ahead

    def growth(self, free, *options):
        """The rate at which the fastest of all small infections grows."""
        span, seed = self.epidemic.period or 20, _SEED * self.epidemic.people
        seed *= 1e-30 if self.epidemic.period else 1
        starts = np.eye(self.infected.sum()) + 1
        ends = []
        for start in starts:
            x = np.where(self.infected, 0.0, free)
            x[self.infected] = seed * start
            ends.append(self.run(x, [span], *options)[0][self.infected] / seed)
        return math.log(np.abs(np.linalg.eigvals(np.linalg.solve(starts, ends))).max()) / span

    def frozen_growth(self, t, x, divisor):
        """The growth of the infected if each went on doing what each does now."""
        matrix = np.zeros((len(x), len(x)))
        for flow, each, counts in zip(
            self.epidemic.flows, self._each(t, x), self.counts.T, strict=True
        ):
            if flow.cause in self.epidemic.infected:
                matrix[:, self.names.index(flow.cause)] += (
                    counts * each / (divisor if flow.new else 1)
                )
        return np.linalg.eigvals(matrix[np.ix_(self.infected, self.infected)]).real.max()


def of_reproduction(twin, found):
    """Yields each claim's name, and None if it is withheld, or else what is wrong with it."""
    if found is None:
        yield "R0", None
        return
    free = twin.disease_free()
    growth = twin.growth(free, found.r0)
    yield "R0", f"{found.r0}, which leaves growth at {growth}" * bool(abs(growth) > 1e-6)
    if math.isnan(found.herd_threshold):
        lasts = twin.growth(free, 1.0, 1.0) > 0
        yield "herd threshold", "" if lasts else None
    elif found.r0 > 1:
        growth = twin.growth(free, 1.0, found.herd_threshold)
        yield "herd threshold", f"{found.herd_threshold} leaves {growth}" * bool(abs(growth) > 1e-6)
    yield from _effective(twin, [0.0], [twin.start], [found.effective_at_start])


def _effective(twin, times, states, values):
    if np.isnan(values).any():
        yield "effective R", None
        return
    gaps = [abs(twin.frozen_growth(*case)) for case in zip(times, states, values, strict=True)]
    at = int(np.argmax(gaps))
    yield "effective R", f"{values[at]} at {times[at]} leaves {gaps[at]}" * bool(gaps[at] > 1e-6)


def of_analysis(twin, analysis):
    yield from of_reproduction(twin, analysis.reproduction)
    if (along := analysis.effective_r) is not None:
        rows = np.arange(7, len(along.time), len(along.time) // 5)
        times = along.time[rows]
        yield from _effective(twin, times, twin.run(twin.start, times), along.values[rows])
    if not twin.epidemic.period:
        if "equilibria" in analysis.declined:
            yield "stability", None
        for equilibrium in analysis.equilibria:
            yield "stability", _stability(twin, equilibrium)
    yield "long run", _long_run(twin, analysis.long_run)


def _stability(twin, equilibrium):
    """A nudge moves a few along every flow, so it keeps whatever totals the flows keep."""
    x, people = np.array([equilibrium.state[name] for name in twin.names]), twin.epidemic.people
    if x[0] == 0 and not x[np.isin(twin.names, twin.epidemic.hosts)].any():
        return ""
    if np.abs(twin.change(0, x)).max() > 1e-9 * people:
        return f"{equilibrium.state} is no equilibrium"
    hosts = np.isin(twin.names, twin.epidemic.hosts)
    nudge = 1e-7 * people * np.random.default_rng(0).uniform(0.5, 1, len(x))
    if twin.epidemic.births in ("", "each"):
        largest = np.argmax(np.where(hosts, x, 0))
        nudge[largest] -= nudge[hosts].sum()
    gaps = np.abs(twin.run(x + nudge, np.arange(1, 21) * 200.0) - x).sum(axis=1)
    gaps /= np.abs(nudge).sum()
    leaves, returns = gaps.max() > 3000, gaps[-3:].max() < 0.03
    wrong = {"stable": leaves, "unstable": returns, "marginal": leaves and not equilibrium.family}
    what = (
        f"{equilibrium.stability} at {equilibrium.state}, but a nudge ends at {gaps[-1]:.3g} times"
    )
    return what * bool(wrong[equilibrium.stability])


def _long_run(twin, found):
    """Judged only where the twin has itself come to rest or repeats."""
    if found is None or any(fate.kind == "undetermined" for fate in found.fates.values()):
        return None
    period, people = twin.epidemic.period or 100, twin.epidemic.people
    end = period * math.ceil(6000 / period)
    last = np.linspace(end, end + period, int(period) + 1)
    rows = twin.run(twin.start, [end / 2 // period * period, *last])
    earlier, rows = rows[0], rows[1:]
    # A strain that is nearly gone may yet come back.
    rising = (rows[-1] > 1.001 * earlier) & twin.infected & (rows[-1] > 1e-40 * people)
    if np.abs(rows[-1] - earlier).max() > 1e-6 * people or rising.any():
        return ""
    for name, course in zip(twin.names, rows.T, strict=True):
        fate, low, high = found.fates[name], course.min(), course.max()
        if fate.kind == "settles":
            right = max(abs(fate.value - low), abs(fate.value - high)) <= 1e-4 * people
        else:
            ends = [fate.low, fate.high] if fate.kind == "cycles" else [math.inf] * 2
            room = 1e-5 * people + np.abs(np.diff(course)).max()
            right = None not in ends and np.allclose(ends, [low, high], rtol=0, atol=room)
            right = right and (
                high - low < 1e-5 * people or math.isclose(fate.period or 0, period, rel_tol=1e-3)
            )
        if not right:
            return f"{name}: {fate}, but it is from {low} to {high}"
    return ""
