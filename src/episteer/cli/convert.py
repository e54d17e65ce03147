"""`episteer convert`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated

import typer

from episteer.cli import options, output
from episteer.errors import UsageError
from episteer.files import SHEET_SUFFIXES
from episteer.formats.loading import load
from episteer.formats.saving import SUFFIXES, save
from episteer.model.model import Model

File = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="A .epi or SBML file, a matrix (.csv, .tsv, .xlsx), or an example's name.",
        show_default=False,
    ),
]
Out = Annotated[
    Path,
    options.flag(
        "--out", "FILE", "Write .epi, SBML (.xml, .sbml), LaTeX (.tex) or a matrix (.csv)."
    ),
]
Time = Annotated[
    str | None,
    options.flag("--time", "discrete|continuous", "Whether a matrix gives next states or rates."),
]


def command(file: File, out: Out, time: Time = None, as_json: options.Json = False) -> None:
    """Convert between .epi, SBML and matrices, or to LaTeX."""
    model = _read(file, time)
    if os.path.exists(file) and out.exists() and out.samefile(file):
        raise UsageError(f"--out names {file}, the file to convert", hint="choose another name")
    options.check_outputs(out, SUFFIXES)
    warnings = [*model.warnings, *save(model, out)]
    if as_json:
        output.print_json({"file": os.fspath(out), "warnings": warnings})
    else:
        output.wrote(out)
        output.warn(warnings)


def _read(file: str, time: str | None) -> Model:
    if Path(file).suffix.lower() in SHEET_SUFFIXES:
        from episteer.formats.matrix import read_matrix_model

        return read_matrix_model(file, time)
    model = load(file)
    own = "discrete" if model.discrete else "continuous"
    if time not in (None, own):
        hint = "to change a linear model's kind of time, use es.discretize or es.to_continuous"
        raise UsageError(f"--time is for a matrix, and this model is in {own} time", hint=hint)
    return model
