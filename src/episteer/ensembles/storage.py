"""A sweep as a folder of Parquet parts, each written whole, and a manifest that describes them."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from episteer import files
from episteer.ensembles.designs import MAX_CASES
from episteer.ensembles.outline import FAILED, Bound, Columns, Outline, Part
from episteer.ensembles.result import Sweep, gather
from episteer.errors import DataError, UsageError
from episteer.extras import require
from episteer.progress import announce
from episteer.simulation.stochastic.troubles import Trouble

FORMAT, VERSION = "episteer-sweep", 1
# Readers of Parquet folders pass over names that begin with an underscore or a dot.
MANIFEST = "_sweep.json"
_STAMP = b"episteer"
_LARGEST_MANIFEST = 10_000_000
_MOST_PARTS = 1 << 25
_ELSEWHERE = "choose another folder, or delete this one to start afresh"
_RESUME = "run the same sweep again to finish it"


class _Unreadable(DataError):
    """A part is missing or damaged, and can be computed again."""


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """The sweep that `sweep(..., out=path)` stored. It needs no model."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"expected the folder of a sweep, not {path!r:.60}")
    store = _open(Path(path).expanduser())
    parts = store.outline.parts
    if (done := sum(store.path_of(part).exists() for part in parts)) < len(parts):
        raise DataError(f"{path} has only {done:,} of its {len(parts):,} parts", hint=_RESUME)
    return gather(store.outline, map(store.part, parts), store, "reading runs")


def open_for(folder: Path, outline: Outline, fingerprints: Mapping[str, str]) -> Store:
    """A new store, or the one that the same sweep began."""
    _arrow()
    if (folder / MANIFEST).exists():
        found = _open(folder)
        for what, fingerprint in fingerprints.items():
            if found.fingerprints.get(what) != fingerprint:
                raise DataError(f"{folder} holds a sweep with another {what}", hint=_ELSEWHERE)
        if (found.outline.columns, found.outline.parts) != (outline.columns, outline.parts):
            raise DataError(f"{folder} holds a sweep with another layout", hint=_ELSEWHERE)
        return found
    try:
        if folder.exists() and not folder.is_dir():
            raise DataError(f"cannot store a sweep in {folder}: it is a file", hint=_ELSEWHERE)
        folder.mkdir(exist_ok=True)
        if any(not each.name.startswith(".") for each in folder.iterdir()):
            raise DataError(f"{folder} holds other files", hint="choose a new or an empty folder")
    except OSError as error:
        raise DataError(f"cannot store a sweep in {folder}: {error.strerror}") from None
    manifest = {"format": FORMAT, "version": VERSION, "fingerprints": dict(fingerprints)}
    files.write_whole(folder / MANIFEST, json.dumps(manifest | asdict(outline), indent=1) + "\n")
    return Store(folder.absolute(), outline, dict(fingerprints))


def _arrow() -> tuple[Any, Any]:
    parquet = require("pyarrow.parquet", "parquet", "storing a sweep as Parquet")
    return require("pyarrow", "parquet", "storing a sweep as Parquet"), parquet


def _open(folder: Path) -> Store:
    path = folder / MANIFEST
    if not path.exists():
        reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise DataError(f"{folder} is not a stored sweep: {reason}")
    text = files.decode(files.read_bytes(path, _LARGEST_MANIFEST), str(path))[0]
    try:
        manifest = json.loads(text)
        if manifest["format"] != FORMAT or manifest["version"] < 1:
            raise ValueError
        if manifest["version"] > VERSION:
            raise DataError(
                f"{folder} has format version {manifest['version']}, "
                f"but this Episteer reads up to {VERSION}",
                hint="upgrade Episteer",
            )
        return Store(folder.absolute(), _outline(manifest), dict(manifest["fingerprints"]))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DataError(f"{path} is damaged, or is not the manifest of a sweep") from None


def _outline(manifest: Mapping[str, Any]) -> Outline:
    hints = get_type_hints(Outline).items()
    outline = Outline(**{name: _typed(manifest[name], kind) for name, kind in hints})
    sound = (
        min(outline.runs, outline.part_size, outline.repeats, len(outline.measures)) > 0
        and outline.runs <= min(MAX_CASES, _MOST_PARTS * outline.part_size)
        and outline.design in ("grid", "sample", "sobol", "table")
        and (outline.design != "grid" or math.prod(outline.shape) * outline.repeats == outline.runs)
        and all(bound.measure in outline.measures for bound in outline.bounds)
    )
    if not sound:
        raise ValueError
    return outline


def _typed(value: Any, kind: Any) -> Any:
    """A value from JSON as the `kind` that a field declares."""
    if kind is Bound:
        return Bound(*map(_typed, value, get_type_hints(Bound).values()))
    if get_origin(kind) is tuple and isinstance(value, list):
        return tuple(_typed(each, get_args(kind)[0]) for each in value)
    if not isinstance(value, kind):
        raise TypeError
    return value


@dataclass(frozen=True)
class Store:
    folder: Path
    outline: Outline
    fingerprints: dict[str, str]

    def path_of(self, runs: range) -> Path:
        return self.folder / f"part-{runs.start // self.outline.part_size:08d}.parquet"

    def missing(self) -> Iterator[range]:
        """The parts still to be done. A damaged part is one of them, and a foreign one raises."""
        for runs in self.outline.parts:
            if self.path_of(runs).exists():
                announce("checking stored runs", runs.start / self.outline.runs)
                with suppress(_Unreadable):
                    self.part(runs)
                    continue
            yield runs

    def write(self, runs: range, part: Part) -> None:
        arrow, parquet = _arrow()
        stamp = {"version": VERSION, **self._identity(runs), "troubles": part.troubles}
        columns = {name: part.columns[name] for name in self.outline.columns}
        table = arrow.table(columns, metadata={_STAMP: json.dumps(stamp)})
        with files.replacing(self.path_of(runs)) as temporary, temporary.open("wb") as file:
            parquet.write_table(table, file, use_dictionary=False, write_page_checksum=True)

    def _identity(self, runs: range) -> dict[str, Any]:
        return {"first run": runs.start, "fingerprints": self.fingerprints}

    def part(self, runs: range, names: Sequence[str] | None = None) -> Part:
        (arrow, parquet), path = _arrow(), self.path_of(runs)
        names = list(names or self.outline.columns)
        try:
            with path.open("rb") as file:
                opened = parquet.ParquetFile(file, page_checksum_verification=True)
                stamp = json.loads((opened.schema_arrow.metadata or {}).get(_STAMP, "{}"))
                if any(stamp.get(key) != value for key, value in self._identity(runs).items()):
                    raise DataError(f"{path} is not a part of this sweep", hint="move it away")
                table = opened.read(names, use_threads=False)
            columns = {
                name: np.asarray(table[name], bool if name == FAILED else float) for name in names
            }
            if len(table) != len(runs):
                raise ValueError(f"it has {len(table):,} rows")
            return Part(columns, {kind: Trouble(*x) for kind, x in stamp["troubles"].items()})
        except (OSError, ValueError, KeyError, TypeError, arrow.ArrowException) as error:
            reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
            raise _Unreadable(f"cannot read {path} ({reason[:200]})", hint=_RESUME) from None

    def read(self, part: range, names: Sequence[str]) -> Columns:
        return self.part(part, names).columns

    def tidy(self) -> None:
        """Remove what a killed sweep left half written."""
        for leftover in self.folder.glob(".*.partial.*"):
            with suppress(OSError):
                leftover.unlink()
