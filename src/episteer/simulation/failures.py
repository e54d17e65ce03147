"""Explains why a run failed: at what time, and on which line of the model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from episteer import text
from episteer.errors import NumericalError, Span
from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.lowering import delayed_variables
from episteer.model import limits
from episteer.model.arrays import ArrayEvaluator, flatten
from episteer.model.checks import positions
from episteer.model.expressions import Call, Expr, Loop, Ref, Sum, children, names_in
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Assignment, Kind
from episteer.simulation.experiment import Experiment
from episteer.simulation.refusals import advice_on_delays, explain_refusal
from episteer.simulation.solving import Solution

_HUGE = 1e150
_WHY_NOT_FINITE = {
    "div": "a division by zero",
    "sqrt": "the root of a negative number",
    "log": "the logarithm of zero or of a negative number",
    "log10": "the logarithm of zero or of a negative number",
    "pow": "a power that overflows or has no real value",
    "exp": "an overflow",
}


def when(model: Model, time: float) -> str:
    return text.date(model.time_unit, time) or f"{model.time_unit or 'time'} {time:.6g}"


def explain_failure(experiment: Experiment, solution: Solution, run: int) -> NumericalError:
    model, row = experiment.model, solution.results[run]
    moment, status = when(model, row[Results.TIME]), row[Results.STATUS]
    if (refused := explain_refusal(model, status, moment)) is not None:
        return refused
    first_event = model.events[0].span if model.events else None
    if status == Status.SLOW:
        return NumericalError(
            f"the run had only reached {moment} after {row[Results.STEPS]:,.0f} steps, and "
            f"would not finish within the limit ({limits.MAX_STEPS:,} steps)",
            hint="shorten the horizon, or loosen rtol and atol",
        )
    if status == Status.TOO_STIFF:
        return NumericalError(
            f"the run is stiff at {moment}, and too many of its {len(model.states):,} states act "
            "on each other for the stiff method",
            hint="use fewer groups, or write the fastest states as lets, at their equilibrium",
        )
    if status == Status.ENDLESS_EVENTS:
        message = f"events set each other off without end at {moment}"
        return NumericalError(message, first_event, "one must leave the other's condition false")
    conditional = [event.span for event in model.events if not event.timed]
    if status == Status.PILING_UP:
        return NumericalError(
            f"an event fires ever faster, and infinitely often by {moment}",
            conditional[0] if len(conditional) == 1 else None,
            "end the run before that, or let the event stop the motion once it is small",
        )
    if status == Status.CHATTERING:
        return NumericalError(
            f"a condition flips back and forth without end at {moment}",
            conditional[0] if conditional else None,
            "use one threshold to switch on, and a different one to switch off",
        )
    snapshot = Snapshot(experiment, solution, run)
    lost = _lost_below_tolerance(snapshot, solution, row)
    if lost is not None:
        return NumericalError(
            f"the run fails at {moment}, because '{lost}' fell below the absolute tolerance "
            "and then grew on the wrong side of zero",
            hint="" if experiment.atol is None else "leave atol out, or make it smaller",
        )
    return _explain_breakdown(snapshot, moment, row[Results.STEP_SIZE])


class Snapshot:
    """One run at the moment at which it ended."""

    def __init__(self, experiment: Experiment, solution: Solution, run: int) -> None:
        self.experiment, self.model = experiment.only(run), experiment.model
        self.time = solution.results[run, Results.TIME]
        last = solution.unpack(solution.last_slots()[:, run, None, None])
        self.carried = {n: x for n, x in last.items() if n not in delayed_variables(self.model)}
        names = {flow.name for flow in self.model.flows}
        self.used = self.model.needs(
            names.union(*(names_in(e.value) for e in self.model.equations))
        )

    def evaluator(self, ahead: float = 0.0) -> ArrayEvaluator:
        """`ahead` looks that far on along the present slope."""
        carried = dict(self.carried)
        if ahead:
            for name, slope in self.slopes().items():
                carried[name] = carried[name] + ahead * slope[..., None]
        names = self.used | carried.keys() & self.model.by_name.keys()
        times = np.array([self.time + ahead])
        known = self.experiment.evaluator(names, times, carried).known
        # The history is gone, so a delay is taken as it would be at the start.
        return ArrayEvaluator(self.model, known, times, at_start=True)

    def terms(self) -> Iterator[tuple[Assignment, np.ndarray, np.ndarray]]:
        """Each equation and each side of each flow, its positions in the state, and its values."""
        evaluator, model = self.evaluator(), self.model
        pieces = [(equation, 1.0) for equation in model.equations]
        for flow in model.flows:
            span = model.by_name[flow.name].span
            for term in flow.changes:
                pieces.append((Assignment(term.state, flow.rate, flow.loops, span), term.count))
        for piece, count in pieces:
            at = positions(piece.target, piece.loops, model.by_name[piece.target.name].shape)
            yield piece, at, count * evaluator.expression(piece.value, piece.loops).ravel()

    def slopes(self) -> dict[str, np.ndarray]:
        states = self.model.of_kind(Kind.STATE)
        slopes = {state.name: np.zeros((*state.shape, 1)) for state in states}
        for piece, at, values in self.terms():
            np.add.at(slopes[piece.target.name].reshape(-1), at, values)
        return slopes


def _lost_below_tolerance(snapshot: Snapshot, solution: Solution, row: np.ndarray) -> str | None:
    slot = int(row[Note.REGREW.column])
    if slot < 0 or not row[solution.columns.carried + slot] < 0:
        return None
    name, position = solution.owner(slot)
    started = snapshot.experiment.arrays[name].ravel()[position]
    return snapshot.model.by_name[name].elements[position] if started >= 0 else None


def _explain_breakdown(snapshot: Snapshot, moment: str, step: float) -> NumericalError:
    model, span = snapshot.model, snapshot.experiment.end - snapshot.experiment.start
    with np.errstate(all="ignore"):
        set_badly = _set_badly(snapshot, moment)
        if set_badly is not None:
            return set_badly
        states = flatten(model, snapshot.carried, Kind.STATE).ravel()
        looks = [0.0] if model.discrete else [0.0, 1e2 * step, 1e-12 * span, 1e-8 * span]
        for ahead in looks if np.abs(states).max(initial=0) < _HUGE else ():
            found = _first_not_finite(snapshot, snapshot.evaluator(ahead))
            if found is not None:
                return NumericalError(f"the run fails at {moment}: {found[0]}", *found[1:])
        return _blow_up(snapshot, moment)


def _set_badly(snapshot: Snapshot, moment: str) -> NumericalError | None:
    model = snapshot.model
    for name, array in snapshot.carried.items():
        if name in model.by_name and not np.isfinite(array).all():
            variable = model.by_name[name]
            element = variable.elements[int(np.isfinite(array).argmin())]
            if not np.isfinite(snapshot.experiment.arrays[name]).all():
                return NumericalError(f"'{element}' is not finite at the start", variable.span)
            setters = [p for e in model.events for p in e.assignments if p.target.name == name]
            return NumericalError(
                f"the run fails at {moment}: '{element}' is set to a value that is not finite",
                setters[0].span if setters else variable.span,
            )
    return None


def _first_not_finite(
    snapshot: Snapshot, evaluator: ArrayEvaluator
) -> tuple[str, Span | None, str] | None:
    """Start from a rate that is not finite, and follow it back to where that began."""
    model = snapshot.model
    rates = [p for flow in model.flows for p in model.by_name[flow.name].definition]
    pieces: list[Assignment] = [*rates, *model.equations]
    found = None
    while True:
        culprits = ((piece, _innermost(evaluator, piece.value, piece.loops)) for piece in pieces)
        piece, culprit = next((pair for pair in culprits if pair[1] is not None), (None, None))
        if piece is None or culprit is None:
            return found
        cause = _WHY_NOT_FINITE.get(culprit.function, "") if isinstance(culprit, Call) else ""
        if isinstance(culprit, Call) and culprit.function in ("sqrt", "pow"):
            base = culprit.args[0]
            if isinstance(base, Ref) and model.by_name[base.name].kind is Kind.STATE:
                cause += f"; if '{base.name}' should stop at zero, add 'clamp {base.name}'"
        found = ("this is not a finite number", culprit.span or piece.span, cause)
        if children(culprit) or not names_in(culprit):
            return found
        variable = model.by_name[names_in(culprit).pop()]
        if variable.kind not in COMPUTED:
            return f"'{variable.name}' is not a finite number", variable.span, ""
        pieces = list(variable.definition)


def _innermost(evaluator: ArrayEvaluator, expr: Expr, loops: tuple[Loop, ...]) -> Expr | None:
    if np.isfinite(evaluator.expression(expr, loops)).all():
        return None
    inner_loops = (*loops, expr.loop) if isinstance(expr, Sum) else loops
    suspects = children(expr)
    if isinstance(expr, Call) and expr.function == "if":
        test = evaluator.expression(expr.args[0], loops) != 0
        suspects = expr.args[1:2] * bool(test.any()) + expr.args[2:] * (not test.all())
    inner = (_innermost(evaluator, child, inner_loops) for child in suspects)
    return next((found for found in inner if found is not None), expr)


def _blow_up(snapshot: Snapshot, moment: str) -> NumericalError:
    """Blame the largest term, preferring one that makes its state grow."""
    worst, error = -1.0, NumericalError(f"the run fails at {moment}: a total is not finite")
    for piece, at, values in snapshot.terms():
        states = snapshot.carried[piece.target.name].ravel()[at]
        sizes = np.nan_to_num(np.abs(values), nan=np.inf) * np.where(values * states > 0, 1, 0.5)
        turn = int(sizes.argmax())
        if sizes[turn] > worst:
            worst = sizes[turn]
            element = snapshot.model.by_name[piece.target.name].elements[at[turn]]
            message = (
                f"the run blows up at {moment}: '{element}' is {states[turn]:.3g} "
                "and changes without bound"
            )
            hint = advice_on_delays(snapshot.model)
            if states[turn] == 0:
                message = f"the run cannot go on at {moment}: '{element}' leaves 0 too sharply"
                hint = "if its rate is finite there, allow it a larger error, as with --atol 1e-8"
            error = NumericalError(message, piece.span or piece.value.span, hint)
    return error
