"""What a solver can say against its own model. Lengths are in pixels, and fluxes in Jy."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Leftover:
    """The clearest patch of a smoothed residual, as a Gaussian with the standard deviation `width`.

    It is `lopsided` if nothing of the other sign is nearly as strong, as errors would be.
    """

    y: int
    x: int
    width: float
    flux: float
    significance: float
    lopsided: bool
    masked: bool


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a solver found that casts doubt on its own model.

    `extended` has a row of flux and width for each region and halo.

    `shortage`, if the data are too few for the model, is how many independent numbers each has.
    `stalled` says that the PSF misled so badly that the solver had to give up.
    """

    extended: np.ndarray | None = field(default=None, repr=False)
    leftover: Leftover | None = None
    shortage: tuple[float, float] | None = None
    stalled: bool = False

    def unmeasured(self, shortest: float) -> float | None:
        """The flux that a baseline of that length, in turns to a pixel, does not see."""
        if self.extended is None:
            return None
        flux, width = self.extended.T
        return float(flux @ -np.expm1(-2 * (np.pi * width * shortest) ** 2))
