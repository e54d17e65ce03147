"""A model written to a file, in the format that its extension names."""

from __future__ import annotations

import os
from pathlib import Path

from episteer.errors import EpisteerError, UsageError
from episteer.files import SHEET_SUFFIXES, write_whole
from episteer.formats.loading import SBML_SUFFIXES
from episteer.language.reader import parse
from episteer.language.writer import write_model
from episteer.model.model import Model, require_model
from episteer.model.stays import with_stages

SUFFIXES = (".epi", *SBML_SUFFIXES, ".tex", *SHEET_SUFFIXES)


def save(model: Model, path: str | os.PathLike[str]) -> tuple[str, ...]:
    """Write `model` as `.epi`, SBML (`.xml`, `.sbml`), LaTeX (`.tex`) or a matrix (`.csv`).

    Returns a warning for each part of the model that the format cannot hold.
    """
    require_model(model)
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"a path must be text, not {path!r:.60}")
    suffix = Path(path).suffix.lower()
    if suffix in SBML_SUFFIXES:
        from episteer.formats.sbml.writer import write_sbml

        text, warnings = write_sbml(with_stages(model))
        write_whole(path, text)
        lost = ["drift"] * bool(model.drifts) + ["observe"] * bool(model.observations)
        return (*warnings, *(f"SBML has no '{word}' lines, so they are left out" for word in lost))
    if suffix == ".epi":
        text = standalone_text(model)
        write_whole(path, text)
        if model.sizes and text != model.text:
            return (f"in this file, groups and stages no longer follow {', '.join(model.sizes)}",)
    elif suffix == ".tex":
        from episteer.formats.latex import font_warnings, write_latex

        document = write_latex(model)
        write_whole(path, document)
        return font_warnings(document)
    elif suffix in SHEET_SUFFIXES:
        from episteer.formats.matrix import write_matrix

        return write_matrix(model, path)
    else:
        hint = "end it in .epi, .xml or .sbml, .tex, or .csv for a matrix"
        raise UsageError(f"cannot tell the format of {path} from its name", hint=hint)
    return ()


def standalone_text(model: Model) -> str:
    """The model's own text, with its comments, if that says it all and needs no table."""
    written = write_model(model)
    try:
        same = write_model(parse(model.text, confine=True)) == written
    except EpisteerError:
        return written
    return model.text if same else written
