"""Code that rides along with the stepping loop, such as that for derivatives."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Value
from episteer.kernels.system import System


class Rider:
    """The loop calls these while it is emitted. This rider adds nothing."""

    reads_steps = False  # it needs the dense output of every step
    brief = False  # its kernel mostly runs for less time than optimising it would take

    def begin(self, frame: Frame, fresh: Value) -> None:
        """The `fresh` lanes have their starting values."""

    def before_settling(self, frame: Frame) -> None:
        """Schedules, latches and events have yet to catch up with the time."""

    def firing(self, frame: Frame, number: int, lanes: Value) -> None:
        """An event is about to make its assignments."""

    def after_settling(self, frame: Frame) -> None:
        """The running lanes are up to date, and have their next stop."""

    def stepped(self, frame: Frame, lanes: Value, size: Value, end: Value) -> None:
        """`lanes` are about to move to the time `end`, within a continuous step of `size`."""


@dataclass
class RiddenSystem(System):
    rider: Rider = field(default_factory=Rider)


def with_rider(system: System, rider: Rider) -> RiddenSystem:
    return RiddenSystem(**{f.name: getattr(system, f.name) for f in fields(System)}, rider=rider)


def rider_on(system: System) -> Rider:
    return system.rider if isinstance(system, RiddenSystem) else Rider()


def rider_of(frame: Frame) -> Rider:
    return rider_on(frame.system)
