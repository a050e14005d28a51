"""Removes foregrounds from maps of the CMB with streaming internal linear combinations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.errors import InputError, PilcError, PilcWarning
from .core.version import __version__

if TYPE_CHECKING:
    from .engine.description import Run
    from .engine.planner import plan
    from .engine.replay import apply
    from .engine.result import Result
    from .engine.rotation_run import estimate_rotation
    from .engine.runner import clean
    from .studies.monte_carlo import montecarlo
    from .studies.report import report
    from .studies.simulation import simulate
    from .studies.spectra import spectra
    from .studies.study import Study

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
    "montecarlo",
    "plan",
    "report",
    "simulate",
    "spectra",
]

# Imported on first use, so that `needlet-pilc --help` answers at once.
_MODULES = {
    "Result": "engine.result",
    "Run": "engine.description",
    "apply": "engine.replay",
    "clean": "engine.runner",
    "estimate_rotation": "engine.rotation_run",
    "plan": "engine.planner",
    "report": "studies.report",
    "simulate": "studies.simulation",
    "spectra": "studies.spectra",
    "montecarlo": "studies.monte_carlo",
    "Study": "studies.study",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
