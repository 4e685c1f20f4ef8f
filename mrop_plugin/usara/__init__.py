"""uSARA (Repetti and Wiaux 2020; Terris, Dabbech, Tang and Wiaux 2022), in major and minor cycles.

Names are imported on first use, so that reading the settings does not load numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrop_plugin.usara.settings import SolverSettings

if TYPE_CHECKING:
    from mrop_plugin.usara.convolution import spectral_norm
    from mrop_plugin.usara.dictionary import SaraDictionary
    from mrop_plugin.usara.solver import solve
    from mrop_plugin.usara.state import Cycle, Solution, SolverState
    from mrop_plugin.usara.threshold import noise_level

__all__ = [
    "Cycle",
    "SaraDictionary",
    "Solution",
    "SolverSettings",
    "SolverState",
    "noise_level",
    "solve",
    "spectral_norm",
]

_MODULES = {
    "Cycle": "state",
    "SaraDictionary": "dictionary",
    "Solution": "state",
    "SolverState": "state",
    "noise_level": "threshold",
    "solve": "solver",
    "spectral_norm": "convolution",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
