"""How long work tells its caller where it is, and learns that it should stop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_guard: ContextVar[Callable[[], None] | None] = ContextVar("guard", default=None)


@contextmanager
def watching(
    listener: Listener | None = None, guard: Callable[[], None] | None = None
) -> Iterator[None]:
    """Send progress to `listener`, and call `guard` often: it stops the work by raising."""
    listener_token = _listener.set(listener or _listener.get())
    guard_token = _guard.set(guard or _guard.get())
    try:
        yield
    finally:
        _listener.reset(listener_token)
        _guard.reset(guard_token)


def checkpoint() -> None:
    """Give the caller a chance to cancel."""
    guard = _guard.get()
    if guard is not None:
        guard()


def announce(stage: str, share_done: float | None = None) -> None:
    """Say what is being done, and what share of it is finished if that is known."""
    checkpoint()
    listener = _listener.get()
    if listener is not None:
        listener(stage, share_done)
