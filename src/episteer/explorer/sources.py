"""Where a model's text comes from: an example, a file in the served folder, or an upload."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from episteer.errors import DataError
from episteer.explorer.tasks import Served
from episteer.explorer.view import Request, check_size
from episteer.files import read_bytes
from episteer.formats.loading import SBML_SUFFIXES, load, model_text
from episteer.language import examples
from episteer.model.limits import MAX_FILE_BYTES
from episteer.views.words.examples import catalogue

_MOST_FILES = 200


def find(model: str) -> Served:
    """What to serve for a path or an example's name."""
    if not os.path.isfile(model):
        load(model)
        return Served(Path().resolve(), "example", model)
    path = Path(model).resolve()
    # A mistake in the text is for the page to show, but there must be a text.
    _text_of(read_bytes(path, MAX_FILE_BYTES), model, path.parent)
    return Served(path.parent, "file", path.name)


def models(request: Request) -> dict[str, Any]:
    served = request.served
    first = {"kind": served.kind, "name": served.name}
    try:
        names = sorted(os.listdir(served.folder), key=str.casefold)
    except OSError:
        names = []
    offered = [name for name in names if _is_served(served, name)]
    return {
        "examples": catalogue(),
        "files": offered[:_MOST_FILES],
        "first": first,
        "folder": str(served.folder),
    }


def open_model(request: Request) -> dict[str, Any]:
    name = request.name
    if request.kind == "example":
        return {"text": examples.text(name), "warnings": []}
    if request.kind == "upload":
        return _text_of(request.upload(), name)
    if not _is_served(request.served, name):
        raise DataError(f"the served folder has no model named '{name[:100]}'")
    path = request.served.folder / name
    return _text_of(read_bytes(path, MAX_FILE_BYTES), name, path.parent)


def _is_served(served: Served, name: str) -> bool:
    """The folder's other files may be private, so only those named like models are."""
    named = served.kind == "file" and name == served.name
    if not named and not name.lower().endswith((".epi", *SBML_SUFFIXES)):
        return False
    try:
        path = (served.folder / name).resolve()
        return path.is_relative_to(served.folder) and path.is_file()
    except (OSError, RuntimeError, ValueError):
        return False


def _text_of(content: bytes, name: str, folder: Path | None = None) -> dict[str, Any]:
    text, warnings = model_text(content, name, folder)
    check_size(text, name)
    return {"text": text, "warnings": warnings}
