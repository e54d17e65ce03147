"""The checked, immutable model."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from episteer.display import Displayed
from episteer.errors import UsageError, did_you_mean
from episteer.model import checks
from episteer.model.declarations import Declarations
from episteer.model.expressions import Expr, Index, Ref
from episteer.model.openings import as_meant
from episteer.model.parts import (
    Group,
    Kind,
    Variable,
)

T = TypeVar("T")
_MEMO_ENTRIES = 256


@dataclass(frozen=True, eq=False, repr=False)
class Model(Declarations, Displayed):
    """A population model. Get one from `load`, `parse` or `linear`.

    `states`, `params`, `inputs` and `outputs` name its numbers, one name for each element of a
    group. `dt` is the length of a step in discrete time, and None in continuous time.
    """

    def __post_init__(self) -> None:
        self.__dict__["order"] = checks.check(self)

    @cached_property
    def order(self) -> tuple[Variable, ...]:
        """Every variable, after all that its definition uses."""
        return checks.definition_order(self)

    def locate(self, name: str) -> tuple[Variable, tuple[int, ...] | None]:
        """The variable that `name` means, and the position in it if `name` is like `I[child]`."""
        if name in self.by_name:
            return self.by_name[name], None
        if not isinstance(name, str):
            raise UsageError(f"a name must be text, not {name!r}")
        base, bracket, rest = (part.strip() for part in name.partition("["))
        variable = self.by_name.get(base)
        if variable is None:
            known = [v.name for v in self.variables if v.name.isidentifier()]
            hint = did_you_mean(base, known) or f"the model has {', '.join(known[:20])}"
            raise UsageError(f"unknown name '{base}'", hint=hint)
        if not bracket:
            return variable, None
        inside = rest.removesuffix("]")
        labels = [inside] if len(variable.axes) == 1 else inside.split(",")
        if len(labels) > len(variable.axes) > 1:
            # Some labels hold commas themselves, such as "[0,5)".
            bare = re.sub(r"""[\s"']""", "", name)
            for at, element in enumerate(variable.elements):
                if re.sub(r"""[\s"']""", "", element) == bare:
                    return variable, tuple(map(int, np.unravel_index(at, variable.shape)))
        if len(labels) != len(variable.axes) or not rest.endswith("]"):
            form = f"{base}[{', '.join(a.name for a in variable.axes)}]" if variable.axes else base
            raise UsageError(f"'{name}' does not match the declaration {form}")
        return variable, tuple(map(self._position, variable.axes, labels))

    def _position(self, axis: Group, label: str) -> int:
        positions = self.memo(
            ("positions", id(axis)), lambda: {text: at for at, text in enumerate(axis.labels)}
        )
        label = label.strip().strip("\"'")
        if label not in positions and label.replace(", ", ",") in positions:
            label = label.replace(", ", ",")
        if label not in positions:
            hint = did_you_mean(label, axis.labels) or f"it has {', '.join(axis.labels[:12])}"
            raise UsageError(f"the group '{axis.name}' has no '{label}'", hint=hint)
        return positions[label]

    def ref(self, name: str) -> Ref:
        """The expression for one element, given its name in results."""
        variable, position = self.locate(name)
        if position is None and variable.axes:
            raise UsageError(
                f"'{name}' has {variable.size} elements",
                hint=f"name one, such as {variable.elements[0]}",
            )
        return Ref(as_meant(self, variable.name), tuple(Index(at) for at in position or ()))

    def with_outputs(self, outputs: Mapping[str, Expr]) -> Model:
        """This model with further scalar outputs."""
        added = (Variable.scalar(name, Kind.OUTPUT, value) for name, value in outputs.items())
        return replace(self, variables=(*self.variables, *added), text="")

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep something derived from this model, such as a kernel, for the next call."""
        kept = self.__dict__.setdefault("_memo", {})
        try:
            return kept[key]
        except KeyError:
            pass
        if len(kept) >= _MEMO_ENTRIES:
            kept.clear()
        made = kept[key] = make()
        return made

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = "get one with es.load(name_or_path) or es.parse(text)"
        raise UsageError(f"expected a model, not {model!r:.60}", hint=hint)
