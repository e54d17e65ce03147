"""`episteer check`."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

from episteer.cli import options, output
from episteer.cli.options import flag

Closed = Annotated[
    bool, flag("--closed", None, "Fail if anything but an input changes the sum of the states.")
]
Contacts = Annotated[
    str | None, flag("--contacts", "NAME", "Fail if this contact matrix is not mutual.")
]
Population = Annotated[
    str | None, flag("--population", "NAME", "The sizes of the groups, for --contacts.")
]


def command(
    model: options.ModelName,
    closed: Closed = False,
    contacts: Contacts = None,
    population: Population = None,
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Check a model: read it, find its conserved totals and leaks, and try a run."""
    settings = options.read_settings(model, sets, inputs, until)
    options.check_outputs(out, (".json",))
    from episteer.analysis.conservation.check import check

    result = check(
        settings.model, closed=closed, contacts=contacts, population=population, **settings.keywords
    )
    if out is not None:
        output.write_json(out, result.to_dict())
        output.wrote(out)
    # The summary already gives the problems, which JSON has among its warnings too.
    unsaid = tuple(warning for warning in result.warnings if warning not in result.problems)
    output.show(result if as_json else replace(result, warnings=unsaid), as_json, str, ok=result.ok)
