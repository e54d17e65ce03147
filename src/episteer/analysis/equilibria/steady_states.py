"""R0, the equilibria and the operating point: each found once, or declined with a reason."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from episteer.analysis.dynamics.setting import Setting
from episteer.analysis.dynamics.system import NotApplicable, Withheld
from episteer.analysis.dynamics.time_limit import OutOfTime, time_limit
from episteer.analysis.equilibria.idle_events import events_are_idle
from episteer.analysis.equilibria.nudges import confirmed
from episteer.analysis.equilibria.operating_point import default_point, named_point
from episteer.analysis.equilibria.search import Search
from episteer.analysis.equilibria.stability import Equilibria, equilibria_of, searches_of
from episteer.analysis.r0.next_generation import UNDEFINED
from episteer.analysis.r0.reproduction import Reproduction, reproduction_of
from episteer.errors import NumericalError
from episteer.kernels.llvm.jit import briefly
from episteer.progress import announce
from episteer.text import date, listed

T = TypeVar("T")
_PART_SECONDS = 40.0


def require_frozen(setting: Setting) -> None:
    if setting.system.graphs.reads_time and setting.time is None:
        raise NotApplicable(
            "the rates depend on time, so there are no equilibria to speak of",
            hint="analyze --at-time T freezes the rates",
        )


class SteadyStates:
    """If `quick`, it searches less, and leaves out the inputs' thresholds. If `confirm`, the
    stability of each equilibrium is held against runs."""

    def __init__(
        self,
        setting: Setting,
        at: np.ndarray | None = None,
        quick: bool = False,
        confirm: bool = True,
    ) -> None:
        self.setting, self.system = setting, setting.system
        self.declined: dict[str, str] = {}
        self._withheld: list[str] = []
        self._at, self._quick, self._confirm = at, quick, confirm

    def attempt(self, part: str, find: Callable[[], T]) -> T | None:
        announce(f"analysing: {part}")
        try:
            with np.errstate(all="ignore"), time_limit(_PART_SECONDS), briefly():
                return find()
        except OutOfTime:
            what = part.replace("_", " ").replace("r0", "R0")
            self.declined[part] = (
                f"the work on '{what}' was stopped after {_PART_SECONDS:g} s of CPU time"
            )
        except NotApplicable as reason:
            self.declined[part] = str(reason)
            self._withheld += [str(reason)] * isinstance(reason, Withheld)
        except NumericalError as error:
            self.declined[part] = error.message
        except np.linalg.LinAlgError as error:
            self.declined[part] = f"the linear algebra failed: {str(error).lower()}"
        return None

    @cached_property
    def reproduction(self) -> Reproduction | None:
        frozen = self.setting.time is not None
        return self.attempt("r0", lambda: reproduction_of(self.system, not self._quick, frozen))

    @cached_property
    def disease_free(self) -> np.ndarray | None:
        """It can be there where R0 is undefined, as when nobody recovers."""
        if self.reproduction is not None:
            return np.array(self.reproduction.state)
        if not self.declined["r0"].startswith(UNDEFINED):
            return None
        return named_point(self.system, "disease-free")

    @cached_property
    def infected(self) -> np.ndarray | None:
        found = self.reproduction
        return None if found is None else found.infected_mask

    @cached_property
    def searches(self) -> list[Search]:
        return searches_of(self.system, self.disease_free)

    @cached_property
    def equilibria(self) -> Equilibria | None:
        return self.attempt("equilibria", self.search)

    def search(self, more_hints: Sequence[np.ndarray] = ()) -> Equilibria:
        require_frozen(self.setting)
        hints = [*([] if self.disease_free is None else [self.disease_free]), *more_hints]
        found = equilibria_of(self.searches, self.infected, hints, 0.2 if self._quick else 1.0)
        if not self._confirm:
            return found
        whole, partial = (
            tuple(confirmed(self.setting, search, equilibrium) for equilibrium in own)
            for search, own in (
                (self.searches[0], found.whole),
                (self.searches[-1], found.partial),
            )
        )
        return replace(found, whole=whole, partial=partial)

    @cached_property
    def point(self) -> np.ndarray:
        """Where to linearise: where asked, free of disease, or at the nearest equilibrium."""
        if self._at is not None:
            return self._at
        free, model = self.disease_free, self.setting.model
        # Hosts that grow without bound, and have parasitoids written as equations, are no epidemic.
        if free is not None and (model.infected or model.flows or self._rests(free)):
            return free
        found = self.equilibria
        rests = (*found.whole, *found.partial) if found else ()
        if free is not None and not any(rest.kind == "endemic" for rest in rests):
            return free
        return default_point(self.system, [rest.point for rest in rests])

    def _rests(self, states: np.ndarray) -> bool:
        return any(search.field.rests(states) for search in self.searches)

    @cached_property
    def _later(self) -> list[str]:
        """What the model does later, and the rates of one moment leave out."""
        setting, system = self.setting, self.system
        moving = {
            "schedules": any(s.times.max() > system.time for s in setting.schedules.values()),
            "events": bool(setting.model.events),
            "changes of rate": system.graphs.reads_time,
        }
        return [what for what, present in moving.items() if present]

    @cached_property
    def frozen(self) -> str:
        """For which moment the answers are, if the model changes later."""
        later, time = self._later, self.system.time
        when = date(self.setting.model.time_unit, time)
        return (
            f"for the rates {f'of {when}' if when else f'at t = {time:g}'}, "
            f"without the model's {'later ' * ('events' not in later)}{' and '.join(later)}"
        ) * bool(later)

    def _undisturbed(self) -> bool:
        """Whether all that comes later is events that leave the equilibria alone, R0's included."""
        if self._later != ["events"] or (found := self.equilibria) is None or found.partial:
            return False
        points = [rest.point for rest in found.whole]
        anchored = any(np.array_equal(self.point, point) for point in points)
        return anchored and all(events_are_idle(self.system, point) for point in points)

    def caveats(self, linear: bool = True) -> list[str]:
        """Unless `linear`, the linear form's own remark on its moment is enough for it."""
        found = self.reproduction
        given = {
            "R0": found is not None and not found.period,
            "equilibria": "equilibria" not in self.declined,
            "the linear form": "linear" not in self.declined,
        }
        parts = [part for part, present in given.items() if present]
        matters = parts and (linear or parts != ["the linear form"]) and not self._undisturbed()
        verb = "is" if len(parts) == 1 and parts != ["equilibria"] else "are"
        frozen = [f"{listed(parts)} {verb} {self.frozen}"] if self.frozen and matters else []
        own = found.warnings if found else ()
        return [*self.setting.model.warnings, *frozen, *own, *self._withheld]
