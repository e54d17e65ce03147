"""A plan with many intervals as one sparse program for IPOPT, by Radau collocation.

Its work grows only in step with the number of intervals, and stiff models cost no more.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from episteer.analysis.dynamics.casadi_form import CasadiForm, column
from episteer.kernels.system import Request
from episteer.model.expressions import names_in
from episteer.model.parts import Kind, Reduction
from episteer.model.series import schedules_of
from episteer.optimize.goal import Goal
from episteer.planning import tuning
from episteer.planning.problem.parameterization import Hold
from episteer.planning.problem.problem import case_count
from episteer.planning.search.ipopt import Ipopt
from episteer.planning.search.shooting import Shooting
from episteer.planning.verify.replay import bounds_of, signs
from episteer.simulation.aftermath import released, worse
from episteer.simulation.experiment import Experiment
from episteer.simulation.solving import solve


class Collocation:
    """The unknowns are the plan's shares, then the scaled states at every node, then a cap."""

    def __init__(self, shooting: Shooting) -> None:
        assert isinstance(shooting.form, Hold)
        self._shooting, self._form = shooting, shooting.form
        self._mesh = _mesh(shooting, shooting.form)
        discrete = shooting.problem.model.discrete
        self._nodes = np.array(
            [1.0] if discrete else casadi.collocation_points(tuning.RADAU_DEGREE, "radau")
        )
        self._times = self._mesh[:-1, None] + np.diff(self._mesh)[:, None] * self._nodes
        self._programs: dict[tuple[int, ...], Any] = {}
        self._scale: Any = None
        self._changes, self._most_change = self._form.change_limits()
        self.gave_up = False

    def look_closer(self, point: np.ndarray, peak_times: np.ndarray, goal: Goal) -> bool:
        """The nodes are fixed; what lies between them is made up for by tightening."""
        return False

    def improve(self, point: np.ndarray, goal: Goal, *, rough: bool = False) -> np.ndarray:
        point = self._form.admitted(point)
        experiment = self._experiment(point)
        first, states = self._states(experiment)
        self.gave_up = True
        if not np.isfinite(states).all():
            return point
        if self._scale is None:
            sizes = np.maximum(np.abs(states).max(axis=(0, 2, 3)), np.abs(first).max(axis=0))
            self._scale = np.where(sizes > 1e-12 * sizes.max(), sizes, sizes.max() or 1.0)
        if goal.lowered not in self._programs:
            self._programs[goal.lowered] = self._program(experiment, first, goal)
        solver, owners, capped = self._programs[goal.lowered]
        scaled = (states / self._scale[:, None, None]).transpose(0, 2, 3, 1).ravel()
        highest = np.where(capped, goal.offsets[owners], goal.allowed[owners])
        highest = np.append(highest, self._most_change)
        cap = goal.value(self._shooting.scores(point[None])[0])
        free = np.full(len(scaled) + 1, np.inf)
        found = solver.solve(
            np.concatenate([point, scaled, [cap]]),
            len(point),
            # One interval's share then moves the objective by about as much as it moves the rows.
            len(self._form.times) / (np.clip(10 * abs(cap), 1e-6, 1.0) if cap else 1.0),
            lbx=np.append(np.zeros_like(point), -free),
            ubx=np.append(np.ones_like(point), free),
            lbg=np.append(np.zeros_like(scaled), np.full(len(highest), -np.inf)),
            ubg=np.append(np.zeros_like(scaled), highest),
        )
        self.gave_up = found is None
        return point if found is None else found

    def _experiment(self, point: np.ndarray) -> Experiment:
        shooting = self._shooting
        schedules = {name: x.only(0) for name, x in self._form.settings(point[None])[1].items()}
        experiment = shooting.problem.experiment(shooting.cases, schedules)
        experiment = replace(experiment, runs=case_count(shooting.cases))
        return replace(released(experiment), end=self._mesh[-1])

    def _totals(self, experiment: Experiment) -> tuple[str, ...]:
        """The running totals that anything reads."""
        problem, model = self._shooting.problem, experiment.model
        roots = [term.value for term in problem.terms] + [x.value for x in problem.limits]
        roots += [equation.value for equation in model.equations]
        used = model.needs({flow.name for flow in model.flows}.union(*map(names_in, roots)))
        return tuple(total.name for total in model.of_kind(Kind.TOTAL) if total.name in used)

    def _states(self, experiment: Experiment) -> tuple[np.ndarray, np.ndarray]:
        """Shapes (cases, states) at the start, and (cases, states, steps, nodes) by the engine."""
        totals, times = self._totals(experiment), np.append(experiment.start, self._times)
        solution = solve(experiment, Request(totals=totals), np.minimum(times, experiment.end))
        recorded = solution.unpack(solution.trajectory)
        names = [*(state.name for state in experiment.model.of_kind(Kind.STATE)), *totals]
        series = [recorded[name].reshape(-1, experiment.runs or 1, len(times)) for name in names]
        states = np.concatenate(series).swapaxes(0, 1)
        return states[:, :, 0], states[:, :, 1:].reshape(*states.shape[:2], *self._times.shape)

    def _model(self, experiment: Experiment, case: int) -> tuple[Any, list[str]]:
        """(states, scheduled levels, time) -> (dynamics, what each score reduces), in one case."""
        problem, model, single = self._shooting.problem, experiment.model, experiment.only(case)
        moved = {model.locate(name)[0].name for name in experiment.schedules}
        totals = self._totals(experiment)
        fixed = model.of_kind(Kind.PARAM, Kind.INPUT, Kind.TOTAL)
        constants = {
            v.name: single.arrays[v.name] for v in fixed if v.name not in (*moved, *totals)
        }
        form = CasadiForm(model, constants)
        flows = [name[len("total(") : -1] for name in totals]
        gains = column(form.variable(flow) for flow in flows)
        dynamics = casadi.vertcat(form.dynamics, gains + form.totals if model.discrete else gains)
        bounds = bounds_of(single, problem.limits)[0] * signs(problem.limits)
        # An integral's bound is spread over the time, so that the integral of this is its excess.
        bounds /= [
            self._form.span if x.reduction is Reduction.INTEGRAL else 1 for x in problem.limits
        ]
        excess = [
            form.expression(worse(x)) - b for x, b in zip(problem.limits, bounds, strict=True)
        ]
        aims = [form.expression(aim.value) for aim in (problem.objective, problem.effort)]
        aims += [sign * form.expression(term.value) for sign, term in problem.addends]
        scales = self._shooting.scales
        scales = np.append(scales, [scales[self._shooting.objective]] * len(problem.addends))
        scores = column([*excess, *aims]) / scales
        arguments = [
            column([form.states, form.totals]),
            column([form.inputs, form.params]),
            form.time,
        ]
        held = [v for kind in (Kind.INPUT, Kind.PARAM) for v in model.of_kind(kind)]
        names = [element for v in held if v.name in moved for element in v.elements]
        return casadi.Function("model", arguments, [dynamics, scores]), names

    def _step(self, model: Any) -> Any:
        """(state, states at the nodes, levels, time, length) -> (defects, scores, integrals)."""
        size, scale = len(self._scale), casadi.DM(self._scale)
        first, inner = casadi.SX.sym("x", size), casadi.SX.sym("z", size, len(self._nodes))
        levels, time, length = casadi.SX.sym("u", model.size1_in(1)), *map(casadi.SX.sym, "th")
        opening, at_opening = model(first * scale, levels, time)
        if self._shooting.problem.model.discrete:
            results = [opening / scale - inner, at_opening, length * at_opening]
        else:
            slopes, _, weights = casadi.collocation_coeff(list(self._nodes))
            times = time + length * casadi.DM(self._nodes).T
            rates, scores = model.map(tuning.RADAU_DEGREE)(
                inner * casadi.repmat(scale, 1, tuning.RADAU_DEGREE), levels, times
            )
            defects = casadi.horzcat(first, inner) @ slopes
            defects -= length * rates / casadi.repmat(scale, 1, tuning.RADAU_DEGREE)
            results = [defects, casadi.horzcat(at_opening, scores), length * scores @ weights]
        return casadi.Function("step", [first, inner, levels, time, length], results)

    def _levels(self, experiment: Experiment, case: int, names: list[str], shares: Any) -> Any:
        """Each scheduled element's level in each step, with the plan's unknowns in place."""
        form, single = self._form, experiment.only(case)
        moments = self._mesh[:-1] + np.diff(self._mesh) * (0.5 if form.dt is None else 1e-6)
        planned = moments < form.end
        intervals = np.searchsorted(form.times, moments[planned], side="right") - 1
        controls = {control.name: (at, control) for at, control in enumerate(form.controls)}
        rows = []
        for name in names:
            variable, position = single.model.locate(name)
            row = np.full(len(moments), single.arrays[variable.name][position or ...].item())
            row = single.schedules[name].at(moments, row)[0] if name in single.schedules else row
            if name in controls:
                at, control = controls[name]
                chosen = shares[(at * len(form.times) + intervals).tolist()]
                row = casadi.vertcat(control.level(chosen), casadi.DM(row[~planned]))
            rows.append(casadi.MX(row).T)
        return casadi.vertcat(*rows)

    def _case(
        self, experiment: Experiment, case: int, first: np.ndarray, shares: Any
    ) -> tuple[Any, Any, list[Any]]:
        """One case's unknown states, their defects, and a column of rows for each score."""
        shooting, (steps, nodes) = self._shooting, self._times.shape
        model, names = self._model(experiment, case)
        inner = casadi.MX.sym("z", len(self._scale), steps * nodes)
        ends = casadi.horzcat(casadi.DM(first / self._scale), inner[:, nodes - 1 :: nodes])
        levels = self._levels(experiment, case, names, shares)
        defects, scores, integrals = self._step(model).map(steps)(
            ends[:, :-1], inner, levels, self._mesh[None, :-1], np.diff(self._mesh)[None]
        )
        last = int(np.searchsorted(self._mesh, self._form.end - 1e-9))
        scale = casadi.DM(self._scale)
        final = model(ends[:, last] * scale, levels[:, last - 1], self._form.end)[1]
        rows = []
        for at, each in enumerate([*shooting.measures, *shooting.problem.terms[1:]]):
            if each.reduction is Reduction.INTEGRAL:
                rows.append(casadi.sum2(integrals[at, :last]))
            elif each.reduction is Reduction.FINAL:
                rows.append(final[at])
            elif shooting.problem.reads(each.value, Kind.INPUT):
                rows.append(casadi.vertcat(scores[at, :].T, final[at]))
            else:
                # A step opens where the last one closed, and no plan moves the very start.
                width = scores.size2() // steps
                kept = [k for k in range(1, scores.size2()) if width == 1 or k % width]
                rows.append(casadi.vertcat(scores[at, kept].T, final[at] if width == 1 else []))
        while len(rows) > len(shooting.measures):
            rows[shooting.objective] = rows[shooting.objective] + rows.pop()
        return casadi.vec(inner), casadi.vec(defects), rows

    def _program(self, experiment: Experiment, first: np.ndarray, goal: Goal) -> Any:
        shares, cap = casadi.MX.sym("shares", self._form.size), casadi.MX.sym("cap")
        cases = [self._case(experiment, at, start, shares) for at, start in enumerate(first)]
        scores = [casadi.vertcat(*rows) for rows in zip(*(case[2] for case in cases), strict=True)]
        alone = len(goal.lowered) == 1 and scores[goal.lowered[0]].numel() == 1
        limited = [(at, False) for at in np.flatnonzero(np.isfinite(goal.allowed)).tolist()]
        limited += [] if alone else [(at, True) for at in goal.lowered]
        rows = [scores[at] - cap if capped else scores[at] for at, capped in limited]
        owners, capped = np.repeat(np.reshape(limited, (-1, 2)), [r.numel() for r in rows], 0).T
        rows += [casadi.DM(self._changes) @ shares] if len(self._most_change) else []
        weight = casadi.MX.sym("weight")
        program = {
            "p": weight,
            "x": casadi.vertcat(shares, *(case[0] for case in cases), cap),
            "f": weight * (scores[goal.lowered[0]] + cap**2 if alone else cap),
            "g": casadi.vertcat(*(case[1] for case in cases), *rows),
        }
        return Ipopt(program), owners.astype(int), capped.astype(bool)


def _mesh(shooting: Shooting, form: Hold) -> np.ndarray:
    """The times between which the states are polynomials. Every switch is among them."""
    if form.dt is not None:
        return form.start + np.arange(round((shooting.reach - form.start) / form.dt) + 1) * form.dt
    each = -(-tuning.LEAST_MESH_STEPS // len(form.times))
    shares = np.arange(len(form.times) * each + 1) / each
    parts = [np.interp(shares, np.arange(len(form.edges)), form.edges)]
    count = int(tuning.MESH_STEPS_AFTER * np.sqrt((shooting.reach - form.end) / form.span))
    parts.append(form.end + (shooting.reach - form.end) * np.linspace(0, 1, count + 1) ** 1.5)
    switches = [schedule.times for schedule in shooting.problem.inputs.values()]
    switches += [times for _, times, _ in schedules_of(shooting.problem.model)]
    parts += [np.clip(times, form.start, shooting.reach) for times in switches]
    mesh = np.unique(np.concatenate(parts))
    return mesh[np.append(True, np.diff(mesh) > 1e-9 * form.span)]
