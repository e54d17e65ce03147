"""Transfer functions of the linear form: from an input or a starting value to any quantity."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any

import casadi
import numpy as np
import scipy.linalg

from episteer.analysis.dynamics.casadi_form import jacobian
from episteer.analysis.dynamics.digraph import block, downstream, upstream
from episteer.analysis.dynamics.spectra import margins, spectrum, transition
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System, system_of
from episteer.analysis.dynamics.totals import totals_in
from episteer.analysis.linear.krylov import reachable_basis
from episteer.analysis.linear.linearization import require_no_delay
from episteer.analysis.linear.ratio import Ratio
from episteer.errors import UsageError
from episteer.language.fragments import parse_expression
from episteer.model.expressions import Expr, names_in
from episteer.model.inputs import as_input
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind
from episteer.model.values import as_numbers
from episteer.results import Record

MOST_EXACT_STATES = 30
_TARGET = "the target"
_CANCELS = 1e-10


@dataclass(frozen=True)
class Transfer(Record):
    """A ratio of polynomials in s, or in z if `dt` is set, in falling powers.

    `gain` is the ratio at rest (s = 0, z = 1), and infinite if a pole sits there. `exact` says
    that no rounding decided which terms are there, or which factors cancel.
    """

    source: str
    target: str
    numerator: np.ndarray
    denominator: np.ndarray
    poles: np.ndarray
    zeros: np.ndarray
    gain: float
    exact: bool
    dt: float | None
    realisation: np.ndarray = field(repr=False)

    _hidden = ("realisation",)

    @property
    def from_start(self) -> bool:
        return self.source.endswith("(0)")

    @property
    def stable(self) -> bool:
        return bool((margins(self.poles, self.dt is not None) < 0).all())

    def frequency_response(self, frequencies: Any) -> np.ndarray:
        """The complex gain at `frequencies`, in radians a unit of time."""
        turns = 1j * as_numbers(frequencies, "the frequencies")
        points = (np.exp(turns * self.dt) if self.dt else turns)[..., None]
        with np.errstate(all="ignore"):
            logs = np.log(points - self.zeros).sum(axis=-1) - np.log(points - self.poles).sum(
                axis=-1
            )
            return self.numerator[0] * np.exp(logs)

    def response(self, until: float, points: int = 400) -> tuple[np.ndarray, np.ndarray]:
        """Times and the target: after a step of 1 in the input, or from a starting value of 1."""
        change = np.vstack([self.realisation[:-1], np.zeros(len(self.realisation))])
        change[:-1, :-1] -= bool(self.dt) * np.eye(len(change) - 1)
        state = np.eye(len(change))[-1]
        if self.from_start:
            state = change[:, -1].copy()
        gap = self.dt * math.ceil(until / self.dt / points) if self.dt else until / points
        ahead, values = transition(change, self.dt, gap), []
        with np.errstate(all="ignore"):
            for _ in range(math.floor(until / gap + 1e-9) + 1):
                values.append(self.realisation[-1] @ state)
                state = ahead @ state
        return gap * np.arange(len(values)), np.array(values)


class Channel:
    """The states between a source and a target, as the matrix [[A, b], [c, d]]."""

    def __init__(self, system: System, point: np.ndarray, route: Any) -> None:
        require_no_delay(system, "transfer function that is a ratio of polynomials")
        self.source, self.target = _ends(route)
        started = re.fullmatch(r"(.*?)\s*\(\s*0\s*\)", self.source)
        self.source = f"{started[1]}(0)" if started else self.source
        self.system = _with_ends(system, None if started else self.source, self.target)
        known = system.named(point)
        self.point = np.array([known.get(name, 0.0) for name in self.system.states])
        self.shifted = bool(started) and system.discrete
        whole = self._graph(started[1] if started else None)
        inside = self.system.just_inside(self.point)
        numbers = Compiled(self.system.graphs.form, whole)(self.system, inside)
        numbers[np.abs(numbers) < 1e-90] = 0.0
        links = numbers[:-1, :-1] != 0
        between = downstream(links, numbers[:-1, -1] != 0) & upstream(links, numbers[-1, :-1] != 0)
        kept = np.append(between, True)
        self.graph = whole[np.flatnonzero(kept).tolist(), np.flatnonzero(kept).tolist()]
        self.numbers = block(numbers, kept)
        if not np.isfinite(self.numbers).all():
            raise NotApplicable("there is no transfer function here: a derivative is not finite")

    def _graph(self, started: str | None) -> Any:
        form, model = self.system.graphs.form, self.system.model
        rows = casadi.vertcat(self.system.graphs.dynamics, form.variable(_TARGET))
        if started is None:
            source = jacobian(rows, form.expression(model.ref(self.source)))
        elif model.locate(started)[0].kind is not Kind.STATE:
            raise UsageError(f"'{started}' is not a state, so it has no starting value")
        else:
            source = casadi.SX(rows.numel(), 1)
            source[form.expansion.state_number(model.ref(started), {})] = 1
        return casadi.horzcat(form.by_states(rows), source)

    def transfer(self, exact: Ratio | None = None) -> Transfer:
        dt = self.system.model.dt
        ratio = exact or _numerical(self.numbers, self.shifted, dt is not None)
        kept = _cancelled(ratio.zeros, ratio.poles, dt is not None)
        if len(kept[1]) < len(ratio.poles):
            exact, ratio = None, _from_roots(ratio.numerator[0], *kept)
        top, under = np.array(ratio.numerator), np.array(ratio.denominator)
        zeros, poles = (_ordered(roots, dt is not None) for roots in kept)
        rest = float(dt is not None)
        with np.errstate(all="ignore"):
            gain = top[0] * np.exp(np.log(rest - zeros).sum() - np.log(rest - poles).sum()).real
        gain = math.inf if (poles == rest).any() else float(gain)
        found = (top, under, poles, zeros, gain, exact is not None)
        return Transfer(self.source, self.target, *found, dt, self.numbers)


def _ends(route: Any) -> tuple[str, str]:
    ends = re.split(r":(?![^\[]*\])", route) if isinstance(route, str) else route
    pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not pair or not all(isinstance(end, str) and end.strip() for end in ends):
        raise UsageError(
            f"a transfer function is named FROM:TO, not {route!r:.60}",
            hint="as in u:I for an input, or J(0):J for a starting value",
        )
    return ends[0].strip(), ends[1].strip()


def _with_ends(system: System, source: str | None, target: str) -> System:
    """The system in which the source is an input, and the target an output that it can follow."""
    model = system.source
    expr = parse_expression(model, target)
    if source is not None:
        variable = model.locate(source)[0]
        if variable.kind is Kind.STATE:
            raise UsageError(
                f"'{source}' is a state", hint=f"for its starting value write {source}(0)"
            )
        if variable.kind is Kind.PARAM and _only_starts(model, variable.name, expr):
            raise UsageError(
                f"no rate depends on '{source}'",
                hint=f"a starting value is written like {model.states[0]}(0)",
            )
        model = model if variable.kind is Kind.INPUT else as_input(model, variable.name, (0, 1))
    totals = totals_in(model, [expr])
    return system_of(model.with_outputs({_TARGET: expr}), system.values, system.time, totals)


def _only_starts(model: Model, param: str, target: Expr) -> bool:
    rates = [target, *(e.value for e in model.equations), *(flow.rate for flow in model.flows)]
    read = model.needs(set().union(*map(names_in, rates)), through=(*COMPUTED, Kind.PARAM))
    return param not in read


def _numerical(system: np.ndarray, shifted: bool, discrete: bool) -> Ratio:
    a, b, c, d = system[:-1, :-1], system[:-1, -1], system[-1, :-1], system[-1, -1]
    lead, delay = (float(d), 0) if d else _first_response(a, b, c)
    if not lead:
        return Ratio([0.0], [1.0], [], [])
    for transposed in (False, True):
        basis = reachable_basis(a.T, c[:, None]) if transposed else reachable_basis(a, b[:, None])
        a, b, c = basis.T @ a @ basis, b @ basis, c @ basis
    held = a - np.outer(b, c) / d if d else _zero_dynamics(a, b, c, delay)
    size = np.abs(system[:-1, :-1] - discrete * np.eye(len(system) - 1)).max(initial=0.0)
    zeros, poles = (_eigenvalues(matrix, discrete, size) for matrix in (held, a))
    return _from_roots(lead, zeros + [0j] * shifted, poles)


def _eigenvalues(matrix: np.ndarray, discrete: bool, size: float) -> list[complex]:
    values = spectrum(matrix - discrete * np.eye(len(matrix)), discrete)[0]
    return np.where(np.abs(values - discrete) < 1e-13 * size, discrete, values).tolist()


def _first_response(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[float, int]:
    """The first of c b, c A b, ... that is more than rounding, and its number."""
    bound = np.abs(b)
    for delay in range(1, len(a) + 1):
        if abs(c @ b) > 1e-12 * (np.abs(c) @ bound):
            return float(c @ b), delay
        b, bound = a @ b, np.abs(a) @ bound
    return 0.0, 0


def _zero_dynamics(a: np.ndarray, b: np.ndarray, c: np.ndarray, delay: int) -> np.ndarray:
    """How the states move while the input holds the target at zero. Its eigenvalues are the
    zeros, with none of the huge false ones that a generalised eigenproblem gives."""
    seen = [c / np.linalg.norm(c)]
    while len(seen) < delay:
        fresh, earlier = seen[-1] @ a, np.array(seen)
        for _ in range(2):
            fresh = fresh - (earlier @ fresh) @ earlier
        seen.append(fresh / np.linalg.norm(fresh))
    unseen = scipy.linalg.null_space(np.array(seen))
    return unseen.T @ (a - np.outer(b, seen[-1] @ a) / (seen[-1] @ b)) @ unseen


def _from_roots(lead: float, zeros: Any, poles: Any) -> Ratio:
    with np.errstate(all="ignore"):
        top, under = (np.atleast_1d(np.poly(roots)).real for roots in (zeros, poles))
    return Ratio((lead * top).tolist(), under.tolist(), list(zeros), list(poles))


def _cancelled(zeros: Any, poles: Any, discrete: bool) -> tuple[list[complex], list[complex]]:
    """Without the pairs that differ only because the model's own numbers were rounded."""
    left, kept = list(poles), []
    floor = 1e-14 * max([abs(pole) for pole in poles] + [discrete])
    for zero in zeros:
        twin = left[np.abs(np.array(left) - zero).argmin()] if left else math.inf
        if abs(twin - zero) <= _CANCELS * abs(zero - discrete) + floor:
            left.remove(twin)
        else:
            kept.append(zero)
    return kept, left


def _ordered(roots: Any, discrete: bool) -> np.ndarray:
    values = np.array(roots, dtype=complex)
    tiny = 1e-15 * np.abs(values)
    real, imaginary = (np.where(np.abs(x) > tiny, x, 0.0) for x in (values.real, values.imag))
    values = real + 1j * imaginary
    return values[np.lexsort((-imaginary, -(np.abs(values) if discrete else real)))]
