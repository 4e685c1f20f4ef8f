"""The solver's public names: uSARA (Repetti and Wiaux 2020; Terris et al. 2022) on your images."""

from mrop_plugin.solvers.convolution import spectral_norm
from mrop_plugin.solvers.cycles import solve
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import Cycle, Solution, SolverState
from mrop_plugin.solvers.usara.dictionary import SaraDictionary
from mrop_plugin.solvers.usara.threshold import noise_level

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
