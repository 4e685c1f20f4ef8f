"""Gaussians of rising widths, and what the baselines and the noise make of each."""

import numpy as np
from scipy import sparse

#: Standard deviations in pixels. Each step is small enough for one Gaussian to fit a halo well.
WIDTHS = 2 ** (np.arange(1, 30) / 2)


def profiles(count: int, places: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """(Gaussian, pixel): along one axis of `count` pixels, each with a sum of 1 if it is whole."""
    widths = np.broadcast_to(widths, np.shape(places))[:, None]
    squares = np.square((np.arange(count) - np.asarray(places)[:, None]) / widths, dtype=np.float32)
    # Far out they are cut to 0, since denormal numbers are slow.
    heights = np.exp(np.minimum(squares, 25) / -2) * (squares < 25)
    return heights / (np.sqrt(2 * np.pi) * widths).astype(np.float32)


def smoother(count: int, places: np.ndarray, width: float) -> sparse.csr_array:
    """`profiles` as a sparse matrix."""
    reach = int(5 * width)
    pixels = np.rint(places).astype(int)[:, None] + np.arange(-reach, reach + 1)
    heights = profiles(2 * reach + 1, places - pixels[:, 0], width)
    rows, taps = np.nonzero((pixels >= 0) & (pixels < count))
    return sparse.csr_array((heights[rows, taps], (rows, pixels[rows, taps])), (len(places), count))


def smoothed(image: np.ndarray, down: sparse.csr_array, across: sparse.csr_array) -> np.ndarray:
    return (across @ (down @ image).T).T


def powers(psf: np.ndarray) -> np.ndarray:
    """(width,) gᵀ·PSF·g for the Gaussian g of 1 Jy with each of the `WIDTHS`."""
    down, across = (profiles(n, np.full(len(WIDTHS), n // 2), 2**0.5 * WIDTHS) for n in psf.shape)
    return np.einsum("wx,wx->w", down @ psf, across, dtype=float)
