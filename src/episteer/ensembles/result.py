"""The result of `sweep`, and how it is gathered from its parts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from episteer.ensembles.outline import FAILED, Columns, Outline, Part
from episteer.ensembles.sensitivity import Indices, sobol_indices
from episteer.errors import UsageError, did_you_mean
from episteer.extras import require
from episteer.progress import announce
from episteer.results import Result, plain
from episteer.simulation.aftermath import is_kept
from episteer.simulation.digest import Digest, Spread, capacity_for
from episteer.simulation.experiment import check_result_size
from episteer.simulation.stochastic import troubles

# Columns that hold more numbers than this are summed up as they come, and not kept.
MOST_NUMBERS_KEPT = 1 << 25


class Source(Protocol):
    def read(self, part: range, names: Sequence[str]) -> Columns:
        """At least the columns `names` of one part."""


class LimitShare(NamedTuple):
    """The share of all runs that keep a limit of the model. A failed run does not."""

    label: str
    measure: str
    upper: bool
    bound: float
    share_kept: float


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """`sweep[name]` gives a varied name or a measure, with one number for each run.

    Of a very large sweep only the summary is kept, and a column is read or computed on demand.
    """

    limits: tuple[LimitShare, ...]
    _outline: Outline
    _source: Source
    _kept: Columns
    _spread: Spread
    _troubles: troubles.Troubles

    @property
    def runs(self) -> int:
        return self._outline.runs

    @property
    def names(self) -> tuple[str, ...]:
        """What was varied."""
        return self._outline.names

    @property
    def measures(self) -> tuple[str, ...]:
        return self._outline.measures

    @property
    def shape(self) -> tuple[int, ...]:
        """Reshaped to this, a grid's column has an axis for each name, and one for any repeats."""
        outline = self._outline
        cases = outline.shape or (outline.runs // outline.repeats,)
        return cases if outline.repeats == 1 else (*cases, outline.repeats)

    @property
    def failed(self) -> np.ndarray:
        """For each run, whether it failed. A failed run's measures are NaN."""
        return self._columns([FAILED])[FAILED]

    def __iter__(self) -> Iterator[str]:
        return iter((*self.names, *self.measures))

    def __getitem__(self, name: str) -> np.ndarray:
        name = self._spelt(name, list(self))
        return self._columns([name])[name]

    @staticmethod
    def _spelt(name: Any, known: Sequence[str]) -> str:
        by_letters = {"".join(each.split()): each for each in known}
        found = name if name in known else by_letters.get("".join(str(name).split()))
        if found is None:
            hint = did_you_mean(str(name), known) or f"it has {', '.join(known[:20])}"
            raise UsageError(f"the sweep has no {name!r:.60}", hint=hint)
        return found

    def _columns(self, names: Sequence[str], runs: np.ndarray | None = None) -> Columns:
        """For all runs, or for those numbered `runs`, which must rise."""
        missing = [name for name in names if name not in self._kept]
        count = self.runs if runs is None else len(runs)
        if missing:
            check_result_size(count * len(missing))
        found = {name: np.empty(count, bool if name == FAILED else float) for name in missing}
        for part in self._outline.parts if missing else ():
            first, stop = (part.start, part.stop)
            if runs is not None:
                first, stop = np.searchsorted(runs, [first, stop])
            if stop > first:
                announce("collecting runs", part.start / self.runs)
                read = self._source.read(part, missing)
                chosen = ... if runs is None else runs[first:stop] - part.start
                for name in missing:
                    found[name][first:stop] = read[name][chosen]
        for name in set(names) - set(missing):
            found[name] = self._kept[name][... if runs is None else runs]
        for column in found.values():
            column.flags.writeable = False
        return {name: found[name] for name in names}

    @property
    def summary(self) -> dict[str, dict[str, Any]]:
        """Each measure's mean, sd, min, max and quantiles. What is not finite is None."""
        return dict(zip(self.measures, self._spread.described(), strict=True))

    @property
    def sobol(self) -> Mapping[str, Mapping[str, Indices]]:
        """By measure and name, with 95% intervals. Empty unless the sweep was asked for them."""
        return {label: dict(found[0]) for label, found in self._sensitivity.items()}

    @cached_property
    def _sensitivity(self) -> dict[str, tuple[dict[str, Indices], list[str]]]:
        return {
            label: sobol_indices(label, self[label], self.names, self._outline.noise)
            for label in (self.measures if self._outline.design == "sobol" else ())
        }

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = list(self._outline.notes)
        found += [f"in {x.runs:,} of {self.runs:,} runs, {x.text}" for x in self._troubles.values()]
        failed = self._troubles[troubles.FAILED].runs if troubles.FAILED in self._troubles else 0
        for label, finite in zip(self.measures, self._spread.moments.finite, strict=True):
            if (short := self.runs - failed - finite) > 0:
                fault = "never comes" if label.startswith("onset(") else "is not a finite number"
                found.append(
                    f"{label} {fault} in {short:,} of {self.runs:,} runs; "
                    "its mean and sd leave those out"
                )
        return (*found, *(text for _, texts in self._sensitivity.values() for text in texts))

    def to_dict(self) -> dict[str, Any]:
        outline = self._outline
        return {
            "runs": self.runs,
            "design": outline.design,
            "varied": list(self.names),
            "method": outline.method,
            "seed": outline.seed,
            "dt": outline.dt,
            "summary": self.summary,
            "limits": [limit._asdict() for limit in self.limits],
            "sobol": {
                label: {
                    name: dict(zip(Indices._fields, plain(each), strict=True))
                    for name, each in by_name.items()
                }
                for label, by_name in self.sobol.items()
            },
            "warnings": list(self.warnings),
        }

    def to_columns(self) -> Columns:
        """Every varied name and measure: the table of `--out`."""
        return self._columns(list(self))

    def to_pandas(self) -> Any:
        """A row for each run."""
        pandas = require("pandas", "frames", "to_pandas")
        return pandas.DataFrame(self.to_columns()).rename_axis("run")


def gather(outline: Outline, parts: Iterable[Part], source: Source, stage: str) -> Sweep:
    """Take all parts in their order. `source` must give again what is too large to keep."""
    digest = Digest(capacity_for(len(outline.measures)))
    kept: Columns = {}
    seen: troubles.Troubles = {}
    keeping = [0] * len(outline.bounds)
    for runs, (columns, more) in zip(outline.parts, parts, strict=True):
        if not runs.start:
            names = _worth_keeping(outline, columns)
            kept = {name: np.empty(outline.runs, columns[name].dtype) for name in names}
        for name, column in kept.items():
            column[runs.start : runs.stop] = columns[name]
        digest.add(np.stack([columns[label] for label in outline.measures]))
        for at, limit in enumerate(outline.bounds):
            keeping[at] += int(is_kept(columns[limit.measure], limit.bound, limit.upper).sum())
        seen = troubles.joined(seen, more)
        announce(stage, runs.stop / outline.runs)
    shares = zip(outline.bounds, keeping, strict=True)
    limits = tuple(LimitShare(*limit, count / outline.runs) for limit, count in shares)
    return Sweep(limits, outline, source, kept, digest.spread(), seen)


def _worth_keeping(outline: Outline, columns: Columns) -> list[str]:
    for names in (columns, [*outline.measures, FAILED]):
        if (len(names) - 1) * outline.runs <= MOST_NUMBERS_KEPT:
            return list(names)
    return []
