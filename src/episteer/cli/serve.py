"""`episteer serve`."""

from __future__ import annotations

import os
import sys
import threading
import webbrowser
from typing import Annotated

import typer

from episteer.cli import output
from episteer.cli.options import flag
from episteer.errors import UsageError
from episteer.extras import require

First = Annotated[
    str,
    typer.Argument(
        metavar="[MODEL]",
        help="A .epi or SBML file, or an example's name. Default: sir.",
        show_default=False,
    ),
]
Port = Annotated[
    int | None, flag("--port", "N", "0 takes any free port. Default: 8765, if that is free.")
]
NoBrowser = Annotated[bool, flag("--no-browser", None, "Only print the page's address.")]


def command(model: First = "sir", port: Port = None, no_browser: NoBrowser = False) -> None:
    """Open the explorer: change a number or drag a schedule, and watch the curves."""
    if port is not None and not 0 <= port <= 65535:
        raise UsageError(f"--port must be from 0 to 65535, not {port}")
    for module in ("starlette", "uvicorn", "plotly"):
        require(module, "explorer", "the explorer")
    from episteer.explorer.server import serve
    from episteer.explorer.sources import find

    def ready(address: str) -> None:
        output.say(f"The explorer is at {address}")
        output.note("Press Ctrl-C to stop it.")
        if not no_browser and _someone_is_watching():
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    serve(find(model), port, ready)


def _someone_is_watching() -> bool:
    """Without a display, Linux would start a text browser in this terminal."""
    display = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    return sys.stdout.isatty() and bool(display)
