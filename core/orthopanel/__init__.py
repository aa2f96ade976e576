"""Heterogeneous treatment effects in dynamic panels, with confidence bands that hold.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from orthopanel.errors import ConfigError, DataError, OrthopanelError, OrthopanelWarning, OutputError
from orthopanel.version import __version__

if TYPE_CHECKING:
    from orthopanel import solvers
    from orthopanel.api import (
        audit,
        compare,
        fit,
        load,
        plan_experiment,
        predict,
        price,
        read_experiment,
        run,
    )
    from orthopanel.comparing.comparison import Comparison
    from orthopanel.config.models import Config
    from orthopanel.experiments.planning import ExperimentPlan
    from orthopanel.results import Prices, Results

__all__ = [
    "Comparison",
    "Config",
    "ConfigError",
    "DataError",
    "ExperimentPlan",
    "OrthopanelError",
    "OrthopanelWarning",
    "OutputError",
    "Prices",
    "Results",
    "__version__",
    "audit",
    "compare",
    "fit",
    "load",
    "plan_experiment",
    "predict",
    "price",
    "read_experiment",
    "run",
    "solvers",
]
_MODULES = dict.fromkeys(
    ("audit", "compare", "fit", "load", "plan_experiment", "predict", "price", "read_experiment", "run"),
    "api",
)
_MODULES |= dict.fromkeys(("Prices", "Results"), "results") | {"Config": "config.models"}
_MODULES |= {"Comparison": "comparing.comparison", "ExperimentPlan": "experiments.planning"}


def __getattr__(name: str) -> Any:
    if name == "solvers":
        return import_module("orthopanel.solvers")
    if name in _MODULES:
        return getattr(import_module(f"orthopanel.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'orthopanel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
