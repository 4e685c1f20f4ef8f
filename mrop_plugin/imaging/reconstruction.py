"""uSARA on plain arrays of visibilities, through any gridder."""

import numpy as np

from mrop_plugin.errors import OptionError
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.imaging.problem import Problem, Term
from mrop_plugin.linear import Linear
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.factor import Factor
from mrop_plugin.usara import Solution, SolverSettings


def reconstruct(
    gridder: Gridder,
    uvw: np.ndarray,
    frequencies: np.ndarray,
    visibilities: np.ndarray,
    noise: float | np.ndarray,
    weights: np.ndarray | None = None,
    settings: SolverSettings | None = None,
) -> Solution:
    """The uSARA model of Stokes I `visibilities` (row, channel), on `gridder`'s image.

    `noise` is their complex standard deviation in Jy: one number, or one for each. `weights` are
    imaging weights of any scale, natural by default; a weight of 0 flags a sample.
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
    threads, roots = settings.threads, Factor(np.sqrt(scaled))
    operator = roots @ Degrid(gridder, uvw, frequencies, usable, threads)
    dirty = operator.adjoint(roots.forward(visibilities))
    powers = np.where(usable, scaled**2 * variance, 0)

    def wide_psf(of_noise: bool) -> np.ndarray:
        flat = Degrid(gridder, uvw * (1, 1, 0), frequencies, usable, threads)
        return _wide_psf(Factor(np.sqrt(powers if of_noise else scaled)) @ flat, dirty.shape)

    term = Term(operator, dirty, wide_psf, float(powers.sum() / 2) ** 0.5)
    return Problem([term], threads).solve(settings)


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
