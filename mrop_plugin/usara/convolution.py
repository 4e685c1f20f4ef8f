"""Convolution by the PSF: the quick stand-in for the exact Hessian, and its norm.

No padding is needed. If image and PSF are first multiplied by exp(iπ(y ± x) / 2n), whatever wraps
round one edge of a cyclic convolution comes out imaginary, and is dropped. What wraps round both
edges has opposite signs for + and −. So the linear convolution is the mean of two halves, which
two threads can work out apart.
"""

from contextlib import closing
from copy import copy
from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from mrop_plugin.errors import DataError
from mrop_plugin.jit import njit
from mrop_plugin.usara.team import ALONE, Team

NORM_TOLERANCE = 1e-4
NORM_ITERATIONS = 40

# What divides by the root of the response takes it to be at least this.
LEAST_FALLOFF = 0.1

# Rows that lie a power of two apart compete for the same lines of the cache.
_SPARE_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class _Half:
    """The phases along each axis, the PSF's transform, and room for the image's."""

    down: np.ndarray
    across: np.ndarray
    transfer: np.ndarray
    work: np.ndarray


class PsfConvolution:
    """Linear convolution of images of `shape` by `psf`, in single precision.

    `psf` is centred at [ny // 2, nx // 2] of its own shape. At twice the image's size it holds
    every separation of two pixels. A smaller one is tapered, since a PSF that is merely cut short
    has negative eigenvalues, along which a solver would run away.

    The image is multiplied by √`response` before and after.
    """

    def __init__(
        self,
        psf: np.ndarray,
        shape: tuple[int, ...],
        team: Team = ALONE,
        response: np.ndarray | float = 1.0,
    ) -> None:
        if psf.ndim != 2 or any(have < need for have, need in zip(psf.shape, shape, strict=True)):
            raise DataError(
                f"The PSF's shape is {psf.shape} and the image's is {shape}: "
                "give a PSF of twice the image's size, or at least of its size."
            )
        self.shape, self._team = shape, team
        self._grid = [fft.good_size(n) for n in shape]
        self.falloff = np.full(shape, np.sqrt(response), np.float32)
        self._aside = np.zeros(shape, np.float32)  # the second thread's part of a result
        #: The part of the PSF that the image can reach, with odd sides.
        self.kernel = _kernel(psf, shape)
        self._halves = [self._half(self.kernel / 2, sign) for sign in (1, -1)]

    def part(self, shape: tuple[int, ...], team: Team) -> "PsfConvolution":
        """The same convolution for a smaller image, with a response of 1."""
        wanted = [2 * n - 1 for n in shape]
        spare = [max(0, n - side) // 2 for n, side in zip(wanted, self.kernel.shape, strict=True)]
        kernel = np.pad(self.kernel, [(n, n) for n in spare]) if any(spare) else self.kernel
        return PsfConvolution(kernel, shape, team)

    def with_falloff(self, falloff: np.ndarray) -> "PsfConvolution":
        """One with another √response, that shares this one's working space."""
        other = copy(self)
        other.falloff = np.ascontiguousarray(falloff)
        return other

    def __call__(self, image: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape, np.float32)
        self.add(np.ascontiguousarray(image, np.float32), 1.0, result)
        return result

    def add(self, image: np.ndarray, factor: float, out: np.ndarray) -> None:
        """Add `factor` times the convolved `image` to `out`. Rows may be padded at their ends."""
        team, scale = self._team, np.float32(factor)
        if team.size == 1 or team.shares(image.size):
            for half in self._halves:
                self._convolve(half, image, scale, out, team)
            return

        def apart(half: _Half) -> None:
            if half is self._halves[0]:
                self._convolve(half, image, scale, out, ALONE)
            else:
                self._aside[:] = 0
                self._convolve(half, image, scale, self._aside, ALONE)

        team.each(apart, self._halves)
        out[:, : self.shape[1]] += self._aside

    def norm(self, tolerance: float = NORM_TOLERANCE) -> float:
        """The largest eigenvalue, by Lanczos's iteration until it rises by under `tolerance`."""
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
            if min(estimate - last, length) <= tolerance * abs(estimate):
                break
            previous, vector = vector, product / length
        return estimate

    def _convolve(
        self, half: _Half, image: np.ndarray, factor: np.float32, out: np.ndarray, team: Team
    ) -> None:
        ny, grid = self.shape[0], half.work[:, : self._grid[1]]
        team.slabs(_twist, (image, self.falloff, half.down, half.work[:ny]), half.across)
        half.work[ny:] = 0
        fft.c2c(grid, out=grid, nthreads=team.size)
        team.slabs(_scale, (half.work, half.transfer))
        fft.c2c(grid, forward=False, out=grid, nthreads=team.size)
        team.slabs(_untwist, (out, self.falloff, half.down, half.work[:ny]), half.across, factor)

    def _half(self, kernel: np.ndarray, sign: int) -> _Half:
        (ny, nx), (gy, gx) = self.shape, self._grid
        work = np.zeros((gy, gx + _SPARE_COLUMNS), np.complex64)
        y, x = (_offsets(side) for side in kernel.shape)
        down, across = _phases(y, gy), _phases(sign * x, gx)
        for rows, wrapped_rows in _wrapped(len(y), gy):
            for columns, wrapped_columns in _wrapped(len(x), gx):
                twisted = kernel[rows, columns] * down[rows, None] * across[columns]
                work[wrapped_rows, wrapped_columns] += twisted
        transfer = fft.c2c(work[:, :gx], inorm=2, nthreads=self._team.size).real.copy()
        return _Half(_phases(np.arange(ny), gy), _phases(sign * np.arange(nx), gx), transfer, work)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two images, summed in double precision and without BLAS's threads."""
    return float(np.einsum("ij,ij->i", first, second).sum(dtype=np.float64))


def rms(image: np.ndarray) -> float:
    return (dot(image, image) / image.size) ** 0.5


def spectral_norm(
    psf: np.ndarray, shape: tuple[int, ...], threads: int = 1, tolerance: float = NORM_TOLERANCE
) -> float:
    """L: the norm of convolution by `psf` on an image of `shape`, to a few times `tolerance`."""
    peak = float(np.abs(psf).max())
    with closing(Team(threads)) as team:
        return peak * PsfConvolution(psf / peak, shape, team).norm(tolerance) if peak else 0.0


def _kernel(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    reach = [min(n, (side + 1) // 2) for n, side in zip(shape, psf.shape, strict=True)]
    cut = [slice(s // 2 + 1 - r, s // 2 + r) for s, r in zip(psf.shape, reach, strict=True)]
    kernel = psf[tuple(cut)].astype(np.float32)
    if tuple(reach) != tuple(shape):
        kernel *= np.outer(*(1 - abs(_offsets(2 * r - 1)) / r for r in reach))
    return kernel


def _offsets(side: int) -> np.ndarray:
    return np.arange(side) - side // 2


def _phases(offsets: np.ndarray, period: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * offsets / period).astype(np.complex64)


def _wrapped(side: int, period: int) -> list[tuple[slice, slice]]:
    """A kernel's offsets from 0 up, then those below 0, each with their places on a cycle."""
    centre = side // 2
    return [
        (slice(centre, side), slice(0, centre + 1)),
        (slice(0, centre), slice(period - centre, period)),
    ]


@njit(cache=True, nogil=True, fastmath=True)
def _twist(
    image: np.ndarray, falloff: np.ndarray, down: np.ndarray, work: np.ndarray, across: np.ndarray
) -> None:
    """`work` = `image` × `falloff`, all (y, x), × the phases `down` (y,) and `across` (x,)."""
    for y in range(len(work)):
        row, turn = work[y], down[y]
        for x in range(len(across)):
            phase, value = turn * across[x], image[y, x] * falloff[y, x]
            row[x] = complex(value * phase.real, value * phase.imag)
        for x in range(len(across), len(row)):
            row[x] = 0


@njit(cache=True, nogil=True, fastmath=True)
def _scale(work: np.ndarray, transfer: np.ndarray) -> None:
    for y in range(len(work)):
        for x in range(transfer.shape[1]):
            work[y, x] = complex(work[y, x].real * transfer[y, x], work[y, x].imag * transfer[y, x])


@njit(cache=True, nogil=True, fastmath=True)
def _untwist(
    out: np.ndarray,  # (y, x), added to
    falloff: np.ndarray,  # (y, x)
    down: np.ndarray,  # (y,) phases
    work: np.ndarray,  # (y, x or more)
    across: np.ndarray,  # (x,) phases
    factor: np.float32,
) -> None:
    for y in range(len(work)):
        turn = down[y]
        for x in range(len(across)):
            phase, value, scale = turn * across[x], work[y, x], factor * falloff[y, x]
            out[y, x] += scale * (value.real * phase.real + value.imag * phase.imag)
