"""The explorer's server, on loopback only."""

from __future__ import annotations

import os
import socket
from collections.abc import Callable

import uvicorn

from episteer.errors import UsageError
from episteer.explorer.app import build_app
from episteer.explorer.pool import Pool
from episteer.explorer.tasks import Served

_LOOPBACK = "127.0.0.1"
_USUAL_PORT = 8765


def serve(served: Served, port: int | None, ready: Callable[[str], None]) -> None:
    """Serve until interrupted. `ready` gets the page's address."""
    pool = Pool(served)

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            # Otherwise it would wait for work in progress.
            await pool.close()
            await super().shutdown(sockets)

    config = uvicorn.Config(
        build_app(pool), log_level="error", ws="none", lifespan="on", proxy_headers=False
    )
    with _listener(port) as listener:
        ready(f"http://{_LOOPBACK}:{listener.getsockname()[1]}/")
        Server(config).run([listener])


def _listener(port: int | None) -> socket.socket:
    """On `port`; without one, on the usual port if that is free, and else on any."""
    # asyncio turns off Nagle's delay, 40 ms an answer, only on a socket that names its protocol.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    if os.name == "posix":
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((_LOOPBACK, _USUAL_PORT if port is None else port))
        listener.listen()
    except OSError as error:
        listener.close()
        if port is None:
            return _listener(0)
        reason = str(error.strerror).lower()
        raise UsageError(f"cannot use port {port}: {reason}", hint="leave out --port") from None
    return listener
