"""The chains as ArviZ's InferenceData, and as a netCDF file."""

from __future__ import annotations

import math
import os
import warnings
from typing import Any

import numpy as np

from episteer.extras import require
from episteer.files import replacing
from episteer.fitting.bayes.posterior import Posterior
from episteer.fitting.bayes.sampling import Chains
from episteer.fitting.likelihood.unknowns import values_at
from episteer.fitting.observations.clock import Clock

_MOST_DRAWS_A_CHAIN, _MOST_PREDICTIONS = 250, 20_000_000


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


def to_arviz(posterior: Posterior, chains: Chains, clock: Clock, seed: int, pointwise: bool) -> Any:
    """With chance, no report has a likelihood of its own: leave `pointwise` out."""
    arviz, likelihood, rng = import_arviz(), posterior.likelihood, np.random.default_rng(seed)
    room = _MOST_PREDICTIONS / (chains.points.shape[1] * len(likelihood.observed))
    thin = math.ceil(len(chains.points) / min(_MOST_DRAWS_A_CHAIN, room))
    points = chains.points[::thin].transpose(1, 0, 2)
    own, spreads = posterior.split(points.reshape(-1, points.shape[-1]))
    mean = likelihood.mean(own)
    groups: dict[str, dict[str, Any]] = {
        "posterior": {_safe(n): v for n, v in values_at(posterior.unknowns, points).items()},
        "sample_stats": {"lp": chains.log_density[::thin].T},
        **{name: {} for name in ("log_likelihood", "posterior_predictive", "observed_data")},
    }
    coords, dims = {}, {}
    for reports, part, spread in likelihood.scatter(mean, spreads):
        name, noise = _safe(reports.column), reports.noise
        # One set of dimensions serves every group, so a column cannot share an unknown's name.
        name += "_observed" * (name in groups["posterior"] or name in ("lp", "chain", "draw"))
        shape = (*points.shape[:2], -1)
        density = noise.log_density(reports.observed, part, spread)
        groups["log_likelihood"][name] = density.reshape(shape)
        groups["posterior_predictive"][name] = noise.draw(part, spread, rng).reshape(shape)
        groups["observed_data"][name] = reports.observed
        coords[f"{name}_time"], dims[name] = clock.to_data(reports.rows.at), [f"{name}_time"]
    if not pointwise:
        del groups["log_likelihood"], groups["posterior_predictive"]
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
