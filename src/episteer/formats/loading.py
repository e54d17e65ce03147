"""A model from a file of any format that Episteer reads, or from a built-in example."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from episteer.errors import DataError, UsageError, did_you_mean
from episteer.files import SHEET_SUFFIXES, decode, read_bytes
from episteer.language import examples
from episteer.language.reader import parse
from episteer.model import limits
from episteer.model.model import Model

SBML_SUFFIXES = (".xml", ".sbml")
_PACKED = {
    b"PK\3\4": ("an archive or a Word file", "unpack the model, or save it as plain text"),
    b"\x1f\x8b": ("compressed", "unpack it first"),
    b"{\\rtf": ("rich text", "save it as plain text"),
    b"%PDF": ("a PDF", "copy the model into a plain text file"),
}


def load(source: str | os.PathLike[str]) -> Model:
    """The model in a `.epi` or SBML file, or the built-in example of that name."""
    if not isinstance(source, str | os.PathLike):
        raise UsageError(f"a model is given by its path or an example's name, not {source!r:.60}")
    name = os.fspath(source)
    if not os.path.isfile(name) and name in examples.names():
        return parse(examples.text(name), name=f"{name}.epi", folder=examples.folder())
    if not os.path.exists(name):
        raise _not_found(name)
    _refuse_table(name)
    content = read_bytes(name, limits.MAX_FILE_BYTES)
    if _is_sbml(content, name):
        return _read_sbml(content, name, Path(name).parent)
    text, warnings = model_text(content, name)
    model = parse(text, name=name, folder=Path(name).parent)
    return replace(model, warnings=(*warnings, *model.warnings)) if warnings else model


def model_text(
    content: bytes, name: str, folder: Path | None = None
) -> tuple[str, tuple[str, ...]]:
    """A model file as `.epi` text, and warnings. SBML is converted; other text is not checked.

    Without a `folder`, as for an upload, no other file is read.
    """
    _refuse_table(name)
    if _is_sbml(content, name):
        from episteer.language.writer import write_model

        model = _read_sbml(content, name, folder)
        return write_model(model), model.warnings
    _refuse_packed(content, name)
    text, encoding = decode(content, name)
    guess = f"{name} is not UTF-8 and was read as Windows-1252; check its accented letters"
    return text, (guess,) * (encoding == "cp1252")


def _is_sbml(content: bytes, name: str) -> bool:
    # Dropping zeros and byte-order marks makes the opening the same in every encoding.
    opening = content[:1000].translate(None, b"\0\xef\xbb\xbf\xfe\xff").lstrip()
    return name.lower().endswith(SBML_SUFFIXES) or opening.startswith((b"<?xml", b"<sbml"))


def _read_sbml(content: bytes, name: str, folder: Path | None) -> Model:
    from episteer.formats.sbml.reader import read_sbml

    _refuse_packed(content, name)
    return read_sbml(content, name, folder)


def _refuse_table(name: str) -> None:
    if name.lower().endswith(SHEET_SUFFIXES):
        hint = "turn a matrix into one with: episteer convert FILE --time discrete --out model.epi"
        raise DataError(f"{name} is a table, not a model", hint=hint)


def _refuse_packed(content: bytes, name: str) -> None:
    for opening, (what, hint) in _PACKED.items():
        if content.startswith(opening):
            raise DataError(f"{name} is {what}, not a model's text", hint=hint)


def _not_found(name: str) -> DataError:
    if "\n" in name:
        return DataError("this is not a path", hint="to read a model's text, use parse(text)")
    try:
        beside = [os.path.join(os.path.dirname(name), n) for n in os.listdir(Path(name).parent)]
    except (OSError, ValueError):
        beside = []
    models = [
        path for path in beside if path.lower().endswith((".epi", ".epi.txt", *SBML_SUFFIXES))
    ]
    hint = did_you_mean(name[:300], [*examples.names(), *models])
    return DataError(
        f"there is no file or example named '{name[:300]}'",
        hint=hint or f"the examples are {', '.join(examples.names())}",
    )
