"""A model from a file of any format that Episteer reads, or from a built-in example."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

from episteer.errors import DataError, UsageError, did_you_mean
from episteer.files import decode, read_bytes
from episteer.language import examples
from episteer.language.reader import parse
from episteer.model import limits
from episteer.model.model import Model

SBML_SUFFIXES = (".xml", ".sbml")
MATRIX_SUFFIXES = (".csv", ".tsv", ".xlsx")


def load(source: str | os.PathLike[str]) -> Model:
    """The model in a `.epi` or SBML file, or the built-in example of that name."""
    if not isinstance(source, str | os.PathLike):
        raise UsageError(f"a model is given by its path or an example's name, not {source!r:.60}")
    name = os.fspath(source)
    if not os.path.isfile(name) and name in examples.names():
        return parse(examples.text(name), name=f"{name}.epi", folder=examples.folder())
    if not os.path.exists(name):
        raise _not_found(name)
    path = Path(name)
    if path.suffix.lower() in MATRIX_SUFFIXES:
        hint = "turn a matrix into one with: episteer convert FILE --time discrete --out model.epi"
        raise DataError(f"{name} is a table, not a model", hint=hint)
    content = read_bytes(path, limits.MAX_FILE_BYTES)
    if path.suffix.lower() in SBML_SUFFIXES or re.match(rb"\s*<(\?xml|sbml)", content):
        from episteer.formats.sbml.reader import read_sbml

        return read_sbml(content, name)
    text, encoding = decode(content, name)
    model = parse(text, name=name, folder=path.parent)
    if encoding == "cp1252":
        guess = f"{name} is not UTF-8 and was read as Windows-1252; check its accented letters"
        return replace(model, warnings=(guess, *model.warnings))
    return model


def _not_found(name: str) -> DataError:
    if "\n" in name:
        return DataError("this is not a path", hint="to read a model's text, use parse(text)")
    try:
        beside = [os.path.join(os.path.dirname(name), n) for n in os.listdir(Path(name).parent)]
    except (OSError, ValueError):
        beside = []
    models = [path for path in beside if path.lower().endswith((".epi", *SBML_SUFFIXES))]
    hint = did_you_mean(name[:300], [*examples.names(), *models])
    return DataError(
        f"there is no file or example named '{name[:300]}'",
        hint=hint or f"the examples are {', '.join(examples.names())}",
    )
