"""`episteer analyze`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from episteer.cli import options, output
from episteer.cli.options import flag
from episteer.cli.values import read_names, read_ranges, read_values
from episteer.errors import UsageError
from episteer.files import SHEET_SUFFIXES, write_whole
from episteer.formats.loading import SBML_SUFFIXES
from episteer.model.model import Model

if TYPE_CHECKING:
    from episteer.analysis.result import Analysis

_SUFFIXES = (".json", ".tex", ".txt", ".epi", *SBML_SUFFIXES, *SHEET_SUFFIXES)

At = Annotated[
    list[str] | None,
    flag(
        "--at",
        "NAME=VALUE,...",
        "The point of the linear form, as in S=1,I=0 (states not named are 0); or start, "
        "disease-free or endemic.",
    ),
]
AtTime = Annotated[
    float | None, flag("--at-time", "T", "Use the rates and input levels of this moment.")
]
Transfer = Annotated[
    str | None,
    flag("--transfer", "FROM:TO", "A transfer function. FROM is an input, a param, or like J(0)."),
]
Vary = Annotated[
    list[str] | None,
    flag(
        "--vary", "NAME=LOW..HIGH", "Follow the equilibria and the poles along a param or an input."
    ),
]
ToDiscrete = Annotated[
    float | None, flag("--to-discrete", "DT", "Convert to steps of DT, and compare the two runs.")
]
ToContinuous = Annotated[
    bool, flag("--to-continuous", None, "Convert to continuous time, and compare the two runs.")
]
Method = Annotated[
    str | None,
    flag("--method", "NAME", "To discrete: zoh (default) or euler. Back: log (default) or euler."),
]
Symbolic = Annotated[bool, flag("--symbolic", None, "Add formulas.")]
Budget = Annotated[
    float | None,
    flag(
        "--budget",
        "SECONDS",
        "CPU time for exact and symbolic work. Default: 15, or 4 if none is asked for.",
    ),
]
Latex = Annotated[bool, flag("--latex", None, "Print a LaTeX document in place of the summary.")]
Show = Annotated[
    list[str] | None,
    flag(
        "--show",
        "NAME,...",
        "What --plot draws: linear, effective, poles, bifurcations, bode, step, ages, structure "
        "or conversion.",
    ),
]
Out = Annotated[
    Path | None,
    flag(
        "--out",
        "FILE",
        "Write the analysis (.json, .tex, .txt), or else the converted model or the linear form "
        "(.epi, .xml, .csv).",
    ),
]


def command(
    model: options.ModelName,
    at: At = None,
    at_time: AtTime = None,
    transfer: Transfer = None,
    vary: Vary = None,
    to_discrete: ToDiscrete = None,
    to_continuous: ToContinuous = False,
    method: Method = None,
    symbolic: Symbolic = False,
    budget: Budget = None,
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    out: Out = None,
    plot: options.Plot = None,
    show: Show = None,
    latex: Latex = False,
    as_json: options.Json = False,
) -> None:
    """Conserved totals, R0, equilibria, the linear form, the limit and growth, as they apply."""
    settings = options.read_settings(model, sets, inputs, until)
    options.check_outputs(out, _SUFFIXES, plot)
    if latex and as_json:
        raise UsageError("give either --latex or --json", hint="--out FILE.tex goes with --json")
    if show and plot is None:
        raise UsageError("--show says what --plot draws", hint="add --plot FILE.png")
    from episteer.analysis.analyze import analyze

    result = analyze(
        settings.model,
        at=_point(settings.model, at),
        at_time=at_time,
        transfer=transfer,
        vary=read_ranges(vary) or None,
        to_discrete=to_discrete,
        to_continuous=to_continuous,
        method=method,
        symbolic=symbolic,
        budget=budget,
        **settings.keywords,
    )
    output.draw(result, plot, show=read_names(show) or None)
    if out is not None:
        _write(result, out)
    output.show(result, as_json, (lambda found: found.to_latex().rstrip()) if latex else str)


def _point(model: Model, texts: list[str] | None) -> Any:
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return texts[0].strip()
    return read_values(model, texts, "--at") or None


def _write(result: Analysis, path: Path) -> None:
    from episteer.formats.saving import save

    suffix = path.suffix.lower()
    if suffix == ".json":
        output.write_json(path, result.to_dict())
    elif suffix in (".tex", ".txt"):
        write_whole(path, result.to_latex() if suffix == ".tex" else f"{result}\n")
    elif (source := result.conversion or result.linear) is not None:
        output.warn(save(source.model, path))
    else:
        raise UsageError(f"cannot write {path}: {result.declined['linear']}")
    output.wrote(path)
