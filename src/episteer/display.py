"""How a model or a result shows itself, though its words live far above it, in `views`."""

from __future__ import annotations

import importlib
from collections.abc import Callable

# Loaded by name, like a plug-in, when something is first shown. The package cannot load it at its
# own import, which happens before the command can catch Ctrl-C.
_PLUG_IN = "episteer.views.registry"
_presenters: list[Callable[[object, str], str]] = []


def register(presenter: Callable[[object, str], str]) -> None:
    """`presenter(thing, view)` gives the view of that name, such as "caption" or "html"."""
    _presenters.append(presenter)


class Displayed:
    def _view(self, name: str) -> str:
        if not _presenters:
            importlib.import_module(_PLUG_IN)
        return _presenters[-1](self, name)

    def __repr__(self) -> str:
        return f"<{self._view('caption')}>"

    def _repr_html_(self) -> str:
        return self._view("html")
