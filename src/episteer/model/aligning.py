"""Values that carry labels of their own, as pandas and xarray do, put in their group's order."""

from __future__ import annotations

from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.model.parts import Variable


def aligned(value: Any, array: np.ndarray, variable: Variable) -> np.ndarray:
    """`array` holds the numbers of `value`, and its last axes are those of `variable`."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        indexes = [value.indexes.get(dimension) for dimension in value.dims]
    else:
        indexes = list(getattr(value, "axes", ()))
    pairs = zip(reversed(variable.axes), reversed(indexes), strict=False)
    for back, (group, index) in enumerate(pairs, 1):
        given = [] if index is None else [str(label).strip() for label in index]
        if sorted(given) == sorted(group.labels):
            position = {label: at for at, label in enumerate(given)}
            array = array.take([position[label] for label in group.labels], axis=-back)
        elif given != [str(at) for at in range(len(given))]:
            raise UsageError(
                f"the value of '{variable.name}' is labelled {', '.join(given[:8])}, "
                f"but the group '{group.name}' has {', '.join(group.labels[:8])}",
                hint="use the group's labels, or give a plain array in their order",
            )
    return array
