"""What a plan is asked to do: the controls, the limits, the objective and the horizon."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.language.costs import LINEAR, Addend, negated
from episteer.language.fragments import parse_cost, parse_limits
from episteer.model.expressions import Call, Expr, Number, add_all, call, names_in, walk
from episteer.model.functions import COMPARISONS
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind, Limit, Measure, Reduction
from episteer.planning.problem.controls import Control, as_names, choose_controls
from episteer.simulation.aftermath import aftermath_end
from episteer.simulation.experiment import Experiment, prepare
from episteer.simulation.schedules import Schedule, read_schedules

# For each varied name, its value in each case. With no names there is one case: the model's own.
Cases = Mapping[str, np.ndarray]
Origin = tuple[float, Mapping[str, np.ndarray]]
_JUMPS = (*COMPARISONS, "floor", "ceil", "factorial")


@dataclass(frozen=True, eq=False)
class Problem:
    """`values` and `inputs` are what no plan changes. `effort` breaks ties in the cost.

    The cost is `objective`, whose label names all of it, plus any `addends`. It is always made
    small: what the user asked about is `sign` times the cost.

    `origin` is a time and the values then, for a plan that begins in mid-run. The aftermath
    lasts `patience` times as long as usual.
    """

    model: Model
    controls: tuple[Control, ...]
    limits: tuple[Limit, ...]
    objective: Measure
    effort: Measure
    end: float
    aftermath: bool = True
    values: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Schedule] = field(default_factory=dict)
    threads: int | None = None
    origin: Origin | None = None
    patience: int = 1
    addends: tuple[Addend, ...] = ()
    sign: float = 1.0

    @property
    def terms(self) -> tuple[Measure, ...]:
        """The measures that the cost is made of."""
        return (self.objective, *(measure for _, measure in self.addends))

    @property
    def can_rebound(self) -> bool:
        """Whether anything that is asked for goes on after the horizon."""
        peaks = any(term.reduction is Reduction.PEAK for term in self.terms)
        return peaks or not all(limit.at_horizon for limit in self.limits)

    @property
    def aims_at_outcome(self) -> bool:
        """Whether the cost depends on the run, and not only on the inputs."""
        return any(self.reads(term.value, Kind.STATE, Kind.TOTAL) for term in self.terms)

    def experiment(
        self,
        values: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        rtol: float | None = None,
    ) -> Experiment:
        experiment = prepare(
            self.model,
            until=self.end,
            values={**self.values, **(values or {})} or None,
            inputs={**self.inputs, **(inputs or {})},
            rtol=rtol,
            threads=self.threads,
        )
        if self.origin is None:
            return experiment
        time, arrays = self.origin
        return replace(experiment, start=time, arrays={**experiment.arrays, **arrays})

    def given(
        self, values: Mapping[str, Any] | None = None, inputs: Mapping[str, Any] | None = None
    ) -> Problem:
        """The problem with further values and schedules fixed."""
        schedules = {**self.inputs, **read_schedules(self.model, inputs)}
        return replace(self, values={**self.values, **(values or {})}, inputs=schedules)

    @property
    def start(self) -> float:
        """The model's first time."""
        return self.model.start

    @property
    def last_time(self) -> float:
        """Up to when the limits must hold."""
        usual = aftermath_end(self.model, self.start, self.end) - self.end
        return self.end + self.patience * usual if self.aftermath else self.end

    def reads(self, expr: Expr, *kinds: Kind) -> bool:
        """Whether `expr` uses a variable of one of `kinds`, other than through the states."""
        used = self.model.needs(names_in(expr), (*COMPUTED, Kind.PARAM))
        return any(self.model.by_name[name].kind in kinds for name in used)

    def on_states(self, limit: Limit) -> bool:
        return self.reads(limit.value, Kind.STATE, Kind.TOTAL)

    def jumps(self) -> list[Expr]:
        """The parts of the dynamics, the limits and the objective that change by leaps."""
        model = self.model
        roots = [term.value for term in self.terms] + [limit.value for limit in self.limits]
        roots += [equation.value for equation in model.equations]
        names = {flow.name for flow in model.flows}.union(*map(names_in, roots))
        used = [model.by_name[name] for name in model.needs(names, (*COMPUTED, Kind.PARAM))]
        roots += [piece.value for v in used if v.kind is not Kind.STATE for piece in v.definition]
        nodes = (node for root in roots for node in walk(root))
        return [node for node in nodes if isinstance(node, Call) and node.function in _JUMPS]


def case_count(cases: Cases) -> int:
    return len(next(iter(cases.values()))) if cases else 1


def pick_cases(cases: Cases, picks: Any) -> dict[str, np.ndarray]:
    return {name: column[picks] for name, column in cases.items()}


def read_limits(model: Model, keep: str | Sequence[str] | None) -> tuple[Limit, ...]:
    """The limits in `keep`, or the model's own if that is None. "none" stands for no limit."""
    if keep is None:
        return model.limits
    texts = [text for text in as_names(keep, "keep") if text.strip().lower() != "none"]
    return tuple(limit for text in texts for limit in parse_limits(model, text))


def read_objective(model: Model, text: str, sign: float) -> tuple[Measure, tuple[Addend, ...]]:
    """The cost that is `sign` times `text`, as the objective and the addends of a `Problem`."""
    terms = []
    for weight, term in (x if sign > 0 else negated(x) for x in parse_cost(model, text)):
        if term.reduction is Reduction.LOW and weight < 0:
            weight, term = 1.0, Measure(Reduction.PEAK, call("neg", term.value))
        if term.reduction not in (*LINEAR, Reduction.PEAK):
            raise UsageError(
                f"cannot {'minimize' if sign > 0 else 'maximize'} {text.strip()}",
                hint="use a weighted sum of integral(x), peak(x) and final(x), or maximize low(x)",
            )
        terms.append((weight, term))
    # A peak that is lowered leads, since the search can then watch it at many moments.
    terms.sort(key=lambda addend: addend[0] < 0)
    leading = terms.pop(0)[1] if terms[0][0] > 0 else Measure(Reduction.FINAL, Number(0.0))
    return replace(leading, label=" ".join(text.split())), tuple(terms)


def effort_of(
    model: Model, controls: Sequence[Control], from_default: Collection[str] = ()
) -> Measure:
    """The integral of the controls' sum. One in `from_default` counts by its distance from it."""
    terms: list[Expr] = []
    labels = []
    for control in controls:
        term, label = model.ref(control.name), control.name
        if control.name not in from_default or control.default == control.low == 0:
            terms.append(term)
        elif control.default >= control.high:
            terms.append(call("sub", control.default, term))
            label = f"{control.default:g} - {label}"
        else:
            shifted = call("sub", term, control.default)
            label = f"{label} - {control.default:g}" if control.default else label
            two_sided = control.default > control.low
            terms.append(call("abs", shifted) if two_sided else shifted)
            label = f"abs({label})" if two_sided else label
        labels.append(label)
    for variable in model.of_kind(Kind.INPUT):
        if variable.axes and set(variable.elements) <= set(labels):
            labels = [x for x in labels if x not in variable.elements] + [f"sum({variable.name})"]
    return Measure(Reduction.INTEGRAL, add_all(terms), f"integral({' + '.join(labels)})")


def default_cost(model: Model, values: Mapping[str, Any] | None = None) -> Measure:
    """What `control` minimizes unless it is told otherwise."""
    return effort_of(model, choose_controls(model, values or {}, ()))
