"""`check`: a model's conserved totals, its leaks, and whether its contacts are mutual."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from episteer.analysis.conservation.laws import Conserved, clamp_warnings, conserved_totals
from episteer.analysis.conservation.leaks import Leak, leaks_of
from episteer.analysis.dynamics.setting import Setting, setting_of
from episteer.analysis.dynamics.system import Intractable
from episteer.analysis.dynamics.time_limit import OutOfTime, time_limit
from episteer.errors import NumericalError, UsageError
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind
from episteer.model.values import starting_values
from episteer.results import Record, Result
from episteer.tables.contacts import Reciprocity, reciprocity

_RUN_SECONDS = 10.0
_CLEAR_FIT = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Check(Record, Result):
    """`closed` says whether only inputs change the sum of all states; `leaks` is what else does.

    `problems` are the reasons why `ok` is false.
    """

    model: Model
    ok: bool
    conserved: tuple[Conserved, ...]
    closed: bool | None
    leaks: tuple[Leak, ...]
    reciprocity: Reciprocity | None
    problems: tuple[str, ...]
    warnings: tuple[str, ...]

    _hidden = ("model", "reciprocity")

    def to_dict(self) -> dict[str, Any]:
        """What `episteer check --json` prints."""
        mutual = self.reciprocity and self.reciprocity.to_dict()
        return {**super().to_dict(), "reciprocity": mutual}

    def __str__(self) -> str:
        return self._view("text")


def check(
    model: Model,
    *,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: float | None = None,
    closed: bool = False,
    contacts: str | None = None,
    population: str | None = None,
) -> Check:
    """Find conserved totals and leaks, and try a run.

    The check fails if `closed` is asked and anything but an input changes the sum of the states,
    or if the matrix named by `contacts` is not mutual for the sizes named by `population`.
    """
    setting = setting_of(model, values, inputs, until)
    mutual = _reciprocity(setting, contacts, population)
    warnings = [*model.warnings, *(mutual.warnings if mutual else _transposed(setting))]
    try:
        conserved, leaks = conserved_totals(setting.system), leaks_of(setting.system)
    except Intractable as reason:
        if closed:
            raise
        conserved, leaks, is_closed = (), (), None
        warnings.append(f"no totals were looked for: {reason}")
    else:
        is_closed = not leaks
        warnings += clamp_warnings(setting.system, conserved)
    warnings += _trial_run(setting)
    problems = [leak.message for leak in leaks] if closed else []
    problems += mutual.warnings if mutual and not mutual.ok else ()
    warnings += [leak.message for leak in leaks if closed]
    return Check(
        model, not problems, conserved, is_closed, leaks, mutual, tuple(problems), tuple(warnings)
    )


def _trial_run(setting: Setting) -> list[str]:
    """Only a run shows an overdraft or a blow-up."""
    if not setting.model.states:
        return []
    try:
        with time_limit(_RUN_SECONDS):
            run = setting.run(setting.grid(1))
            return [text for text in run.warnings if text not in setting.model.warnings]
    except NumericalError as error:
        return [f"{error.message}{f' (line {error.span.line})' if error.span else ''}"]
    except OutOfTime:
        return [f"a trial run was stopped after {_RUN_SECONDS:g} s"]


def _reciprocity(
    setting: Setting, contacts: str | None, population: str | None
) -> Reciprocity | None:
    if contacts is None and population is None:
        return None
    if contacts is None or population is None:
        raise UsageError(
            "a check of contacts needs both the matrix and the population",
            hint="as in --contacts C --population N",
        )
    variables = [setting.model.locate(name)[0] for name in (contacts, population)]
    for variable, axes in zip(variables, (2, 1), strict=True):
        if variable.kind not in SETTABLE or len(variable.axes) != axes:
            form = "C[age, age]" if axes == 2 else "N[age]"
            raise UsageError(f"'{variable.name}' must be a param or a state like {form}")
    arrays = starting_values(setting.model, setting.values).arrays
    matrix, sizes = (arrays[variable.name][..., 0] for variable in variables)
    return reciprocity(matrix, sizes, variables[1].axes[0].labels, f"'{contacts}'")


def _transposed(setting: Setting) -> list[str]:
    """Unasked, speak only of a matrix whose transpose fits some param almost perfectly."""
    params = setting.model.of_kind(Kind.PARAM)
    found: list[str] = []
    arrays = starting_values(setting.model, setting.values).arrays
    usable = [v for v in params if v.axes and (arrays[v.name] >= 0).all()]
    for matrix in (v for v in usable if len(v.axes) == 2 and v.axes[0] == v.axes[1]):
        for sizes in (v for v in usable if v.axes == matrix.axes[:1]):
            fit = _reciprocity(setting, matrix.name, sizes.name)
            if fit and fit.transposed and fit.transposed_mismatch < _CLEAR_FIT:
                found += fit.warnings
    return found
