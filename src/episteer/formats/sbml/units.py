"""The unit of time, which is the only unit that Episteer keeps."""

from __future__ import annotations

import math
from typing import Any

from episteer.formats.sbml.document import libsbml

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
SECONDS |= {"month": 2629800, "year": 31557600}
_UNNAMED = "time unit"


def time_unit(model: Any) -> str:
    identifier = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(identifier)
    if definition is None:
        return identifier if identifier == "second" else _UNNAMED
    unit = definition.getUnit(0)
    if definition.getNumUnits() == 1 and unit.isSecond() and abs(unit.getScale()) < 100:
        length = unit.getMultiplier() * 10.0 ** unit.getScale()
        for name, seconds in SECONDS.items():
            if math.isclose(length, seconds, rel_tol=0.02):
                return name
    return _UNNAMED


def declare_time_unit(model: Any, name: str) -> None:
    name = name.lower().removesuffix("s")
    if name not in SECONDS:
        return
    model.setTimeUnits(name)
    if name != "second":
        definition = model.createUnitDefinition()
        definition.setId(name)
        unit = definition.createUnit()
        unit.setKind(libsbml().UNIT_KIND_SECOND)
        unit.setExponent(1)
        unit.setScale(0)
        unit.setMultiplier(SECONDS[name])
