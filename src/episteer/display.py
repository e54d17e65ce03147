"""How a model or a result shows itself, though its words live far above it, in `views`."""

# Not from `typing`: this file runs before the command can catch Ctrl-C, so it must be instant.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_presenters: "list[Callable[[object, str], str]]" = []


def register(presenter: "Callable[[object, str], str]") -> None:
    """`presenter(thing, view)` gives the view of that name, such as "caption" or "html"."""
    _presenters.append(presenter)


class Displayed:
    def _view(self, name: str) -> str:
        return _presenters[-1](self, name)

    def __repr__(self) -> str:
        return f"<{self._view('caption')}>"

    def _repr_html_(self) -> str:
        return self._view("html")
