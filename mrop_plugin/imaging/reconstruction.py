"""uSARA on plain arrays of visibilities, through any gridder."""

from dataclasses import replace

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.linear import Linear
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.factor import Factor
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import Solution


def reconstruct(
    gridder: Gridder,
    uvw: np.ndarray,
    frequencies: np.ndarray,
    visibilities: np.ndarray,
    noise: float | np.ndarray,
    weights: np.ndarray | None = None,
    settings: SolverSettings | None = None,
) -> Solution:
    """Make the uSARA model of the sky from plain arrays of Stokes I visibilities.

    Args:
        gridder: The `Gridder` to use, which sets the image's shape and pixels.
        uvw: The baselines, (row, 3) in metres.
        frequencies: The channels, (channel,) in Hz and ascending.
        visibilities: The complex data, (row, channel) in Jy.
        noise: Their complex standard deviation in Jy: one number, or one for each.
        weights: Imaging weights of any scale, (row, channel). They are natural by default. A
            weight of 0 flags a visibility.
        settings: The solver's settings, unless they are the defaults.

    Returns:
        The model in Jy/pixel and its residual in Jy/beam, both [y, x].

    Raises:
        OptionError: If the visibilities have the wrong shape, or none of them is usable.
    """
    settings, shape = settings or SolverSettings(), (len(uvw), len(frequencies))
    if np.shape(visibilities) != shape:
        raise OptionError(f"The visibilities must be {shape}, not {np.shape(visibilities)}.")
    variance = np.broadcast_to(np.square(noise), shape)
    if weights is None:
        weights = 1 / variance if variance.all() else np.ones(shape)
    usable = (weights > 0) & np.isfinite(visibilities) & np.isfinite(weights)
    if not usable.any():
        raise OptionError("No visibility is finite and has a positive weight: check the weights.")
    scaled = np.where(usable, weights, 0) / np.sum(weights, where=usable)
    degrid = Degrid(gridder, uvw, frequencies, usable, settings.threads)
    band = _Arrays(
        degrid,
        np.where(usable, visibilities, 0j),
        scaled,
        np.where(usable, scaled**2 * variance, 0),
    )
    found = JointBands([band], [1], DiskCache()).solve(settings)
    return replace(found, model=found.model[0], residual=found.residual[0])


class _Arrays(GriddedBand):
    """Plain arrays of visibilities, as a band of the imaging problem.

    `weights` are W, which sum to 1, and `powers` are W²σ².
    """

    def __init__(
        self, degrid: Degrid, visibilities: np.ndarray, weights: np.ndarray, powers: np.ndarray
    ) -> None:
        self._degrid, self._roots = degrid, (Factor(np.sqrt(weights)), Factor(np.sqrt(powers)))
        self.passband = Passband.single(1.0)  # any will do for a flat spectrum
        self.dirty = np.asarray(degrid.adjoint(weights * visibilities), float)
        self.image_noise = float(powers.sum() / 2) ** 0.5

    def hessian(self, sky: np.ndarray, dynamic_range: float, slack: float = 0.0) -> np.ndarray:
        return (self._roots[0] @ self._degrid).normal(sky[0])[None]

    def wide_psf(self, of_noise: bool) -> np.ndarray:
        flat = replace(self._degrid, uvw=self._degrid.uvw * (1, 1, 0))
        return _wide_psf(self._roots[of_noise] @ flat, self.dirty.shape)


def _wide_psf(operator: Linear, shape: tuple[int, ...]) -> np.ndarray:
    """The PSF at twice the size of the only images that a given gridder makes.

    A point in a corner shows one quadrant, and the PSF is the same when turned by half a turn.
    """
    ny, nx = shape
    psf = np.zeros((2 * ny - 1, 2 * nx - 1))
    for x, columns in ((0, slice(nx - 1, None)), (nx - 1, slice(nx))):
        point = np.zeros(shape)
        point[0, x] = 1
        psf[ny - 1 :, columns] = operator.normal(point)
    psf[: ny - 1] = psf[: ny - 1 : -1, ::-1]
    return psf
