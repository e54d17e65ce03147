"""An ensemble as JSON, as a table, and for a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.model.parts import Kind, Variable
from episteer.simulation.digest import LEVELS
from episteer.simulation.exports import plain

if TYPE_CHECKING:
    from episteer.simulation.stochastic.ensemble import Ensemble

_MOST_ROWS_SHOWN = 30


def _reported(draws: Ensemble) -> tuple[Variable, ...]:
    return (*draws.model.of_kind(Kind.STATE), *draws.model.of_kind(Kind.OUTPUT))


def _bands(draws: Ensemble) -> Iterator[tuple[str, np.ndarray]]:
    """Each element's name, and rows for its mean, its sd and its quantiles."""
    for variable in _reported(draws):
        spread = draws._spread(draws._probe(variable.name))
        rows = np.stack([spread.mean, spread.sd, *map(spread.quantile, LEVELS)])
        by_element = rows.reshape(len(rows), variable.size, -1).swapaxes(0, 1)
        yield from zip(variable.elements, by_element, strict=True)


def outcomes(draws: Ensemble, part: str) -> dict[str, dict[str, Any]]:
    """The spread of each element's "peak", "peak time" or "final" value."""
    found: dict[str, dict[str, Any]] = {}
    for variable in _reported(draws):
        described = draws._outcomes(draws._probe(variable.name))[part].described()
        found.update(zip(variable.elements, described, strict=True))
    return found


def to_dict(draws: Ensemble) -> dict[str, Any]:
    bands, times = {name: plain(rows) for name, rows in _bands(draws)}, outcomes(draws, "peak time")
    return {
        "time": plain(draws.time),
        "runs": draws.runs,
        "method": draws.method,
        "seed": draws.seed,
        "dt": draws.dt,
        "mean": {name: rows[0] for name, rows in bands.items()},
        "sd": {name: rows[1] for name, rows in bands.items()},
        "quantiles": {
            name: dict(zip(map(str, LEVELS), rows[2:], strict=True)) for name, rows in bands.items()
        },
        "peaks": {
            name: {"value": peak, "time": times[name]}
            for name, peak in outcomes(draws, "peak").items()
        },
        "finals": outcomes(draws, "final"),
        "extinction": {
            label: each._asdict() | {"by_time": plain(each.by_time), "early": each.early._asdict()}
            for label, each in draws.extinction.items()
        },
        "limits": [risk._asdict() | {"bound": plain(risk.bound)} for risk in draws.limits],
        "warnings": list(draws.warnings),
    }


def to_columns(draws: Ensemble) -> dict[str, np.ndarray]:
    parts = ("mean", "sd", *(f"{100 * level:g}%" for level in LEVELS))
    columns = {"time": draws.time}
    for name, rows in _bands(draws):
        columns.update({f"{name} {part}": row for part, row in zip(parts, rows, strict=True)})
    return columns


def to_html(draws: Ensemble) -> str:
    header = "".join(f"<th>{x}</th>" for x in ("", "last", "95% of runs", "peak", "95% of runs"))
    parts = [f"<p>{html.escape(repr(draws)[1:-1])}; medians</p><table><tr>{header}</tr>"]
    finals, peaks = outcomes(draws, "final"), outcomes(draws, "peak")
    for name in draws.names[:_MOST_ROWS_SHOWN]:
        parts.append(f"<tr><th>{html.escape(name)}</th>")
        for each in (finals[name], peaks[name]):
            low, _, middle, _, high = np.array(list(each["quantiles"].values()), dtype=float)
            parts.append(f"<td>{middle:.6g}</td><td>{low:.6g} to {high:.6g}</td>")
        parts.append("</tr>")
    parts.append("</table>")
    if len(draws.names) > _MOST_ROWS_SHOWN:
        parts.append(f"<p>and {len(draws.names) - _MOST_ROWS_SHOWN:,} more</p>")
    parts += [f"<p>Warning: {html.escape(warning)}</p>" for warning in draws.warnings]
    return "".join(parts)
