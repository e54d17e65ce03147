"""The linear form, transfer functions, moving poles and conversions, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from episteer.analysis.linear.comparison import PARTING, Comparison
from episteer.analysis.linear.linearization import LinearForm, Mode
from episteer.analysis.result import Analysis
from episteer.model.model import Model
from episteer.text import abridged, percent
from episteer.views.documents.blocks import (
    Block,
    Formula,
    Heading,
    aside,
    paragraph,
)
from episteer.views.documents.latex import latex_number
from episteer.views.words.analysis import phrases
from episteer.views.words.analysis.phrases import (
    duration,
    short,
)

_MOST_TERMS = 13


def linear_form(analysis: Analysis) -> Iterator[Block]:
    form, model = analysis.linear, analysis.model
    if form is None:
        return
    states = tuple(form.at)
    yield Heading("Linear form", "linear")
    levels = abridged(f"{name} = {short(level)}" for name, level in form.levels.items())
    if form.exact:
        yield paragraph("The model is linear, so this form is the same at every point.")
    else:
        yield paragraph(f"At {phrases.point(form.at)}{f'; {levels}' * bool(levels)}.")
    yield from _formulas(analysis, form)
    yield from phrases.matrix("A", form.A, states, states)
    yield from phrases.matrix("B", form.B, states, list(form.levels)) if form.B.any() else ()
    if form.outputs != states:
        yield from phrases.matrix("C", form.C, form.outputs, states)
        yield from (
            phrases.matrix("D", form.D, form.outputs, list(form.levels)) if form.D.any() else ()
        )
    if len(states) > phrases.MOST_COLUMNS:
        yield aside(
            f"A is {len(states)} by {len(states)}; analyze --json has it, and every eigenvalue."
        )
    shown = form.modes[: phrases.MOST_ROWS if len(states) <= phrases.MOST_ROWS else 5]
    rows = [(short(m.eigenvalue), _behaviour(model, m), ", ".join(m.states)) for m in shown]
    yield from phrases.table(("eigenvalue", "mode", "mainly in"), rows)
    yield from _ranks(form, len(states))
    if analysis.comparison is not None:
        parting = _parting(model, analysis.comparison, "the linear run", "the true one")
        yield paragraph(f"From this start, {parting}")
    yield from phrases.remarks(form.notes)


def _formulas(analysis: Analysis, form: LinearForm) -> Iterator[Block]:
    anywhere, here = (
        phrases.formulas(analysis.formulas.get(part, ())) for part in ("jacobian", "linear")
    )
    if anywhere and here and not all(formula in here for formula in anywhere):
        yield aside("At any point:")
        yield from anywhere
        yield aside("At this point:")
    yield from here or anywhere


def _behaviour(model: Model, mode: Mode) -> str:
    turning = f"turns every {duration(model, mode.period)}" if mode.period else ""
    if mode.rate == -math.inf:
        return "gone at once"
    if not mode.rate:
        return turning or "stays"
    size = f"{'doubles' if mode.rate > 0 else 'halves'} in {duration(model, mode.time)}"
    return ", ".join(filter(None, (size, turning)))


def _ranks(form: LinearForm, size: int) -> Iterator[Block]:
    if form.B.any():
        can = "Controllable" if form.controllable else "Not controllable"
        yield paragraph(f"{can}: the inputs reach {form.controllable_rank} of {size} directions.")
    if form.outputs != tuple(form.at):
        can = "Observable" if form.observable else "Not observable"
        yield paragraph(f"{can}: the outputs reveal {form.observable_rank} of {size} directions.")


def _parting(model: Model, comparison: Comparison, other: str, reference: str) -> str:
    if comparison.parts_at is None:
        return f"{other} stays within {percent(PARTING, 0)} of {reference} up to the horizon."
    after = duration(model, comparison.parts_at - model.start, 3)
    state = comparison.parts_in
    return (
        f"{other} parts from {reference} by {percent(PARTING, 0)} after {after}, first in {state}."
    )


def transfer(analysis: Analysis) -> Iterator[Block]:
    found = analysis.transfer
    if found is None:
        return
    letter = "z" if found.dt else "s"
    yield Heading(f"Transfer function from {found.source} to {found.target}", "transfer")
    yield from phrases.formulas(analysis.formulas.get("transfer", ()))
    if not found.numerator.any():
        yield paragraph(
            f"It is 0: in the linear form, {found.source} has no effect on {found.target}."
        )
        return
    if len(found.denominator) <= _MOST_TERMS:
        parts = (found.numerator, found.denominator)
        top, under = (_polynomial(part, letter, latex=False) for part in parts)
        top, under = (f"({text})" if " " in text else text for text in (top, under))
        over, below = (_polynomial(part, letter, latex=True) for part in parts)
        latex = rf"G({letter}) = \frac{{{over}}}{{{below}}}"
        yield Formula(f"G({letter})", f"{top}/{under}", latex)
    else:
        yield aside(f"Its order is {len(found.poles)}; analyze --json has the coefficients.")
    yield paragraph(f"Poles: {phrases.roots(found.poles)}.")
    yield paragraph(f"Zeros: {phrases.roots(found.zeros)}.")
    rest = f"{letter} = {int(bool(found.dt))}"
    gain = f"unbounded, since a pole is at {rest}" if math.isinf(found.gain) else short(found.gain)
    yield paragraph(f"Gain at {rest}: {gain}." if math.isfinite(found.gain) else f"Gain: {gain}.")
    if math.isfinite(found.gain) and not found.stable:
        yield aside("Not every pole decays, so a response never settles at this gain.")
    if not found.exact:
        yield aside("Common factors were cancelled in rounded numbers.")


def _polynomial(coefficients: np.ndarray, letter: str, latex: bool) -> str:
    terms = []
    for power, coefficient in reversed(list(enumerate(coefficients[::-1].tolist()))):
        if coefficient:
            raised = f"{letter}^{{{power}}}" if latex else f"{letter}^{power}"
            variable = raised if power > 1 else letter * power
            size = latex_number(abs(coefficient)) if latex else f"{abs(coefficient):.8g}"
            parts = filter(None, ("" if size == "1" and variable else size, variable))
            terms.append(f"{'-' if coefficient < 0 else '+'} {(' ' if latex else '*').join(parts)}")
    text = " ".join(terms)
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def pole_path(analysis: Analysis) -> Iterator[Block]:
    path = analysis.pole_path
    if path is None:
        return
    yield Heading(f"Poles as {path.name} varies", "pole_path")
    every = max(1, math.ceil((len(path.values) - 1) / 10))
    distinct = (dict.fromkeys(map(short, row[row.imag >= 0].tolist())) for row in path.poles)
    leading = (", ".join(list(poles)[:4]) or "-" for poles in distinct)
    rows = list(zip(map(short, path.values.tolist()), leading, strict=True))
    yield from phrases.table((path.name, "least stable poles"), rows[::every])
    if path.crossings:
        values = abridged(short(value) for value in path.crossings)
        yield paragraph(f"Stability changes at {path.name} = {values}.")
    if np.isnan(path.poles[:, 0]).any():
        yield aside("Where there is a dash, no equilibrium was found, or none with a linear form.")
    elif not path.crossings and not analysis.bifurcations:
        yield paragraph("Stability does not change between these values.")


def conversion(analysis: Analysis) -> Iterator[Block]:
    found = analysis.conversion
    if found is None:
        return
    states = tuple(analysis.linear.at) if analysis.linear else analysis.states
    yield Heading(f"In {found.description}", "conversion")
    if found.A is not None and found.B is not None:
        yield from phrases.matrix("A", found.A, states, states)
        yield from phrases.matrix("B", found.B, states, found.model.inputs)
    if found.comparison is not None:
        parting = _parting(analysis.model, found.comparison, "its run", "the original")
        yield paragraph(
            f"At the steps, {parting} The largest gap is {short(found.largest_gap, 3)}."
        )
    yield from phrases.remarks(found.notes)
