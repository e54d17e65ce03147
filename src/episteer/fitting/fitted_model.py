"""The fitted model as text that stands on its own, from the start or from the last report."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episteer.fitting.continuation.ending import continued
from episteer.fitting.continuation.rewriting import counted_flows, reads_inputs, staged_states
from episteer.fitting.continuation.unbroken import Unbroken, cannot_carry
from episteer.fitting.intervals.estimates import Estimate
from episteer.fitting.likelihood.change_points import event_line, reparsed
from episteer.fitting.setup import Setup
from episteer.formats.saving import standalone_text
from episteer.language.reader import parse, resized
from episteer.language.spelling import spell_number
from episteer.language.traps import fit_header
from episteer.language.writer import with_values
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind, Reduction, stages_name, total_name

_DIGITS = 10
Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Draws(Mapping[str, np.ndarray]):
    """Columns by name. Whatever reads them as a table passes on the `warnings`."""

    columns: Columns
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def comments(self) -> list[str]:
        return [f"Warning: {warning}" for warning in self.warnings]


@dataclass(frozen=True, eq=False)
class Ending:
    """The model whose time 0 is the last report, scenarios for it, and warnings about these."""

    model: Model
    draws: Draws
    warnings: tuple[str, ...]


def fitted_model(
    setup: Setup,
    values: Mapping[str, float],
    estimates: Mapping[str, Estimate],
    warnings: Sequence[str],
) -> Model:
    """The model with `values`; its steps and known schedules are events."""
    model, known, events = setup.stepped, {**setup.likelihood.values, **_rounded(values)}, []
    for name, schedule in (setup.likelihood.inputs or {}).items():
        for time, level in zip(schedule.times.tolist(), schedule.levels.tolist(), strict=True):
            if time <= model.start:
                known[name] = level
            else:
                events.append(event_line(model, time, name, spell_number(level)))
    standalone = model.memo("standalone", lambda: reparsed(model, standalone_text(model)))
    text = "\n".join([with_values(standalone, known).rstrip(), *events])
    return _headed(model, text, _provenance(setup, estimates, 0.0), warnings)


def at_end(
    setup: Setup,
    values: Mapping[str, float],
    estimates: Mapping[str, Estimate],
    warnings: Sequence[str],
    draws: Columns | None = None,
    reached: Columns | None = None,
) -> Ending:
    """For a fit with chance, `reached` has `names_at_end` in a particle for each of the `draws`.

    Without `draws`, the particles are all for the fitted `values`.
    """
    known, rows = setup.likelihood.values, draws or reached or {}
    count = max(map(len, rows.values()), default=0)
    cases = {
        name: np.append(value, draws[name] if draws else np.full(count, value))
        for name, value in _rounded(values).items()
    }
    if reached is not None:
        names = names_at_end(setup)
        central = _central(setup.model, reached)
        reached = {name: np.insert(reached[name], 0, reached[name][central], 0) for name in names}
    schedules = setup.likelihood.inputs or {}
    unbroken = Unbroken(resized(setup.stepped, known), known, cases, schedules, setup.end, reached)
    rest = continued(resized(setup.model, known), unbroken)
    notes = list(_provenance(setup, estimates, setup.end))
    if reached is not None:
        notes.append("It starts from the particle that is nearest to the mean of all.")
    if rest.gap is not None and setup.model.delays:
        notes.append(
            f"Runs with this past differ from unbroken ones by {rest.gap:.0e} of their size."
        )
    if setup.model.sizes and not rest.model.sizes:
        notes.append(f"Groups and stages no longer follow {', '.join(setup.model.sizes)}.")
    model = _headed(setup.model, rest.model.text, notes, (*warnings, *rest.warnings))
    columns = {name: column[1:] for name, column in rest.cases.items()}
    return Ending(model, Draws(columns, tuple(warnings)), rest.warnings)


def names_at_end(setup: Setup) -> list[str]:
    """What a fit with chance must watch in its particles, if they can be written at all."""
    model = setup.stepped
    lost = {
        "the past that a delay or a window reads": model.delays,
        "the events that are waiting": any(event.wait for event in model.events),
        "whether a condition on an input held": any(reads_inputs(model, e) for e in model.events),
        "what was spent of a budget": any(x.reduction is Reduction.INTEGRAL for x in model.limits),
    }
    if what := next((what for what, needed in lost.items() if needed), None):
        raise cannot_carry(f"a fit with chance does not keep {what}")
    names = [state.name for state in model.of_kind(Kind.STATE)]
    names += [*map(stages_name, staged_states(model)), *map(total_name, counted_flows(model))]
    names += sorted(set_by_events(model) | {drift.target.name for drift in model.drifts})
    return list(dict.fromkeys(names))


def _central(model: Model, reached: Columns) -> int:
    """One real particle, since a mean of them may be no state that the model can be in."""
    names = [*(v.name for v in model.of_kind(Kind.STATE)), *(d.target.name for d in model.drifts)]
    table = np.column_stack([reached[name].reshape(len(reached[name]), -1) for name in names])
    spread = table.std(axis=0)
    return int(
        np.square((table - table.mean(axis=0)) / np.where(spread, spread, 1)).sum(1).argmin()
    )


def _rounded(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(f"{value:.{_DIGITS}g}") for name, value in values.items()}


def _headed(model: Model, text: str, notes: Iterable[str], warnings: Iterable[str]) -> Model:
    """The model that `text` describes, under a header that replaces that of any earlier fit."""
    lines = (*notes, *(f"Warning: {warning}" for warning in warnings))
    header = "".join(f"# {' '.join(line.split())}\n" for line in lines)
    body = text.removeprefix(fit_header(text)).strip("\n")
    return parse(f"{header}\n{body}\n", name=f"{model.name}.epi")


def _provenance(setup: Setup, estimates: Mapping[str, Estimate], origin: float) -> Iterator[str]:
    yield f"Fitted to {os.path.basename(setup.data.name)}. Time 0 is {setup.clock.show(origin)}."
    for reports in setup.likelihood.series:
        yield f"{reports.match.text} = {reports.column}, with {reports.noise.name} noise"
    for name, estimate in estimates.items():
        yield f"{name} = {estimate}"
