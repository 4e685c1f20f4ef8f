"""The inverse problem as a solver sees it: a dirty image, a Hessian, a PSF and the noise.

Whatever the data are, they are first put as terms, and those make one `Problem`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin import usara
from mrop_plugin.linear import Linear
from mrop_plugin.operators.stack import Stack

# L sets the step. L′ only sets the threshold, and by its root.
_NORM_TOLERANCE, _NOISE_NORM_TOLERANCE = 1e-3, 1e-2


@dataclass(frozen=True, eq=False)
class Term:
    """One set of measurements of the sky, such as a band of an archive. Images are in Jy/beam."""

    operator: Linear  # Φ, with the weights, scaled so that Φ*Φ has a peak of about 1
    dirty: np.ndarray
    #: The PSF of the weights W, or if given true of W²σ², at twice the image's size, so that it
    #: reaches from any pixel to any other. It leaves out the w-term, whose mean is nil.
    wide_psf: Callable[[bool], np.ndarray]
    image_noise: float  # the rms that noise leaves in `dirty`
    folded_power: float = 0.0  # Jy²: the white noise that projection adds
    response: np.ndarray | float = 1.0  # Φ*Φ's peak in each pixel, over that at the centre


class Problem:
    """The `terms` together, weighted by `shares` that sum to 1."""

    def __init__(self, terms: Sequence[Term], threads: int, shares: Sequence[float] = (1,)) -> None:
        self.operator = stack = Stack([term.operator for term in terms], shares)
        self.dirty = stack.weighted_sum(term.dirty for term in terms)
        self.response = np.clip(stack.weighted_sum(term.response for term in terms), 0, 1)
        self.image_noise = math.sqrt(stack.weighted_sum((t.image_noise**2 for t in terms), power=2))
        folded = stack.weighted_sum((term.folded_power for term in terms), power=2)

        self.psf = stack.weighted_sum((term.wide_psf(True) for term in terms), power=2)
        noise_norm = usara.spectral_norm(self.psf, self.dirty.shape, threads, _NOISE_NORM_TOLERANCE)
        self.psf = stack.weighted_sum(term.wide_psf(False) for term in terms)
        self.norm = usara.spectral_norm(self.psf, self.dirty.shape, threads, _NORM_TOLERANCE)
        self.noise_level = usara.noise_level(self.norm, noise_norm, folded)

    def solve(
        self,
        settings: usara.SolverSettings,
        mask: np.ndarray | None = None,
        each_cycle: Callable[[usara.SolverState], None] | None = None,
        start: usara.SolverState | None = None,
    ) -> usara.Solution:
        """The one place where a solver is called."""
        return usara.solve(
            self.dirty,
            self.psf,
            self.operator.normal,
            self.noise_level,
            settings,
            each_cycle,
            start,
            psf_norm=self.norm,
            response=self.response,
            image_noise=self.image_noise,
            mask=mask,
        )
