"""The modes of small departures from an equilibrium, and the stability that they imply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from episteer.analysis.delays import characteristic
from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.casadi_form import column
from episteer.analysis.dynamics.digraph import block
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.spectra import EPSILON, margins, spectrum, verdict, without_neutral
from episteer.analysis.dynamics.system import Compiled, NotApplicable, System
from episteer.analysis.equilibria.multiple_roots import Root
from episteer.analysis.equilibria.search import Search
from episteer.text import abridged

Spectrum = tuple[np.ndarray, np.ndarray]
_MOST_WITH_HISTORY = 1500
_ROUNDINGS = 50


def memory_mask(system: System) -> np.ndarray:
    return system.mask(memory.state for memory in memories_of(system.model))


def lags_at(system: System, states: np.ndarray) -> np.ndarray:
    """The lag of each memory."""
    form, memories = system.graphs.form, memories_of(system.model)
    if not memories:
        return np.empty(0)
    lags = system.graphs.kept(
        "lags", lambda: Compiled(form, column(form.variable(memory.lag) for memory in memories))
    )
    return lags(system, states)[:, 0]


def spectrum_at(system: System, states: np.ndarray, active: np.ndarray) -> Spectrum | None:
    """The eigenvalues among the `active` states, and their errors; with delays, the rightmost
    roots of the characteristic equation. None if the rates have no derivative."""
    slopes, memories = system.jacobian(system.just_inside(states)), memories_of(system.model)
    if not np.isfinite(block(slopes, active)).all():
        return None
    if not memories:
        return spectrum(block(slopes, active), system.discrete)
    hidden, lags = memory_mask(system), lags_at(system, states)
    if (lags < 0).any():
        raise NotApplicable(f"the lag of a delay is negative, {lags.min():g}")
    if (dt := system.model.dt) and not np.allclose(lags / dt, np.round(lags / dt), 1e-9, 1e-9):
        raise NotApplicable(f"the lag of a delay must be a whole number of steps of {dt:g}")
    order = np.concatenate([np.flatnonzero(active & ~hidden), np.flatnonzero(hidden)])
    windows = system.mask(memory.state for memory in memories if memory.window)[hidden]
    lagged = characteristic.Lagged(block(slopes, order), lags, windows, system.model.dt)
    sizes = characteristic.history_sizes(lagged)
    if sum(sizes) > _MOST_WITH_HISTORY:
        raise NotApplicable(
            f"stability with these delays needs {sum(sizes):,} points of history; "
            f"the limit is {_MOST_WITH_HISTORY:,}"
        )
    values, errors = spectrum(characteristic.generator(lagged, sizes), system.discrete)
    kept = characteristic.resolved(values, lagged, sizes)
    return values[kept], errors[kept]


def reduced_spectrum(search: Search, states: np.ndarray, dimension: int = 0) -> Spectrum | None:
    """Without a neutral value for each conserved total, and for each `dimension` of a family."""
    active = search.moving & ~search.held(states)
    found = spectrum_at(search.system, states, active)
    if found is None:
        return None
    neutral = int(search.totals[:, active].any(axis=1).sum()) + dimension
    kept = without_neutral(found[0], neutral, search.system.discrete)
    return found[0][kept], found[1][kept]


def family_attracts(search: Search, states: np.ndarray, dimension: int) -> bool:
    found = reduced_spectrum(search, states, dimension) if dimension else None
    return found is not None and verdict(*found, search.system.discrete) == "stable"


def stability_of(
    search: Search, states: np.ndarray, root: Root | None = None
) -> tuple[np.ndarray, str, str]:
    """The eigenvalues, the verdict and a remark."""
    system = search.system
    found = reduced_spectrum(search, states)
    if found is None:
        return np.empty(0, dtype=complex), "undetermined", "The rates have no derivative here."
    (values, errors), note = found, ""
    if root is not None and root.multiplicity > 1 and len(values):
        values[np.abs(values - system.discrete).argmin()] = system.discrete
        note = root.note
    stability, held = verdict(values, errors, system.discrete), search.held(states) & search.moving
    if held.any():
        note = f"The clamp holds {abridged(Shown(system).among(held))} at zero."
    if system.on_switch(states):
        note = "The rates change branch here; the eigenvalues are for the side of larger states."
    plain = system.graphs.linear and not memories_of(system.model)
    if stability == "marginal" and plain and _drifts(search, values, errors):
        return values, "unstable", "A repeated neutral mode makes disturbances grow steadily."
    if stability != "marginal" and len(states) <= 100 and (root is None or root.multiplicity < 2):
        others = _with_rounding(search, states)
        if any(other and verdict(*other, system.discrete) != stability for other in others):
            stability = "marginal"
    return values, stability, note


def _with_rounding(search: Search, states: np.ndarray) -> Iterator[Spectrum | None]:
    """The spectra that the rounding errors in the point and in the params could as well give."""
    system, random = search.system, np.random.default_rng(0)
    slopes = system.jacobian(states)
    noise = _ROUNDINGS * EPSILON * search.field.magnitude(states, slopes)
    shift = np.abs(np.linalg.pinv(np.nan_to_num(slopes), rcond=1e-13)) @ noise
    shift = np.minimum(shift, 1e-4 * np.abs(states))
    shares = _ROUNDINGS * EPSILON * random.permutation(np.linspace(-1, 1, len(system.params) + 1))
    # A whole number is exact, and may be a count that a test compares with another.
    shares = shares[1:] * (system.params != np.round(system.params))
    for side in (-1, 1):
        if shift.any():
            yield reduced_spectrum(search, states + side * shift)
        if shares.any():
            rounded = replace(system, params=system.params * (1 + side * shares))
            yield reduced_spectrum(Search(rounded, search.moving, search.totals), states)


def _drifts(search: Search, values: np.ndarray, errors: np.ndarray) -> bool:
    """Whether a neutral eigenvalue of a linear system has fewer eigenvectors than copies."""
    system = search.system
    slopes = block(system.jacobian(system.start), search.moving)
    neutral = values[np.abs(margins(values, system.discrete)) <= errors] - system.discrete
    size = np.abs(slopes).max() or 1.0
    for value in np.unique(np.round(neutral / size, 5)):
        alike = neutral[np.abs(neutral / size - value) < 1e-4]
        if len(alike) > 1:
            shifted = slopes - alike.mean() * np.eye(len(slopes))
            if abs(value) == 0:
                shifted = np.vstack([shifted, size * search.totals[:, search.moving]])
            if len(slopes) - np.linalg.matrix_rank(shifted, tol=1e-9 * size) < len(alike):
                return True
    return False
