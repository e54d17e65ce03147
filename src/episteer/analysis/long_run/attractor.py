"""Where a model ends up, read from ever longer runs and held against its equilibria."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from episteer.analysis.conservation.laws import overdrawn
from episteer.analysis.dynamics.digraph import block
from episteer.analysis.dynamics.relaxation import Field
from episteer.analysis.dynamics.setting import Setting, systems_along
from episteer.analysis.dynamics.spectra import margins, spectrum, verdict
from episteer.analysis.dynamics.system import NotApplicable, System
from episteer.analysis.dynamics.time_limit import OutOfTime, time_limit
from episteer.analysis.equilibria.stability import searches_of, stability_at
from episteer.analysis.long_run.asymptote import UNDETERMINED, Asymptote
from episteer.analysis.long_run.cycles import with_cycles
from episteer.analysis.long_run.extrapolation import STRETCH, Window, suggested_asymptotes
from episteer.errors import NumericalError
from episteer.model.limits import MAX_STEPS
from episteer.results import chosen
from episteer.text import abridged

_MOST_RUNS = 12
_SAMPLES = 1200
_SECONDS = 5.0
_TIME_CONSTANTS = 20.0
# Growth can level off at any height, so it is followed to this many times the start.
_BEYOND_DOUBT = 1e30
# Beside a state this many times the start, the others are no more than rounding errors.
_DROWNING = 1e15
_GROWN = 1e3
_UNFINISHED = "Longer runs would take too long; a slower change could still come."


def run_asymptotes(setting: Setting) -> tuple[list[Asymptote], float, list[str]]:
    """Each state's asymptote, the time up to which the model was run, and caveats."""
    windows: list[Window] = []
    asymptotes, notes = [UNDETERMINED] * len(setting.system.start), []
    try:
        with time_limit(_SECONDS):
            for window in _windows(setting, windows):
                before, asymptotes = (
                    asymptotes,
                    _without_drifting(window.system, suggested_asymptotes(windows)),
                )
                asymptotes = _at_rest(windows, asymptotes, last_chance=False)
                if window.largest.max() > _DROWNING * setting.system.size:
                    pairs = zip(before, asymptotes, strict=True)
                    asymptotes = [
                        old if old.kind == "settles" and new.kind != "grows" else new
                        for old, new in pairs
                    ]
                if any(old.kind == "cycles" for old in before):
                    asymptotes = with_cycles(setting, asymptotes, window.end)
                if _is_decided(setting, window, before, asymptotes):
                    break
    except OutOfTime:
        if not windows:
            raise NotApplicable("the limit is unknown: a long run takes too long") from None
        notes.append(_UNFINISHED)
    except NumericalError as error:
        return _after_failure(setting, windows, asymptotes, error)
    _require_no_underflow(setting, windows[-1].system, windows[-1].values[-1])
    if windows[-1].largest.max() < _GROWN * setting.system.size:
        asymptotes = _without_growth(windows[-1].system, asymptotes)
    return _at_rest(windows, asymptotes, last_chance=True), windows[-1].end, notes


def _windows(setting: Setting, found: list[Window]) -> Iterator[Window]:
    """The first run covers the model's own horizon, its switches, and time for a state to move."""
    dt, system = setting.model.dt, setting.system
    rates = np.abs(np.nan_to_num(system.jacobian(system.start)).diagonal())
    first = max(
        replace(setting, until=None).horizon,
        2 * setting.switch_times.max(initial=0.0),
        16 * dt if dt else 1 / (rates.max() or math.inf),
    )
    for end in first * STRETCH ** np.arange(_MOST_RUNS):
        if dt and end / dt > MAX_STEPS:
            raise OutOfTime
        found.append(_window(setting, end))
        yield found[-1]


