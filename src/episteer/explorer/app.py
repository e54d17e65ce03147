"""The routes: the page's files, and a task's answer as lines of JSON."""

from __future__ import annotations

import asyncio
import importlib.resources
import mimetypes
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send

from episteer.errors import EpisteerError, NumericalError
from episteer.explorer.guard import OwnPageOnly
from episteer.explorer.pool import Pool
from episteer.explorer.tasks import TASKS
from episteer.text import DECIMAL_COMMA, describe_error, to_json

_SECONDS_TO_SEND = 10


def build_app(pool: Pool) -> Starlette:
    # Windows takes these from its registry, where they are often wrong.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    plotly = str(importlib.resources.files("plotly") / "package_data" / "plotly.min.js")
    comma = f"export const DECIMAL_COMMA = /{DECIMAL_COMMA.pattern}/;"

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        await pool.warm(["curves", "dynamics"])
        yield
        await pool.close()

    async def ask(request: Request) -> Response:
        task = request.path_params["task"]
        if task not in TASKS:
            raise HTTPException(404, "There is no such task.")
        return _Answer(pool, task, await _body(request, TASKS[task].most_bytes))

    routes = [
        Route("/api/{task}", ask, methods=["POST"]),
        Route("/plotly.js", lambda request: FileResponse(plotly)),
        Route("/decimal-comma.js", lambda request: Response(comma, media_type="text/javascript")),
        Mount("/", StaticFiles(directory=Path(__file__).parent / "static", html=True)),
    ]
    return Starlette(routes=routes, middleware=[Middleware(OwnPageOnly)], lifespan=lifespan)


async def _body(request: Request, most: int) -> bytes:
    # No form on another site can send this type, even in a browser that names no origin.
    if request.headers.get("content-type", "").partition(";")[0] != "application/json":
        raise HTTPException(415, "A request must be JSON.")
    body = bytearray()
    try:
        async with asyncio.timeout(_SECONDS_TO_SEND):
            async for piece in request.stream():
                body += piece
                if len(body) > most:
                    raise HTTPException(413, f"This is larger than the limit of {most / 1e6:g} MB.")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "The request did not arrive in time.") from None
    return bytes(body)


class _Answer(Response):
    """Relays a worker's lines. The page cancels the work by closing the connection."""

    def __init__(self, pool: Pool, task: str, request: bytes) -> None:
        self._pool, self._task, self._request = pool, task, request

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = [(b"content-type", b"application/x-ndjson")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        # Once the body is read, all that is left to receive is the end of the connection.
        work, hang_up = asyncio.ensure_future(self._work(send)), asyncio.ensure_future(receive())
        try:
            await asyncio.wait([work, hang_up], return_when=asyncio.FIRST_COMPLETED)
            if work.done():
                await send({"type": "http.response.body", "body": work.result()})
        finally:
            work.cancel()
            hang_up.cancel()

    async def _work(self, send: Send) -> bytes:
        async def relay(line: bytes) -> None:
            await send({"type": "http.response.body", "body": line, "more_body": True})

        task = TASKS[self._task]
        try:
            async with asyncio.timeout(task.seconds):
                return await self._pool.ask(task.lane, self._task, self._request, relay)
        except TimeoutError:
            failure: EpisteerError = NumericalError(
                f"this was stopped after {task.seconds:g} seconds, the explorer's limit",
                hint="try a shorter run, or the command line, which has no such limit",
            )
        except EpisteerError as error:
            failure = error
        return to_json({"error": describe_error(failure)}).encode() + b"\n"
