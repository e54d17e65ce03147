"""The files that the page offers. They go to the browser, never into the served folder."""

from __future__ import annotations

import base64
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from episteer.errors import UsageError
from episteer.explorer.view import Request
from episteer.formats.saving import save
from episteer.language.writer import with_values
from episteer.simulation.simulate import simulate
from episteer.views.plots.plot import plot
from episteer.views.plots.style import save_figure

_LARGEST_FILE = 50_000_000


def download(request: Request) -> dict[str, Any]:
    suffix = request.get("suffix", str)
    if suffix not in _WRITERS:
        raise UsageError(f"the explorer makes no '{suffix[:20]}' file")
    content = written(suffix, partial(_WRITERS[suffix], request))
    # A model with other numbers must not take the name of the one that it came from.
    changed = suffix == ".epi" and request.values and not request.get("edited", bool)
    return {"name": f"{request.stem}{'-changed' * bool(changed)}{suffix}", "content": content}


def written(suffix: str, write: Callable[[Path], object]) -> str:
    """What `write` puts in a file, in base 64. No name of the user's comes near the disk."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"download{suffix}"
        write(path)
        if path.stat().st_size > _LARGEST_FILE:
            hint = "use the command that the page shows, with --out"
            raise UsageError("the file is too large for the explorer", hint=hint)
        return base64.b64encode(path.read_bytes()).decode()


def _model(request: Request, path: Path) -> None:
    """The text with the sliders' numbers. An example's tables go into it, as users lack them."""
    text = with_values(request.model, request.values)
    if request.kind == "example":
        save(replace(request, fields=request.fields | {"text": text}).model, path)
    else:
        path.write_text(text, encoding="utf-8")


def _table(request: Request, path: Path) -> None:
    simulate(request.model, **request.keywords).save(path)


def _picture(request: Request, path: Path) -> None:
    pins = {pin.get("label", str): pin for pin in request.parts("pins")}
    views = {"now" if pins else "": request, **pins}
    runs = {label: simulate(view.model, **view.keywords) for label, view in views.items()}
    save_figure(plot(runs, log=request.get("log", bool)), path)


def _report(request: Request, path: Path) -> None:
    """On the schedule that the page shows, or else on a plan that the report finds."""
    from episteer.views.report.report import report

    keywords = request.keywords
    report(request.model, **keywords, plan=not keywords["inputs"]).save(path)


_WRITERS: dict[str, Callable[[Request, Path], None]] = {
    ".epi": _model,
    ".csv": _table,
    ".png": _picture,
    ".html": _report,
}
