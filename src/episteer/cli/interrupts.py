"""Ctrl-C ends a command within a second, also while compiled code has the main thread."""

from __future__ import annotations

import os
import signal
import socket
import threading
import time
from contextlib import suppress

INTERRUPTED = 130
# Time for the main thread to stop by itself, and remove any half-written file.
_GRACE_SECONDS = 0.7
# A progress bar hides it.
_SHOW_CURSOR = b"\x1b[?25h\n"

_seen = threading.Event()


def seen() -> bool:
    """Whether Ctrl-C was pressed. Some libraries report it as an error of their own."""
    return _seen.is_set()


def watch() -> None:
    """Take over the process's signals. Python's handlers run only between two bytecodes."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    ends = socket.socketpair()
    ends[1].setblocking(False)
    signal.set_wakeup_fd(ends[1].fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_end_when_signalled, args=(ends,), daemon=True).start()


def _end_when_signalled(ends: tuple[socket.socket, socket.socket]) -> None:
    while ends[0].recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
        pass
    _seen.set()
    time.sleep(_GRACE_SECONDS)
    with suppress(OSError):
        if os.name == "posix" and os.isatty(2):
            os.write(2, _SHOW_CURSOR)
    os._exit(INTERRUPTED)
