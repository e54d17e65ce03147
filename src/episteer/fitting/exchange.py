"""A fit for other tools: its chains for ArviZ, and its curves as a table."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.extras import require
from episteer.files import replacing
from episteer.fitting.sampling import Chains, Posterior
from episteer.fitting.setup import Setup
from episteer.fitting.unknowns import values_at
from episteer.tables.times import written

if TYPE_CHECKING:
    from episteer.fitting.result import Series

_MOST_DRAWS_A_CHAIN, _MOST_PREDICTIONS = 250, 20_000_000
_BAND = ("expected", "low", "high", "report_low", "report_high")


def import_arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ announces its next release on import.
        warnings.simplefilter("ignore", FutureWarning)
        return require("arviz", "bayes", "an export to ArviZ")


def require_netcdf() -> None:
    """From version 1 on, ArviZ does not bring the libraries that write its files."""
    import_arviz()
    for module in ("h5py", "h5netcdf"):
        require(module, "bayes", "a .nc file")


def to_arviz(setup: Setup, posterior: Posterior, chains: Chains, seed: int) -> Any:
    arviz, problem, rng = import_arviz(), setup.problem, np.random.default_rng(seed)
    room = _MOST_PREDICTIONS / (chains.points.shape[1] * len(problem.observed))
    thin = math.ceil(len(chains.points) / min(_MOST_DRAWS_A_CHAIN, room))
    points = chains.points[::thin].transpose(1, 0, 2)
    own, spreads = posterior.split(points.reshape(-1, points.shape[-1]))
    mean = problem.mean(own)
    groups: dict[str, dict[str, Any]] = {
        "posterior": {_safe(n): v for n, v in values_at(posterior.unknowns, points).items()},
        "sample_stats": {"lp": chains.log_density[::thin].T},
        **{name: {} for name in ("log_likelihood", "posterior_predictive", "observed_data")},
    }
    coords, dims = {}, {}
    for at, (reports, part) in enumerate(problem.parts(mean)):
        name, noise, spread = _safe(reports.column), reports.noise, spreads[:, [at]]
        # One set of dimensions serves every group, so a column cannot share an unknown's name.
        name += "_observed" * (name in groups["posterior"] or name in ("lp", "chain", "draw"))
        shape = (*points.shape[:2], -1)
        density = noise.log_density(reports.observed, part, spread)
        groups["log_likelihood"][name] = density.reshape(shape)
        groups["posterior_predictive"][name] = noise.draw(part, spread, rng).reshape(shape)
        groups["observed_data"][name] = reports.observed
        coords[f"{name}_time"], dims[name] = setup.clock.to_data(reports.rows.at), [f"{name}_time"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _safe(name: str) -> str:
    """netCDF takes a slash for a path."""
    return name.replace("/", "_")


def write_netcdf(inference: Any, path: str | os.PathLike[str]) -> None:
    require_netcdf()
    with replacing(path) as temporary:
        temporary.touch()
        inference.to_netcdf(str(temporary))


def curve_columns(every: Mapping[str, Series]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {name: [] for name in ("series", "time", "observed", *_BAND)}
    for name, series in every.items():
        reported = np.searchsorted(series.curve.time, series.time)
        for curve, rows in ((series.curve, reported), (series.forecast, slice(None))):
            if curve is not None:
                times = written(curve.time[rows])
                past = curve is series.curve
                columns["series"] += [name] * len(times)
                columns["time"] += times
                columns["observed"] += series.observed.tolist() if past else [None] * len(times)
                for part in _BAND:
                    columns[part] += getattr(curve, part)[rows].tolist()
    return columns
