"""All that a filter asks of its kernel, and where each answer is among a leg's readings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.system import Probe, total_size
from episteer.model.checks import refuse_rows
from episteer.model.expressions import Expr
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind, Measure, Reduction
from episteer.model.stays import with_stages
from episteer.model.values import fixed_size
from episteer.simulation.filtering.particles import Place
from episteer.simulation.measure import request_for
from episteer.simulation.run import probe_for
from episteer.simulation.stochastic.observing import Formula

_MEASURES = (Reduction.PEAK, Reduction.LOW, Reduction.INTEGRAL, Reduction.FINAL)


class Readings:
    """After the status come what is `watched`, the `running` counts, the rest, and the measures.

    For a guide, `traits` has the values of `varying` and then the drifts' `sds`, and `moving` has
    the state of the run.
    """

    def __init__(
        self,
        model: Model,
        formulas: Sequence[Formula],
        watch: Iterable[str] | Mapping[str, Expr],
        steered: tuple[str, ...],
        measures: Sequence[Measure],
        varying: Sequence[str] | None,
    ) -> None:
        self._finals: list[Probe] = []
        for name in steered:
            _require_steerable(model, name)
        probes = {name: probe_for(model, name) for name in steered}
        if isinstance(watch, Mapping):
            probes |= {label: Probe(expr) for label, expr in watch.items()}
        else:
            probes |= {name: _probe(model, name) for name in watch}
        for expr in (*(x.value for x in probes.values()), *(x.value for x in measures)):
            refuse_rows(model, expr)
        if any(each.reduction not in _MEASURES for each in measures):
            raise UsageError(f"a filter can measure only {', '.join(_MEASURES)}")
        self.watched = self._added(probes)
        self.watched_rows = self._rows
        self._risen = [self._added(formula.risen) for formula in formulas]
        self.running = slice(self.watched_rows, self._rows)
        self._present = [self._added(formula.present) for formula in formulas]
        if varying is not None:
            self.moving = self._block(_probe(model, name) for name in moving_names(model))
            named = self._block(_probe(model, name) for name in varying)
            self.sds = self._block(Probe(drift.sd, drift.loops) for drift in model.drifts)
            self.traits = slice(named.start, self.sds.stop)

        request, numbers = request_for(measures)
        integrals = self._rows + len(request.finals)
        firsts = {Reduction.FINAL: self._rows, Reduction.INTEGRAL: integrals}
        self._measures = [
            (
                each.reduction,
                firsts.get(each.reduction, integrals + len(request.integrals)) + number,
            )
            for each, number in zip(measures, numbers, strict=True)
        ]
        self.request = request._replace(finals=(*self._finals, *request.finals))

    @property
    def _rows(self) -> int:
        return 1 + total_size(self._finals)

    def _block(self, probes: Iterable[Probe]) -> slice:
        first = self._rows
        self._finals += probes
        return slice(first, self._rows)

    def _added(self, probes: Mapping[str, Probe]) -> dict[str, Place]:
        places = {}
        for name, probe in probes.items():
            shape = tuple(loop.size for loop in probe.loops)
            places[name] = Place(slice(self._rows, self._rows + probe.size), shape)
            self._finals.append(probe)
        return places

    def known(
        self, number: int, readings: np.ndarray, mark: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """For the formula of that `number`. `mark` has the running counts when its report began."""
        known = {
            name: readings[rows].reshape(*shape, -1)
            for name, (rows, shape) in self._present[number].items()
        }
        for name, (rows, shape) in self._risen[number].items():
            assert mark is not None
            before = mark[rows.start - self.running.start : rows.stop - self.running.start]
            known[name] = (readings[rows] - before).reshape(*shape, -1)
        return known

    def measured(self, legs: Sequence[np.ndarray]) -> np.ndarray:
        """From the first of these readings to the last: (filters, count, measures)."""
        found = np.empty((*legs[0].shape[1:], len(self._measures)))
        for at, (reduction, row) in enumerate(self._measures):
            if reduction is Reduction.FINAL:
                found[..., at] = legs[-1][row]
            elif reduction is Reduction.INTEGRAL:
                found[..., at] = legs[-1][row] - legs[0][row]
            else:
                # A leg's peak is its own, so the first readings tell of the past.
                peak = np.max([leg[row] for leg in legs[1:]], axis=0)
                found[..., at] = peak if reduction is Reduction.PEAK else 0.0 - peak
        return found


def moving_names(model: Model) -> list[str]:
    """The states, with their stages, and the params that drifts and events move."""
    staged = with_stages(model)
    moved = set_by_events(staged) | {drift.target.name for drift in staged.drifts}
    return [x.name for x in staged.variables if x.kind is Kind.STATE or x.name in moved]


def _probe(model: Model, name: str) -> Probe:
    staged = with_stages(model)
    hidden = name not in model.by_name and name in staged.by_name
    return probe_for(staged if hidden else model, name)


def _require_steerable(model: Model, name: str) -> None:
    variable, position = model.locate(name)
    if name in model.sizes:
        raise fixed_size(name)
    if position is not None or variable.kind not in (Kind.PARAM, Kind.INPUT):
        raise UsageError(f"'{name}' cannot be steered", hint="name a whole param or input")
