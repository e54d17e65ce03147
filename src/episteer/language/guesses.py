"""What an unknown name or function was probably meant to be."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from episteer.errors import did_you_mean
from episteer.language.sugar import FORMS
from episteer.model.parts import Reduction, Variable

_LONGEST_PRODUCT = 30


def for_name(name: str, variables: Mapping[str, Variable], groups: Collection[str]) -> str:
    if name in groups:
        return f"it is a group; declare an index over it, such as 'a in {name}'"
    if name in ("time", "e"):
        return {"time": "the time is t", "e": "declare it, or write exp(x) for e^x"}[name]
    if name in FORMS:
        return f"it is a function: write {name}(...)"
    if factors := _factors(name, variables):
        return f"did you mean '{'*'.join(factors)}'?"
    known = [known for known in variables if known.isidentifier()]
    return did_you_mean(name[:100], known) or "declare it with param, input, state or let"


def _factors(name: str, known: Collection[str]) -> list[str]:
    """The known names that spell `name` when written side by side, as in βSI."""
    spelt: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), _LONGEST_PRODUCT) + 1):
        start = next((start for start in spelt if name[start:end] in known), None)
        if start is not None:
            spelt[end] = [*spelt[start], name[start:end]]
    return spelt.get(len(name), [])


def for_function(name: str, variables: Mapping[str, Variable], others: Sequence[str]) -> str:
    if name in variables:
        grouped = variables[name].axes
        return f"write {name}[...]" if grouped else f"write {name} alone, or {name}*(...)"
    if name in ("ifelse", "piecewise", "where"):
        return "did you mean 'if'?"
    if name in tuple(Reduction):
        return "it measures a whole run; a formula or a limit is about each moment, so leave it out"
    return did_you_mean(name[:100], [*FORMS, *others])
