"""From a table and the user's matches to series of reports in the model's time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from episteer.errors import DataError, UsageError
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.matching import read_pairs, with_matches
from episteer.fitting.observations.noise import NOISES, Noise, find_noise
from episteer.fitting.observations.reports import Reporting, Reports, find_clock, make_reports
from episteer.model.model import Model
from episteer.tables.cells import folded, listed, positions_of, quoted
from episteer.tables.data import Data
from episteer.tables.selection import as_list
from episteer.tables.series import read_data


def read_matched(source: Any, match: Any, **options: Any) -> Data:
    """Only the columns that the fit needs, so that a flaw in another one does not stop it."""

    def read(matched: list[str]) -> Data:
        if isinstance(source, Data):
            for column in matched:
                source.find(column)
            return source
        columns = [*matched, *as_list(options["cumulative"])] if matched else None
        return read_data(source, columns=columns, **options)

    pairs = read_pairs(match)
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


def observe(
    model: Model,
    data: Data,
    match: Any,
    noise: Any,
    start: Any,
    reporting: Reporting,
    warnings: list[str],
) -> tuple[Clock, list[Reports]]:
    """A series for each matched column. Doubts about the data are added to `warnings`."""
    pairs = _pairs(model, data, match, warnings)
    _, matches = _observed(model, pairs)
    if reporting != Reporting() and not any(each.rises for each in matches):
        what = "gaps is" if reporting.gaps else "interval and covers are"
        raise UsageError(f"{what} for a column that is matched with new(...)")
    noises = _noises(noise, [column for _, column in pairs])
    clock = find_clock(model, data, matches, start, reporting)
    warnings += clock.doubts(data, start is not None)
    return clock, [
        make_reports(model, data, matched, scatter, clock, reporting, warnings)
        for matched, scatter in zip(matches, noises, strict=True)
    ]


def with_outputs(model: Model, series: list[Reports]) -> tuple[Model, tuple[Reports, ...]]:
    """`model` with the outputs that the series are compared with, and the series matched to it."""
    observed, matches = _observed(model, [(r.match.text, r.column) for r in series])
    return observed, tuple(replace(r, match=m) for r, m in zip(series, matches, strict=True))


def _observed(model: Model, pairs: list[tuple[str, str]]) -> tuple[Model, list[Any]]:
    return model.memo(("observed", *pairs), lambda: with_matches(model, pairs))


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
    columns = [column for _, column in pairs]
    for column in columns:
        if columns.count(column) > 1:
            raise UsageError(f"{quoted(column)} is matched twice, so it would count twice")
    return pairs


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
