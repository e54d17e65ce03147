"""The `episteer` command. It imports only the subcommand that was asked for."""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from episteer.cli import interrupts, output
from episteer.errors import UsageError, did_you_mean
from episteer.files import explaining_garbled_text, guarding_inputs
from episteer.version import __version__

# Each is the function `command` in the module of its name.
COMMANDS = {
    "examples": "List the built-in models, or print one.",
    "check": "Check a model, and find its conserved totals and leaks.",
    "simulate": "Run a model: final values, peaks, tables and plots.",
    "analyze": "Equilibria, R0, linear form, transfer functions and growth.",
    "control": "Find the cheapest plan that keeps a limit.",
    "stress": "Find where a plan breaks.",
    "sweep": "Run many cases, and find which params matter.",
    "data": "Show how a data file is read.",
    "fit": "Estimate params from data.",
    "forecast": "Forecast the coming reports, and score such forecasts.",
    "convert": "Convert between .epi, SBML and matrices, or to LaTeX.",
    "diagram": "Draw the flows, or export them as DOT or Mermaid.",
    "report": "Write one self-contained page about a model and its plan.",
    "serve": "Open the explorer, with sliders, in a browser.",
}


def main() -> NoReturn:
    """The entry point of the process."""
    output.tolerate_any_encoding()
    interrupts.watch()
    status = run(sys.argv[1:])
    output.drop_unwritable()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    as_json = "--json" in arguments and not {"--help", "-h"} & set(arguments)
    with output.session(as_json), guarding_inputs():
        try:
            with explaining_garbled_text():
                status = _dispatch(list(arguments))
            output.flush()
        except (Exception, KeyboardInterrupt) as error:
            return output.explain(KeyboardInterrupt() if interrupts.seen() else error)
    return status


def _dispatch(arguments: list[str]) -> int:
    name, *rest = arguments or ["--help"]
    if name in ("--version", "-V"):
        output.say(f"episteer {__version__}")
    elif name == "help" and rest:
        return _dispatch([rest[0], "--help"])
    elif name in ("--help", "-h", "help"):
        output.say(_overview())
    elif name in COMMANDS:
        return _invoke(name, rest)
    else:
        hint = did_you_mean(name[:100], COMMANDS) or f"the commands are {', '.join(COMMANDS)}"
        raise UsageError(f"there is no command '{name[:100]}'", hint=hint)
    return 0


def _overview() -> str:
    listed = "\n".join(f"  {name:<9} {purpose}" for name, purpose in COMMANDS.items())
    return (
        "Usage: episteer COMMAND [MODEL] [OPTIONS]\n\n"
        "Write an epidemic or population model once; simulate, analyse, fit and steer it.\n\n"
        f"Commands:\n{listed}\n\n"
        "MODEL is a file or an example's name. To begin, try:\n"
        "  episteer simulate sir\n"
        "  episteer report covid-masks\n\n"
        "episteer COMMAND --help lists a command's flags; episteer --version gives the version."
    )


def load_command(name: str) -> Any:
    """The subcommand, as Typer builds it from its function."""
    import typer

    from episteer.cli.options import read_numbers_alike

    class Command(typer.core.TyperCommand):
        def get_help(self, ctx: Any) -> str:
            """Without Python's types, and with brackets only for what may be left out."""
            return re.sub(r" <str>|[{}]|(?<=\[)\[|\](?=\])", "", super().get_help(ctx))

    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    function = importlib.import_module(f"episteer.cli.{name}").command
    read_numbers_alike(function)
    settings = {"help_option_names": ["--help", "-h"]}
    app.command(name, cls=Command, context_settings=settings)(function)
    return typer.main.get_command(app)


def _invoke(name: str, arguments: list[str]) -> int:
    import typer

    # Typer exports no name for the base of the errors in a command line.
    wrong_usage: Any = typer.BadParameter.__base__
    command = load_command(name)
    try:
        with command.make_context(f"episteer {name}", arguments) as context:
            command.invoke(context)
    except typer.Exit as stop:
        return stop.exit_code
    except wrong_usage as error:
        message = error.format_message().rstrip(".")
        hint = f"see: episteer {name} --help"
        raise UsageError(message[:1].lower() + message[1:], hint=hint) from None
    return 0
