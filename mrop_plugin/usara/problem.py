"""What stays the same from one cycle to the next, and the sky that a cycle works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrop_plugin.usara.convolution import LEAST_FALLOFF, PsfConvolution
from mrop_plugin.usara.settings import SolverSettings
from mrop_plugin.usara.team import Team


@dataclass(frozen=True, eq=False)
class Problem:
    """The PSF that stands in for the Hessian, the noise, and what the model may be.

    `norm` is L. `noise` is h and `peak` is the dirty image's peak over L, both in Jy/pixel.
    """

    convolution: PsfConvolution
    norm: float
    noise: float
    peak: float
    allowed: np.ndarray
    settings: SolverSettings
    team: Team

    @property
    def signed(self) -> bool:
        return self.settings.signed

    @cached_property
    def falloff(self) -> np.ndarray:
        """The root of the response, kept from 0 so that it can divide."""
        return np.maximum(self.convolution.falloff, LEAST_FALLOFF)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The sky that a cycle found with the PSF: `model` is `pixels` with `points` and `specks`.

    `tiles`, `level` and `searching` are as in `SolverState` and `Cycle`.
    """

    model: np.ndarray
    pixels: np.ndarray
    momentum: np.ndarray
    points: np.ndarray
    specks: np.ndarray
    tiles: np.ndarray
    level: float = 0.0
    searching: bool = False
    restarted: bool = False
