"""Convolution by the PSF: the quick stand-in for the exact Hessian, and its norm.

No padding is needed. If image and PSF are first multiplied by exp(iπ(y ± x) / 2n), whatever wraps
round one edge of a cyclic convolution comes out imaginary, and is dropped. What wraps round both
edges has opposite signs for + and −. So the linear convolution is the mean of two halves, which
two threads can work out apart.
"""

from collections.abc import Callable
from contextlib import closing
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ducc0 import fft

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.jit import njit
from mrop_plugin.solvers.team import ALONE, Team

NORM_TOLERANCE = 1e-4
NORM_ITERATIONS = 40

SIGNS = 1, -1

# Above so many pixels, the norm's iteration starts from a guess, which saves most of its steps.
_WORTH_A_GUESS = 512**2

# What divides by the root of the response takes it to be at least this.
LEAST_FALLOFF = 0.1

# Rows that lie a power of two apart compete for the same lines of the cache.
_SPARE_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Half:
    """One of the two cyclic convolutions that make up a `PsfConvolution`.

    It has the phases along each axis, and the PSF's transform.
    """

    down: np.ndarray
    across: np.ndarray
    transfer: np.ndarray

    @classmethod
    def of(cls, kernel: np.ndarray, shape: tuple[int, ...], sign: int, threads: int) -> "Half":
        (ny, nx), (gy, gx) = shape, (fft.good_size(n) for n in shape)
        work = np.zeros((gy, gx + _SPARE_COLUMNS), np.complex64)[:, :gx]
        y, x = (_offsets(side) for side in kernel.shape)
        down, across = _phases(y, gy) / 2, _phases(sign * x, gx)
        for rows, wrapped_rows in _wrapped(len(y), gy):
            for columns, wrapped_columns in _wrapped(len(x), gx):
                twisted = kernel[rows, columns] * down[rows, None]
                twisted *= across[columns]
                work[wrapped_rows, wrapped_columns] += twisted
        transfer = fft.c2c(work, inorm=2, out=work, nthreads=threads).real.copy()
        return cls(_phases(np.arange(ny), gy), _phases(sign * np.arange(nx), gx), transfer)

    def transform(self, stack: np.ndarray, falloff: np.ndarray, team: Team) -> np.ndarray:
        """(image, y, x or more): the transforms of a `stack` of images, each × `falloff`."""
        (gy, gx), ny = self.transfer.shape, len(self.down)
        work = np.empty((len(stack), gy, gx + _SPARE_COLUMNS), np.complex64)
        team.rows(_twist, ny, stack.size, stack, falloff, self.down, self.across, work)
        work[:, ny:] = 0
        fft.c2c(grid := work[..., :gx], (1, 2), out=grid, nthreads=team.size)
        return work

    def add_inverse(
        self,
        work: np.ndarray,
        falloff: np.ndarray,
        factors: np.ndarray,
        out: np.ndarray,
        team: Team,
    ) -> None:
        """Add to the stack `out` the images of the transforms `work`, × `falloff` × `factors`."""
        grid = work[..., : self.transfer.shape[1]]
        fft.c2c(grid, (1, 2), forward=False, out=grid, nthreads=team.size)
        team.rows(
            _untwist, len(self.down), out.size, out, falloff, self.down, self.across, work, factors
        )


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
        self.shape, self.team = shape, team
        self.falloff = np.full(shape, np.sqrt(response), np.float32)
        #: The part of the PSF that the image can reach, with odd sides.
        self.kernel = reached(psf, shape)
        self.halves = [Half.of(self.kernel, shape, sign, team.size) for sign in SIGNS]

    def part(self, shape: tuple[int, ...], team: Team) -> "PsfConvolution":
        """The same convolution for a smaller image, with a response of 1."""
        wanted = [2 * n - 1 for n in shape]
        spare = [max(0, n - side) // 2 for n, side in zip(wanted, self.kernel.shape, strict=True)]
        kernel = np.pad(self.kernel, [(n, n) for n in spare]) if any(spare) else self.kernel
        return PsfConvolution(kernel, shape, team)

    def with_falloff(self, falloff: np.ndarray) -> "PsfConvolution":
        """One with another √response, that shares this one's transforms."""
        other = copy(self)
        other.falloff = np.ascontiguousarray(falloff)
        return other

    @property
    def peak(self) -> float:
        return float(self.kernel[len(self.kernel) // 2, self.kernel.shape[1] // 2])

    @cached_property
    def independent(self) -> float:
        """About how many independent numbers a dirty image holds: (trace H)² / trace H²."""
        sides = zip(self.kernel.shape, self.shape, strict=True)
        down, across = (np.float32(1 - abs(_offsets(side)) / n) for side, n in sides)
        squares = np.einsum("yx,yx,x->y", self.kernel, self.kernel, across) @ down
        return self.falloff.size * self.peak**2 / float(squares)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape, np.float32)
        self.add(np.ascontiguousarray(image, np.float32), 1.0, result)
        return result

    def add(self, image: np.ndarray, factor: float, out: np.ndarray) -> None:
        """Add `factor` times the convolved `image` to `out`. Rows may be padded at their ends."""

        def convolve(number: int, target: np.ndarray, team: Team) -> None:
            half = self.halves[number]
            work = half.transform(image[None], self.falloff, team)
            team.slabs(_scale, (work[0], half.transfer))
            half.add_inverse(work, self.falloff, np.full(1, factor, np.float32), target[None], team)

        self.both_halves(convolve, out)

    def both_halves(self, add: Callable[[int, np.ndarray, Team], None], out: np.ndarray) -> None:
        """Let each half `add` to `out`. A small image is quickest with a thread for each."""
        if self.team.size == 1 or self.team.shares(self.falloff.size):
            for number in range(len(SIGNS)):
                add(number, out, self.team)
            return
        targets = out, np.zeros_like(out)
        self.team.each(lambda number: add(number, targets[number], ALONE), range(len(SIGNS)))
        out += targets[1]

    def norm(self, tolerance: float = NORM_TOLERANCE) -> float:
        start = np.random.default_rng(0).standard_normal(self.shape, np.float32)
        if start.size > _WORTH_A_GUESS:
            start *= np.float32(0.05)
            start += self._strongest_wave()
        return largest_eigenvalue(self, start, tolerance)

    def _strongest_wave(self) -> np.ndarray:
        """The wave that the PSF passes best, tapered to the edges: nearly the top eigenvector."""
        transfer = self.halves[0].transfer
        peak = np.unravel_index(transfer.argmax(), transfer.shape)
        down, across = (
            np.exp(2j * np.pi * (k - 0.25) / period * np.arange(n))
            * np.sin(np.pi * (np.arange(n) + 0.5) / n)
            for k, period, n in zip(peak, transfer.shape, self.shape, strict=True)
        )
        return np.outer(down.astype(np.complex64), across.astype(np.complex64)).real


def largest_eigenvalue(
    apply: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, tolerance: float
) -> float:
    """By Lanczos's iteration from `vector`, which is changed, until it gains under `tolerance`."""
    vector /= dot(vector, vector) ** 0.5
    previous = np.zeros_like(vector)
    tridiagonal = np.zeros((NORM_ITERATIONS + 1, NORM_ITERATIONS + 1))
    estimate = length = 0.0
    for k in range(NORM_ITERATIONS):
        product = apply(vector) - length * previous
        tridiagonal[k, k] = diagonal = dot(product, vector)
        product -= diagonal * vector
        tridiagonal[k + 1, k] = length = dot(product, product) ** 0.5
        last, estimate = estimate, float(np.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1])
        if min(estimate - last, length) <= tolerance * abs(estimate):
            break
        previous, vector = vector, product / length
    return estimate


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two images or stacks, in double precision and without BLAS's threads."""
    return _dot(first.reshape(-1), second.reshape(-1))


def rms(image: np.ndarray) -> float:
    return (dot(image, image) / image.size) ** 0.5


def spectral_norm(
    psf: np.ndarray, shape: tuple[int, ...], threads: int = 1, tolerance: float = NORM_TOLERANCE
) -> float:
    """Estimate L, the spectral norm of convolution by a PSF.

    Args:
        psf: The PSF [y, x], centred at [ny // 2, nx // 2] of its own shape.
        shape: The (ny, nx) of the images that it convolves.
        threads: How many threads to use.
        tolerance: The result is good to a few times this part.

    Returns:
        L, in the PSF's unit. It is 0 for a blank PSF.
    """
    peak = max(float(psf.max()), -float(psf.min()))
    if not peak:
        return 0.0
    psf = psf if peak == 1 else psf / peak
    with closing(Team(threads)) as team:
        return peak * PsfConvolution(psf, shape, team).norm(tolerance)


def reached(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The part of `psf` that an image of `shape` can reach, with odd sides."""
    reach = [min(n, (side + 1) // 2) for n, side in zip(shape, psf.shape, strict=True)]
    cut = [slice(s // 2 + 1 - r, s // 2 + r) for s, r in zip(psf.shape, reach, strict=True)]
    kernel = psf[tuple(cut)].astype(np.float32, copy=False)
    if tuple(reach) != tuple(shape):
        taper = np.outer(*(1 - abs(_offsets(2 * r - 1)) / r for r in reach))
        kernel = kernel * taper.astype(np.float32)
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
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += np.float64(first[i]) * np.float64(second[i])
    return total


@njit(cache=True, nogil=True, fastmath=True)
def _twist(
    first: int,
    last: int,  # the rows to do
    stack: np.ndarray,  # (image, y, x)
    falloff: np.ndarray,  # (y, x)
    down: np.ndarray,  # (y,) phases
    across: np.ndarray,  # (x,) phases
    work: np.ndarray,  # (image, y, x or more), filled in with their product
) -> None:
    for number, image in enumerate(stack):
        for y in range(first, last):
            row, turn = work[number, y], down[y]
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
    first: int,
    last: int,
    out: np.ndarray,  # (image, y, x), added to
    falloff: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    work: np.ndarray,  # all as for `_twist`
    factors: np.ndarray,  # (image,)
) -> None:
    for number, factor in enumerate(factors):
        for y in range(first, last):
            row, line, turn = out[number, y], work[number, y], down[y]
            for x in range(len(across)):
                phase, value, scale = turn * across[x], line[x], factor * falloff[y, x]
                row[x] += scale * (value.real * phase.real + value.imag * phase.imag)
