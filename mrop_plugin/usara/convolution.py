"""Convolution by the PSF: the quick stand-in for the exact Hessian, and its norm."""

import numpy as np
from ducc0 import fft

from mrop_plugin.errors import DataError

NORM_TOLERANCE = 1e-4
NORM_ITERATIONS = 40


class PsfConvolution:
    """Linear convolution of images of `shape` by `psf`, in single precision.

    `psf` is centred at [ny // 2, nx // 2] of its own shape. At twice the image's size it holds
    every separation of two pixels. A smaller one is tapered, since a PSF that is merely cut short
    has negative eigenvalues, along which a solver would run away.
    """

    def __init__(self, psf: np.ndarray, shape: tuple[int, ...], threads: int = 1) -> None:
        if psf.ndim != 2 or any(have < need for have, need in zip(psf.shape, shape, strict=True)):
            raise DataError(
                f"The PSF's shape is {psf.shape} and the image's is {shape}: "
                "give a PSF of twice the image's size, or at least of its size."
            )
        self.shape = shape
        self._threads = threads
        reach = [min(n, (p + 1) // 2) for n, p in zip(shape, psf.shape, strict=True)]
        grid = [fft.good_size(n + r, True) for n, r in zip(shape, reach, strict=True)]

        y, x = (np.arange(1 - r, r) for r in reach)
        kernel = np.zeros(grid, np.float32)
        kernel[np.ix_(y, x)] = psf[np.ix_(y + psf.shape[0] // 2, x + psf.shape[1] // 2)]
        if tuple(reach) != tuple(shape):
            kernel[y] *= (1 - abs(y) / reach[0])[:, None]
            kernel[:, x] *= 1 - abs(x) / reach[1]
        self._transfer = fft.r2c(kernel, nthreads=threads).real / np.float32(kernel.size)

        self.input = np.zeros((shape[0], grid[1]), np.float32)
        self._result = np.zeros_like(self.input)
        self._spectrum = np.zeros(self._transfer.shape, np.complex64)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """The convolved image, as a view that the next call overwrites."""
        self.input[:, : self.shape[1]] = image
        return self.run()[:, : self.shape[1]]

    def run(self) -> np.ndarray:
        """Convolve `input`, whose rows are padded with zeros. The result's are padded too."""
        ny, spectrum, threads = self.shape[0], self._spectrum, self._threads
        # Rows of padding are not transformed on the way in, nor on the way out.
        fft.r2c(self.input, axes=(1,), out=spectrum[:ny], nthreads=threads)
        spectrum[ny:] = 0
        fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=threads)
        spectrum *= self._transfer
        fft.c2c(spectrum, axes=(0,), forward=False, out=spectrum, nthreads=threads)
        width = self.input.shape[1]
        fft.c2r(spectrum[:ny], (1,), width, forward=False, out=self._result, nthreads=threads)
        return self._result

    def norm(self) -> float:
        """The largest eigenvalue, by Lanczos's iteration."""
        vector = np.random.default_rng(0).standard_normal(self.shape, np.float32)
        vector /= np.sqrt(dot(vector, vector))
        previous = np.zeros_like(vector)
        tridiagonal = np.zeros((NORM_ITERATIONS + 1, NORM_ITERATIONS + 1))
        estimate = length = 0.0
        for k in range(NORM_ITERATIONS):
            product = self(vector) - length * previous
            tridiagonal[k, k] = diagonal = dot(product, vector)
            product -= diagonal * vector
            tridiagonal[k + 1, k] = length = dot(product, product) ** 0.5
            last, estimate = estimate, float(np.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1])
            if min(estimate - last, length) <= NORM_TOLERANCE * abs(estimate):
                break
            previous, vector = vector, product / length
        return estimate


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two images, summed in double precision and without BLAS's threads."""
    return float(np.einsum("ij,ij->i", first, second).sum(dtype=np.float64))


def spectral_norm(psf: np.ndarray, shape: tuple[int, ...], threads: int = 1) -> float:
    """L: the norm of convolution by `psf` on an image of `shape`."""
    peak = float(np.abs(psf).max())
    return peak * PsfConvolution(psf / peak, shape, threads).norm() if peak else 0.0
