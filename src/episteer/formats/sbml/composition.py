"""A model made of submodels (SBML's package `comp`), flattened by libsbml.

libsbml would open any path that a file names, and trusts what it finds there. So the files are
found and checked here, and libsbml sees only copies of them in a folder of their own.
"""

from __future__ import annotations

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

from episteer.errors import ModelError
from episteer.files import read_bytes
from episteer.formats.sbml.document import Document, libsbml
from episteer.model import limits

# libsbml's time grows faster than the number of elements.
MAX_FLAT_ELEMENTS = 50_000
_MOST_LEVELS = 30
_SCHEME = re.compile(r"[A-Za-z][\w+.-]+:|[/\\]{2}")


def flatten(document: Document, folder: Path | None) -> None:
    """Write out the submodels of `document`. Other files may lie in `folder` or below it."""
    files = _Files(document, folder)
    if files.size(document, document.model, 0) > MAX_FLAT_ELEMENTS:
        feature = f"a model of more than {MAX_FLAT_ELEMENTS:,} elements, once flattened,"
        raise document.refusal(document.model, feature)
    with TemporaryDirectory() as copies:
        files.copy_to(Path(copies))
        document.sbml.setLocationURI(f"file:{Path(copies, 'main.xml').as_posix()}")
        _validate(document)
        options = libsbml().ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        failed = document.sbml.convert(options)
    if files.external:
        document.forget_lines()
    document.refuse_errors()
    if failed:
        raise ModelError(f"the submodels of {document.name} cannot be flattened")


def _validate(document: Document) -> None:
    """Flattening would settle an id that is used twice, or a wrong replacement, in silence."""
    sbml = libsbml()
    for part in (
        "UNITS_CONSISTENCY",
        "SBO_CONSISTENCY",
        "MODELING_PRACTICE",
        "OVERDETERMINED_MODEL",
    ):
        document.sbml.setConsistencyChecks(getattr(sbml, f"LIBSBML_CAT_{part}"), False)
    document.sbml.checkConsistency()
    document.refuse_errors()


class _Files:
    """The files that the submodels come from."""

    def __init__(self, main: Document, folder: Path | None) -> None:
        self._main = main
        self._folder = folder.resolve() if folder else None
        self.external: dict[Path, Document] = {}
        self._sources: dict[tuple[Document, str], Path] = {}
        self._sizes: dict[tuple[Document, str], int] = {}

    def size(self, document: Document, model: Any, level: int) -> int:
        """How many elements `model` has with all its submodels."""
        key = document, model.getId()
        if key not in self._sizes:
            plugin = model.getPlugin("comp")
            parts = plugin.getListOfSubmodels() if plugin else ()
            found = (self._definition(document, p, p.getModelRef(), level + 1) for p in parts)
            inner = sum(self.size(*definition, level + 1) for definition in found)
            self._sizes[key] = 1 + model.getListOfAllElements().getSize() + inner
        return self._sizes[key]

    def _definition(
        self, document: Document, user: Any, name: str, level: int
    ) -> tuple[Document, Any]:
        """The model called `name` in `document`, and the file that really holds it."""
        plugin = document.sbml.getPlugin("comp")
        if level > _MOST_LEVELS:
            message = f"the model '{name}' contains itself, or more than {_MOST_LEVELS} levels"
            raise document.error(document.model, message)
        if name in ("", document.model.getId()):
            return document, document.model
        if plugin and (own := plugin.getModelDefinition(name)) is not None:
            return document, own
        if not plugin or (link := plugin.getExternalModelDefinition(name)) is None:
            raise ModelError(f"{document.name} has no model '{name}' for '{user.getId()}'")
        path = self._sources[document, name] = self._path(document, link)
        if path not in self.external:
            self.external[path] = Document(read_bytes(path, limits.MAX_FILE_BYTES), str(path))
        return self._definition(self.external[path], link, link.getModelRef(), level + 1)

    def _path(self, document: Document, link: Any) -> Path:
        source = link.getSource().removeprefix("file:")

        def refusal(problem: str, hint: str) -> ModelError:
            return document.error(link, f"the submodel's file '{source[:200]}' {problem}", hint)

        if self._folder is None:
            raise refusal("cannot be read for an upload", "open the model from its folder")
        if _SCHEME.match(source):
            raise refusal("is a URL, which is never fetched", "save it beside the model")
        home = self._folder if document is self._main else Path(document.name).parent
        try:
            path = (home / unquote(source).replace("\\", "/")).resolve()
            if not path.is_relative_to(self._folder):
                raise refusal("is outside the model's folder", "move it into that folder")
            if path.is_file():
                return path
        except (OSError, RuntimeError, ValueError):
            pass
        raise refusal("is not there", "put it beside the model")

    def copy_to(self, copies: Path) -> None:
        names = {path: f"{number}.xml" for number, path in enumerate(self.external)}
        for document in (self._main, *self.external.values()):
            plugin = document.sbml.getPlugin("comp")
            for at in reversed(range(plugin.getNumExternalModelDefinitions() if plugin else 0)):
                link = plugin.getExternalModelDefinition(at)
                path = self._sources.pop((document, link.getId()), None)
                if path is None:
                    plugin.removeExternalModelDefinition(at)
                else:
                    link.setSource(names[path])
                    link.unsetMd5()
        for path, document in self.external.items():
            text = libsbml().writeSBMLToString(document.sbml)
            (copies / names[path]).write_text(text, encoding="utf-8")
