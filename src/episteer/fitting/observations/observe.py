"""From a table and the user's matches, or the model's `observe` lines, to series of reports."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from episteer.errors import DataError, ModelError, UsageError, did_you_mean
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.matching import (
    Match,
    read_pairs,
    with_matches,
    with_observations,
)
from episteer.fitting.observations.noise import NOISES, Noise, find_noise
from episteer.fitting.observations.reports import Reporting, Reports, find_clock, make_reports
from episteer.fitting.observations.screening import screened
from episteer.model.arrays import ArrayEvaluator
from episteer.model.model import Model
from episteer.model.values import starting_values
from episteer.tables.cells import folded, listed, positions_of, quoted
from episteer.tables.data import Data
from episteer.tables.selection import as_list
from episteer.tables.series import read_data


def read_matched(source: Any, match: Any, model: Model | None = None, **options: Any) -> Data:
    """Only the columns that the fit needs, so that a flaw in another one does not stop it."""
    options["replicates"] = options.get("replicates") or None

    def read(matched: list[str]) -> Data:
        if isinstance(source, Data):
            for column in matched:
                source.find(column)
            return source
        columns = [*matched, *as_list(options["cumulative"])] if matched else None
        return read_data(source, columns=columns, **options)

    pairs = read_pairs(match)
    if not pairs and model is not None:
        with _naming_the_line(model):
            return read([name for x in model.observations for name in (x.column, *x.columns)])
    try:
        return read([column for _, column in pairs])
    except DataError as error:
        try:
            read([str(text) for text, _ in pairs])
        except DataError:
            raise error from None
        text, column = pairs[0]
        hint = f'the model\'s side comes first: match "{column}={text}"'
        raise DataError(error.message, hint=hint) from None


@contextmanager
def _naming_the_line(model: Model) -> Iterator[None]:
    """Where the file lacks a column, point to the `observe` line that asks for it."""
    try:
        yield
    except DataError as error:
        for line in model.observations:
            if error.message.endswith(quoted(line.column)):
                raise DataError(error.message, line.span, error.hint) from None
            for name in line.columns:
                if error.message.endswith(quoted(name)):
                    problem = f"{error.message}, and the model has no such name"
                    hint = did_you_mean(name, model.by_name) or error.hint
                    raise DataError(problem, line.span, hint) from None
        raise


def observe(
    model: Model,
    data: Data,
    match: Any,
    noise: Any,
    start: Any,
    reporting: Reporting,
    values: Any,
    warnings: list[str],
) -> tuple[Clock, list[Reports]]:
    """A series for each match, or else each `observe` line. Doubts are added to `warnings`."""
    if model.observations and not read_pairs(match):
        if as_list(noise):
            hint = "change those lines, or give --match too"
            raise UsageError("the model's observe lines already say what the noise is", hint=hint)
        _, matches = _declared(model, _columns(model, data))
        noises = [NOISES[line.noise] for line in model.observations]
    else:
        pairs = _pairs(model, data, match, warnings)
        _, matches = _matched(model, pairs)
        noises = _noises(noise, [column for _, column in pairs])
        if model.observations:
            warnings.append("--match was given, so the model's observe lines were not used")
    if reporting != Reporting() and not any(each.rises for each in matches):
        what = "gaps is" if reporting.gaps else "interval and covers are"
        raise UsageError(f"{what} for a column that is matched with new(...)")
    own = [_reporting(model, each, reporting, values, warnings) for each in matches]
    clock = find_clock(model, data, list(zip(matches, own, strict=True)), start)
    warnings += clock.doubts(data, start is not None)
    return clock, [
        screened(make_reports(model, data, each, kind, clock, rule, warnings), clock, warnings)
        for each, kind, rule in zip(matches, noises, own, strict=True)
    ]


def with_outputs(model: Model, series: list[Reports]) -> tuple[Model, tuple[Reports, ...]]:
    """`model` with the outputs that the series are compared with, and the series matched to it."""
    if series[0].match.line:
        observed, matches = _declared(model, [r.column for r in series])
    else:
        observed, matches = _matched(model, [(r.match.text, r.column) for r in series])
    return observed, tuple(replace(r, match=m) for r, m in zip(series, matches, strict=True))


def _matched(model: Model, pairs: list[tuple[str, str]]) -> tuple[Model, list[Match]]:
    return model.memo(("observed", *pairs), lambda: with_matches(model, pairs))


def _declared(model: Model, columns: list[str]) -> tuple[Model, list[Match]]:
    return model.memo(("observed", *columns), lambda: with_observations(model, columns))


def _columns(model: Model, data: Data) -> list[str]:
    """The column of each `observe` line, as the file spells it."""
    with _naming_the_line(model):
        for name in (name for line in model.observations for name in line.columns):
            data.find(name)
        return _each_once([data.find(line.column) for line in model.observations])


def _reporting(
    model: Model, match: Match, reporting: Reporting, values: Any, warnings: list[str]
) -> Reporting:
    """With the interval that the series' own line gives."""
    line, name = match.line, quoted(match.column)
    if line is None or line.over is None:
        return reporting
    if not match.rises:
        warnings.append(f"{name} is observed with no new(...), so its 'over' has no effect")
        return reporting
    known = starting_values(model, values).arrays
    length = float(ArrayEvaluator(model, known, at_start=True).expression(line.over)[0])
    if not 0 < length < math.inf:
        raise ModelError(f"the length after 'over' must be positive, not {length:g}", line.span)
    if reporting.interval not in (None, length):
        warnings.append(f"{name} is observed over {length:g}, so --interval does not apply to it")
    return replace(reporting, interval=length)


def _pairs(model: Model, data: Data, match: Any, warnings: list[str]) -> list[tuple[str, str]]:
    pairs = [(text, data.find(column)) for text, column in read_pairs(match)]
    if not pairs:
        # Not outputs: a total called `cases` must not be taken for a column of new cases.
        pairs = [(name, name) for name in model.states if name in data.values]
        if not pairs:
            raise UsageError(
                "say what the data measure",
                hint='give --match I=COLUMN, or --match "new(FLOW)=COLUMN"; the columns are '
                + listed(list(data.values), 12),
            )
        names = listed([name for name, _ in pairs])
        warnings.append(f"no --match was given, so {names} were matched to the states so named")
    _each_once([column for _, column in pairs])
    return pairs


def _each_once(columns: list[str]) -> list[str]:
    for column in columns:
        if columns.count(column) > 1:
            raise UsageError(f"{quoted(column)} is matched twice, so it would count twice")
    return columns


def _noises(noise: Any, columns: list[str]) -> list[Noise]:
    """From a name, `{"deaths": "poisson"}`, or texts such as `["negbin", "deaths=poisson"]`."""
    if isinstance(noise, Mapping):
        given = list(noise.items())
    else:
        given = [str(text).rpartition("=")[::2] for text in as_list(noise)]
    general = {folded(str(name)): find_noise(name) for column, name in given if column == ""}
    if len(general) > 1:
        hint = "name the column, as in --noise deaths=poisson"
        raise UsageError("more than one noise is given for all series", hint=hint)
    chosen = dict.fromkeys(columns, next(iter(general.values()), NOISES["normal"]))
    for column, name in given:
        if column != "":
            found = positions_of(str(column), columns)
            if not found:
                raise UsageError(f"a noise is given for {quoted(column)}, which is not matched")
            chosen[columns[found[0]]] = find_noise(name)
    return list(chosen.values())
