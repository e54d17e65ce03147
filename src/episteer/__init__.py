"""Write an epidemic or population model once; simulate, analyse, fit and steer it."""

from episteer.version import __version__

# Not from `typing`: this file runs before the command can catch Ctrl-C, so it must be instant.
TYPE_CHECKING = False

# Each name is imported on first use, so that a command pays only for what it needs.
_HOMES = {
    "DataError": "errors",
    "EpisteerError": "errors",
    "MissingExtraError": "errors",
    "ModelError": "errors",
    "NumericalError": "errors",
    "UsageError": "errors",
    "Model": "model.model",
    "parse": "language.reader",
    "load": "formats.loading",
    "save": "formats.saving",
    "linear": "model.linear",
    "read_data": "tables.series",
    "simulate": "simulation.simulate",
    "Run": "simulation.run",
    "Schedule": "simulation.schedules",
    "check": "analysis.conservation.check",
    "analyze": "analysis.analyze",
    "discretize": "analysis.linear.discretization",
    "to_continuous": "analysis.linear.discretization",
    "to_control": "analysis.linear.exchange",
    "to_scipy": "analysis.linear.exchange",
    "from_system": "analysis.linear.exchange",
    "sweep": "ensembles.sweep",
    "load_sweep": "ensembles.storage",
    "control": "planning.control",
    "stress": "planning.stress.stress",
    "load_plan": "planning.storage",
    "fit": "fitting.fit",
    "forecast": "fitting.forecasting.forecast",
    "plot": "views.plots.plot",
    "diagram": "views.diagram.diagram",
    "report": "views.report.report",
}

__all__ = [
    "DataError",
    "EpisteerError",
    "MissingExtraError",
    "Model",
    "ModelError",
    "NumericalError",
    "Run",
    "Schedule",
    "UsageError",
    "__version__",
    "analyze",
    "check",
    "control",
    "diagram",
    "discretize",
    "fit",
    "forecast",
    "from_system",
    "linear",
    "load",
    "load_plan",
    "load_sweep",
    "parse",
    "plot",
    "read_data",
    "report",
    "save",
    "simulate",
    "stress",
    "sweep",
    "to_continuous",
    "to_control",
    "to_scipy",
]

if TYPE_CHECKING:
    from episteer.analysis.analyze import analyze
    from episteer.analysis.conservation.check import check
    from episteer.analysis.linear.discretization import discretize, to_continuous
    from episteer.analysis.linear.exchange import from_system, to_control, to_scipy
    from episteer.ensembles.storage import load_sweep
    from episteer.ensembles.sweep import sweep
    from episteer.errors import (
        DataError,
        EpisteerError,
        MissingExtraError,
        ModelError,
        NumericalError,
        UsageError,
    )
    from episteer.fitting.fit import fit
    from episteer.fitting.forecasting.forecast import forecast
    from episteer.formats.loading import load
    from episteer.formats.saving import save
    from episteer.language.reader import parse
    from episteer.model.linear import linear
    from episteer.model.model import Model
    from episteer.planning.control import control
    from episteer.planning.storage import load_plan
    from episteer.planning.stress.stress import stress
    from episteer.simulation.run import Run
    from episteer.simulation.schedules import Schedule
    from episteer.simulation.simulate import simulate
    from episteer.tables.series import read_data
    from episteer.views.diagram.diagram import diagram
    from episteer.views.plots.plot import plot
    from episteer.views.report.report import report
else:

    def __getattr__(name):
        from importlib import import_module

        if name not in _HOMES:
            raise AttributeError(f"module 'episteer' has no attribute '{name}'")
        value = globals()[name] = getattr(import_module(f"episteer.{_HOMES[name]}"), name)
        return value

    def __dir__():
        return __all__
