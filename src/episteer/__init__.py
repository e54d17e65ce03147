"""Write an epidemic or population model once; simulate, analyse, fit and steer it."""

from importlib import import_module
from typing import TYPE_CHECKING

from episteer.errors import (
    DataError,
    EpisteerError,
    MissingExtraError,
    ModelError,
    NumericalError,
    UsageError,
)
from episteer.version import __version__

# Each name is imported on first use, so that a command pays only for what it needs.
_HOMES = {
    "Model": "model.model",
    "parse": "language.reader",
    "load": "formats.loading",
    "save": "formats.saving",
    "linear": "model.linear",
    "read_data": "tables.series",
    "simulate": "simulation.simulate",
    "Run": "simulation.run",
    "Schedule": "simulation.schedules",
    "check": "analysis.checking",
    "analyze": "analysis.analyze",
    "discretize": "analysis.sampling",
    "to_continuous": "analysis.sampling",
    "to_control": "analysis.exchange",
    "to_scipy": "analysis.exchange",
    "from_system": "analysis.exchange",
    "sweep": "ensembles.sweep",
    "load_sweep": "ensembles.storage",
    "control": "planning.control",
    "stress": "planning.stress",
    "load_plan": "planning.storage",
    "fit": "fitting.fit",
    "plot": "views.plot",
    "diagram": "views.diagram",
    "report": "views.report",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'episteer' has no attribute '{name}'")
        value = globals()[name] = getattr(import_module(f"episteer.{_HOMES[name]}"), name)
        return value