def _window(setting: Setting, end: float) -> Window:
    # Uneven times, so that no cycle is sampled always at the same phase.
    samples = min(_SAMPLES, 200_000 // len(setting.system.start))
    shares = np.append(np.random.default_rng(0).uniform(0.5, 1.0, samples), [0.5, 1.0])
    times = np.concatenate([np.geomspace(1e-4, 0.4, 40), shares]) * end
    run = setting.run(np.unique(setting.on_steps(times)), rtol=1e-10)
    values, late = setting.states_of(run), run.time >= 0.45 * run.time[-1]
    largest = np.maximum(np.abs(values).max(axis=0), np.abs(setting.system.start))
    [system] = systems_along(setting.system, run, slice(-1, None))
    return Window(run.time[late], values[late], largest, system)


def _is_smooth(system: System) -> bool:
    """Whether the rates at the present states are all that decides what comes next."""
    graphs, timed = system.graphs, all(event.timed for event in system.model.events)
    clamps = overdrawn(system).any()
    return timed and not (graphs.reads_time or graphs.state_switches.any() or clamps)


def _without_drifting(system: System, asymptotes: list[Asymptote]) -> list[Asymptote]:
    """A state that seems to have settled, where its rates do not cancel, only moves slowly."""
    settled = np.array([asymptote.kind == "settles" for asymptote in asymptotes])
    if not (settled | system.sinks).all() or not _is_smooth(system):
        return asymptotes
    point = np.where(settled, [asymptote.value for asymptote in asymptotes], system.start)
    field = Field(system.change, system.jacobian, settled, system.counted)
    drifts = np.abs(system.change(point)) > 1e-4 * field.magnitude(point, system.jacobian(point))
    return [
        UNDETERMINED if d else asymptote
        for asymptote, d in zip(asymptotes, drifts & settled, strict=True)
    ]


def _at_rest(
    windows: Sequence[Window], asymptotes: list[Asymptote], last_chance: bool
) -> list[Asymptote]:
    """Give the states the values of a lone equilibrium that the runs are closing in on.

    It must be stable and very near. At the `last_chance`, marginal and fairly near will do.
    """
    system = windows[-1].system
    if (
        len(windows) < 3
        or not _is_smooth(system)
        or (last_chance and UNDETERMINED not in asymptotes)
    ):
        return asymptotes
    near, window = 0.05 if last_chance else 1e-3, windows[-1]
    if (np.ptp(window.values, axis=0) > 2 * near * window.largest)[~system.sinks].any():
        return asymptotes
    search = searches_of(system)[-1]
    point = search.solve(system.start)
    if point is None or len(search.neutral_directions(point)):
        return asymptotes
    sizes = np.where(point != 0, np.abs(point), window.largest + 1e-300)
    first, second, third = (
        (np.abs(each.values - point) / sizes)[:, search.moving].max() for each in windows[-3:]
    )
    closing = third < 1e-6 or (third < near and third < 0.7 * second < 0.49 * first)
    if not closing or stability_at(search, point) not in ("stable", "marginal")[: 1 + last_chance]:
        return asymptotes
    rested = (Asymptote("settles", float(value) + 0.0) for value in point)
    return [
        new if own else old for new, old, own in zip(rested, asymptotes, search.moving, strict=True)
    ]


def _without_growth(system: System, asymptotes: list[Asymptote]) -> list[Asymptote]:
    """In runs that have not got far, only what gathers up from settled states surely grows."""
    lasting = np.array([asymptote.kind in ("settles", "cycles") for asymptote in asymptotes])
    if (lasting | system.sinks).all():
        return asymptotes
    return [
        asymptote if lasts else UNDETERMINED
        for asymptote, lasts in zip(asymptotes, lasting, strict=True)
    ]


def _is_decided(
    setting: Setting, window: Window, before: Sequence[Asymptote], asymptotes: Sequence[Asymptote]
) -> bool:
    if UNDETERMINED in asymptotes:
        return False
    unbounded = np.array([asymptote.kind in ("grows", "swings") for asymptote in asymptotes])
    if (unbounded & ~window.system.sinks).any():
        return bool(window.largest[unbounded].max() > _BEYOND_DOUBT * setting.system.size)
    if unbounded.any() and window.system.graphs.reads_time:
        return False
    agreed = all(old.kind == new.kind for old, new in zip(before, asymptotes, strict=True))
    if agreed and any(asymptote.period for asymptote in asymptotes):
        return window.end >= _TIME_CONSTANTS * max(
            asymptote.period or 0.0 for asymptote in asymptotes
        )
    return agreed and window.end >= _TIME_CONSTANTS * _slowest_time(window.system)


def _slowest_time(system: System) -> float:
    """A run that is shorter than this cannot tell steady growth from slow saturation."""
    slopes = np.nan_to_num(system.jacobian(system.start), posinf=0.0, neginf=0.0)
    values, errors = spectrum(slopes, system.discrete)
    rates = np.abs(margins(values, system.discrete))
    rates = rates[rates > np.maximum(errors, 1e-10 * rates.max())]
    return (system.model.dt or 1.0) / rates.min() if len(rates) else 0.0


def _require_no_underflow(setting: Setting, system: System, final: np.ndarray) -> None:
    lost = (np.abs(final) < 1e-250) & (setting.system.start > 0) & ~overdrawn(system)
    if not lost.any() or system.graphs.state_switches.any() or system.model.events:
        return
    slopes, discrete = block(system.jacobian(final), lost), system.discrete
    if np.isfinite(slopes).all() and verdict(*spectrum(slopes, discrete), discrete) == "unstable":
        raise NotApplicable(
            f"the limit is unknown: the run takes {abridged(chosen(system.states, lost))} below "
            "the smallest number that it can hold, from where any remainder would grow back"
        )


def _after_failure(
    setting: Setting, windows: list[Window], asymptotes: list[Asymptote], error: NumericalError
) -> tuple[list[Asymptote], float, list[str]]:
    """Close in on the failure, to see whether something had grown out of all bounds by then."""
    reached = windows[-1].end if windows else 0.0
    failed, final = STRETCH * reached or setting.horizon, setting.system.start
    try:
        with time_limit(_SECONDS / 3):
            for _ in range(40):
                middle = (reached + failed) / 2
                try:
                    run = setting.run(setting.on_steps(np.array([middle])))
                    reached, final = middle, setting.states_of(run)[-1]
                except NumericalError:
                    failed = middle
    except OutOfTime:
        pass
    system = windows[-1].system if windows else setting.system
    _require_no_underflow(setting, system, final)
    huge = np.abs(final) > 1e6 * np.maximum(np.abs(system.start), max(setting.system.size, 1.0))
    note = f"No run gets further: {error.message}."
    if not huge.any():
        if all(asymptote is UNDETERMINED for asymptote in asymptotes):
            raise NotApplicable(f"the limit is unknown: {error.message}")
        return asymptotes, windows[-1].end, [note]
    signs = np.sign(windows[-1].values if windows else final[None])
    steady = (signs == np.sign(final)).all(axis=0)
    grown = [
        Asymptote("grows", math.copysign(math.inf, x)) if s else Asymptote("swings", math.nan)
        for x, s in zip(final, steady, strict=True)
    ]
    kept = [asymptote if asymptote.kind == "settles" else UNDETERMINED for asymptote in asymptotes]
    return [g if big else k for g, k, big in zip(grown, kept, huge, strict=True)], reached, [note]
