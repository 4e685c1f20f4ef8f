"""Which convolution stands in for the Hessian in the next minor cycle."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.usara.convolution import PsfConvolution, rms
from mrop_plugin.usara.state import SolverState
from mrop_plugin.usara.team import Team
from mrop_plugin.usara.threshold import CORRECTED

# In a smaller image, short cuts save less than the further major cycle that they risk.
_FEWEST_PIXELS = 512**2

# The rough convolution serves while it misjudges a step by under this many times the full one.
_ALLOWANCE = 1.5

# So it does while its error is lost in the noise, and is under this part of the step's dirty image.
_SMALL_PART = 0.3


@dataclass(frozen=True, eq=False)
class StandIn:
    """The whole PSF, its norm L, and for a large image a rough one at half the cost.

    In a wide field the w-term makes the far sidelobes wrong anyway, and the rough one does as well.
    """

    full: PsfConvolution
    norm: float
    noise: float  # hL
    rough: PsfConvolution | None

    @classmethod
    def of(
        cls,
        psf: np.ndarray,
        shape: tuple[int, ...],
        norm: float,
        noise: float,
        response: np.ndarray | float,
        team: Team,
    ) -> "StandIn":
        full = PsfConvolution(psf, shape, team, response)
        return cls(
            full, norm, noise, full.rough(norm) if np.prod(shape) >= _FEWEST_PIXELS else None
        )

    @property
    def large(self) -> bool:
        return self.rough is not None

    def after(self, state: SolverState) -> PsfConvolution:
        wanted = state.history and state.history[-1].rough
        return self.rough if self.rough and wanted else self.full

    def rough_would_do(self, step: np.ndarray, response: np.ndarray) -> bool:
        """Judged by a `step`, and the exact Hessian's `response` to it."""
        if self.rough is None:
            return False
        error = rms(response - self.rough(step))
        harmless = error < min(CORRECTED * self.noise, _SMALL_PART * rms(response))
        return harmless or error < _ALLOWANCE * rms(response - self.full(step))
