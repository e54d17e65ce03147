"""`episteer examples`."""

from __future__ import annotations

from typing import Annotated

import typer

from episteer.cli import options, output
from episteer.language import examples
from episteer.text import table
from episteer.views.words.examples import catalogue

Name = Annotated[str | None, typer.Argument(metavar="NAME", help="The example to print.")]


def command(name: Name = None, as_json: options.Json = False) -> None:
    """List the built-in models, or print one's text."""
    if name is None and as_json:
        output.print_json({"examples": catalogue()})
    elif name is None:
        output.say(table(None, [(each["name"], each["title"]) for each in catalogue()], indent=0))
    elif as_json:
        output.print_json({"name": name, "text": examples.text(name)})
    else:
        output.say(examples.text(name).rstrip("\n"))
