"""uSARA on plain arrays of visibilities, through any gridder."""

import numpy as np

from mrop_plugin.errors import OptionError
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.usara import Solution, SolverSettings, noise_level, solve, spectral_norm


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
    where = uvw, frequencies, usable, settings.threads

    def grid(values: np.ndarray) -> np.ndarray:
        return gridder.grid(np.where(usable, scaled * values, 0).astype(complex), *where)

    def hessian(image: np.ndarray) -> np.ndarray:
        return grid(gridder.degrid(image, *where))

    dirty = grid(visibilities)
    psf, noise_psf = _wide_psfs(gridder, dirty.shape, (scaled, scaled**2 * variance), *where)
    norm = spectral_norm(psf, dirty.shape)
    level = noise_level(norm, spectral_norm(noise_psf, dirty.shape))
    image_noise = float(np.sum(scaled**2 * variance, where=usable) / 2) ** 0.5
    return solve(dirty, psf, hessian, level, settings, psf_norm=norm, image_noise=image_noise)


def _wide_psfs(
    gridder: Gridder,
    shape: tuple[int, ...],
    weights: tuple[np.ndarray, ...],
    uvw: np.ndarray,
    frequencies: np.ndarray,
    usable: np.ndarray,
    threads: int,
) -> list[np.ndarray]:
    """The PSF of each of `weights`, at twice the gridder's size and without the w-term.

    A point in a corner shows one quadrant, and the PSF is the same when turned by half a turn.
    """
    where, (ny, nx) = (uvw * (1, 1, 0), frequencies, usable, threads), shape
    psfs = [np.zeros((2 * ny - 1, 2 * nx - 1)) for _ in weights]
    for x, columns in ((0, slice(nx - 1, None)), (nx - 1, slice(nx))):
        point = np.zeros(shape)
        point[0, x] = 1
        fringes = gridder.degrid(point, *where)
        for psf, own in zip(psfs, weights, strict=True):
            psf[ny - 1 :, columns] = gridder.grid(np.where(usable, own * fringes, 0), *where)
    for psf in psfs:
        psf[: ny - 1] = psf[: ny - 1 : -1, ::-1]
    return psfs
