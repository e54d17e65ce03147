"""The continued model as text and cases, checked against the runs that it goes on from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from episteer.errors import EpisteerError
from episteer.fitting.continuation.rewriting import Continuation
from episteer.fitting.continuation.unbroken import RTOL, Unbroken
from episteer.formats.saving import standalone_text
from episteer.language.reader import parse
from episteer.language.spelling import spell_number
from episteer.language.writer import with_values, write_model
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind
from episteer.model.values import starting_values
from episteer.simulation.experiment import horizon
from episteer.simulation.simulate import simulate

_CHECKED_RUNS, _CHECKED_TIMES, _AGREED = 8, 40, 1e-5
_MOST_INPUTS_NAMED = 5
Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Continued:
    """`model` goes on from the first run, and with a row of `cases` from any.

    `levels` has the inputs that did not stand at their defaults. `gap` is the largest difference
    from the unbroken runs, as a share of each name's size, if that could be measured.
    """

    model: Model
    cases: Columns
    levels: Columns
    gap: float | None
    warnings: tuple[str, ...]


def continued(model: Model, unbroken: Unbroken) -> Continued:
    """`model` from the end of `unbroken` on, whose own model may have further past events."""
    rewriting = Continuation(model, unbroken)
    carried, new = rewriting.carried.values, {param.name for param in rewriting.carried.params}

    def stays(name: str) -> bool:
        variable = unbroken.model.locate(name)[0]
        own = variable.name in model.by_name and variable.name not in carried
        return own and variable.kind is Kind.PARAM

    cases = {name: column for name, column in unbroken.cases.items() if stays(name)}
    given = {name: value for name, value in unbroken.known.items() if stays(name)}
    given |= {name: column[0] for name, column in cases.items()}
    text, file = write_model(rewriting.parts), f"{model.name}.epi"
    going_on = parse(with_values(parse(text, name=file), given), name=file)
    if not new:
        # If only numbers have changed, the user's own text and comments can stay.
        own = parse(standalone_text(model), name=file)
        own = parse(with_values(own, given | {n: x[0] for n, x in carried.items()}), name=file)
        going_on = own if write_model(own) == write_model(going_on) else going_on
    for name, values in carried.items():
        variable = going_on.by_name[name]
        for element, column in zip(variable.elements, _flat(values).T, strict=True):
            if variable.kind is Kind.STATE or element in unbroken.cases or np.ptp(column):
                cases[element] = column
    levels = _levels(model, going_on, unbroken)
    gap, name = _gap(going_on, cases | levels, unbroken) if unbroken.reached is None else (None, "")
    warnings = list(_about_inputs(going_on, levels))
    if gap is not None and gap > _AGREED:
        warnings.append(
            f"going on from the last report, '{name}' differs from the unbroken run by up to "
            f"{gap:.1g} of its size: the model amplifies small errors, or has a past that was lost"
        )
    return Continued(going_on, cases, levels, gap, tuple(warnings))


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def _levels(model: Model, going_on: Model, unbroken: Unbroken) -> Columns:
    """Of the inputs that only the user moves."""
    found: Columns = {}
    ruled = set_by_events(model)
    given = unbroken.moved | {
        unbroken.model.locate(n)[0].name for n in (*unbroken.known, *unbroken.cases)
    }
    for variable in model.of_kind(Kind.INPUT):
        if variable.name in given - ruled:
            levels = _flat(unbroken.at_end(variable.name)).T
            defaults = starting_values(going_on).arrays[variable.name].ravel()
            each = zip(variable.elements, levels, defaults, strict=True)
            found |= {name: level for name, level, default in each if (level != default).any()}
    return found


def _about_inputs(model: Model, levels: Mapping[str, np.ndarray]) -> Iterator[str]:
    for name, column in list(levels.items())[:_MOST_INPUTS_NAMED]:
        variable, position = model.locate(name)
        default = starting_values(model).arrays[variable.name][position or ...].item()
        level = spell_number(float(f"{column[0]:.10g}"))
        yield (
            f"the input '{name}' stood at {level} at the last report, but keeps its default, "
            f'{default:g}; to hold it there, add --set "{name}={level}"'
        )
    if rest := [f"{name}={x[0]:.10g}" for name, x in list(levels.items())[_MOST_INPUTS_NAMED:]]:
        yield f"these inputs keep their defaults too, and stood at: {', '.join(rest)}"


def _gap(model: Model, cases: Columns, unbroken: Unbroken) -> tuple[float | None, str]:
    """The largest difference up to the horizon in the first few runs, and the name that has it."""
    rows, length = slice(_CHECKED_RUNS), horizon(model, None)
    # Times that are not round, since a jump may be on either side of a row that it falls on.
    times = length * (np.arange(1, _CHECKED_TIMES + 1) / (_CHECKED_TIMES + np.pi / 100)) ** 2
    times = times if model.dt is None else np.unique(np.round(times / model.dt)) * model.dt
    values = {name: column[rows] for name, column in cases.items()}
    rtol = None if model.discrete else RTOL
    try:
        whole = simulate(unbroken.model, times=unbroken.end + times, **unbroken.settings(rows))
        rest = simulate(model, times=times, values=values, rtol=rtol)
    except EpisteerError:
        return None, ""
    if whole.failed.all() or not model.states:
        return None, ""
    variables = [v for v in model.of_kind(Kind.STATE, Kind.OUTPUT) if v.name not in model.by_row]
    least = 1e-6 * max(np.nanmax(np.abs(whole[v.name])) for v in model.of_kind(Kind.STATE))
    gaps = {}
    for variable in variables:
        wanted = whole[variable.name]
        known = np.isfinite(wanted)
        apart = np.nan_to_num(np.abs(rest[variable.name] - wanted)[known], nan=np.inf)
        size = np.abs(wanted[known]).max(initial=max(least, 1e-300))
        gaps[variable.name] = float(apart.max(initial=0.0)) / size
    name = max(gaps, key=gaps.__getitem__)
    return gaps[name], name
