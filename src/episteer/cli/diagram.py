"""`episteer diagram`."""

from __future__ import annotations

from typing import Annotated

from episteer.cli import options, output
from episteer.errors import UsageError
from episteer.formats.loading import load
from episteer.views.diagram.diagram import SUFFIXES, Diagram, diagram

Format = Annotated[
    str | None, options.flag("--format", "NAME", "Print it as mermaid (the default), dot or svg.")
]

_FORMATS = {"mermaid": Diagram.to_mermaid, "dot": Diagram.to_dot, "svg": Diagram.to_svg}


def command(
    model: options.ModelName,
    form: Format = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Draw the flows. --out takes .svg, .png, .pdf, .dot or .gv (Graphviz) and .mmd (Mermaid)."""
    if form is not None and form.lower() not in _FORMATS:
        raise UsageError(f"there is no format '{form}'", hint="choose mermaid, dot or svg")
    drawn = diagram(load(model))
    options.check_outputs(out, SUFFIXES, plot)
    files = [path for path in (out, plot) if path is not None]
    for path in files:
        drawn.save(path)
        output.wrote(path)
    if files and form is None and not as_json:
        output.warn(drawn.warnings)
    else:
        write = _FORMATS[(form or "mermaid").lower()]
        output.show(drawn, as_json, lambda each: write(each).rstrip("\n"))
