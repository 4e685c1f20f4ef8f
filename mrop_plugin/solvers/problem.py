"""What stays the same from one cycle to the next, and the sky that a cycle works on."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.solvers.convolution import LEAST_FALLOFF, PsfConvolution
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.team import Team
from mrop_plugin.solvers.terms import TermConvolution
from mrop_plugin.solvers.usara.threshold import MAX_DYNAMIC_RANGE


@dataclass(frozen=True, eq=False)
class Problem:
    """The PSF that stands in for the Hessian, the noise, and what the model may be.

    `norm` is L. `noise` is h and `peak` is the dirty image's peak over L, both in Jy/pixel.
    `image_noise` is the rms that noise alone leaves in the dirty image. All are the mean term's.
    """

    joint: TermConvolution
    norm: float
    noise: float
    image_noise: float | None
    peak: float
    allowed: np.ndarray
    settings: SolverSettings
    #: Whether the residual may err by a small part of the level, to spare the exact operator.
    lenient: bool = False
    #: Whether to stop when the search ends, with a model that has taken in none of the errors.
    provisional: bool = False
    #: The noise of the image once it is smoothed to each of `smoothing.WIDTHS`, over `image_noise`.
    #: Without it, the weights are taken to be natural.
    smoothed_noise: np.ndarray | None = None

    @property
    def convolution(self) -> PsfConvolution:
        return self.joint.mean

    @property
    def disk_cache(self) -> DiskCache:
        """For images that are not needed again until the next cycle."""
        return self.joint.disk_cache

    @property
    def team(self) -> Team:
        return self.convolution.team

    @property
    def least_level(self) -> float:
        """`image_noise`, also for data that have none."""
        return max(self.image_noise or 0, self.peak * self.norm / MAX_DYNAMIC_RANGE)

    @property
    def signed(self) -> bool:
        return self.settings.signed

    @cached_property
    def falloff(self) -> np.ndarray:
        """The root of the response, kept from 0 so that it can divide."""
        root = self.convolution.falloff
        return root if root.min() >= LEAST_FALLOFF else np.maximum(root, LEAST_FALLOFF)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The sky that a cycle found with the PSF: `model` is `pixels` with all the other parts.

    Images are (term, y, x). `tiles`, `level` and `searching` are as in `SolverState` and `Cycle`.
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
    halos: np.ndarray = field(default_factory=lambda: np.zeros((0, 5)))
