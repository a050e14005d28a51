"""Removes foregrounds from maps of the CMB with streaming internal linear combinations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.errors import InputError, PilcError, PilcWarning
from .core.version import __version__

if TYPE_CHECKING:
    from .engine.applying import apply
    from .engine.foreground_maps import foregrounds
    from .engine.planner import plan
    from .engine.result import Result
    from .engine.rotation import estimate_rotation
    from .engine.runner import clean
    from .engine.settings.description import Run
    from .power.measuring import spectra
    from .reporting.null_page import nulls
    from .reporting.writing import report
    from .sky.simulation import simulate
    from .studies.merging import merge
    from .studies.monte_carlo import montecarlo
    from .studies.study import Study
    from .tensor.fitting import fit_r

__all__ = [
    "InputError",
    "PilcError",
    "PilcWarning",
    "Result",
    "Run",
    "Study",
    "__version__",
    "apply",
    "clean",
    "estimate_rotation",
    "fit_r",
    "foregrounds",
    "merge",
    "montecarlo",
    "nulls",
    "plan",
    "report",
    "simulate",
    "spectra",
]

# Imported on first use, so that `needlet-pilc --help` answers at once.
_MODULES = {
    "Result": "engine.result",
    "Run": "engine.settings.description",
    "apply": "engine.applying",
    "clean": "engine.runner",
    "estimate_rotation": "engine.rotation",
    "fit_r": "tensor.fitting",
    "foregrounds": "engine.foreground_maps",
    "plan": "engine.planner",
    "nulls": "reporting.null_page",
    "report": "reporting.writing",
    "simulate": "sky.simulation",
    "spectra": "power.measuring",
    "merge": "studies.merging",
    "montecarlo": "studies.monte_carlo",
    "Study": "studies.study",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
