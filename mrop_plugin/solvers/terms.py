"""The PSF's stand-in for the Hessian of a sky that has several spectral terms.

The sky at a frequency ν is Σₜ bₜ(ν)·xₜ, for T polynomials bₜ that are orthonormal under the
weights. b₀ is 1, so term 0 is the band's mean. Term t reaches term s through the PSF of the weights
W·bₛ·bₜ. Those products have degree 2T − 2, so their values at 2T − 1 frequencies fix them, and one
PSF for each of those frequencies serves every pair.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.solvers.convolution import (
    NORM_TOLERANCE,
    SIGNS,
    Half,
    PsfConvolution,
    largest_eigenvalue,
    reached,
)
from mrop_plugin.solvers.team import Team

# The higher terms' steps, over the mean's. The shortest baselines are seen at the lowest
# frequencies alone, which raises the norm: with equal steps, the mean's would be half as long.
_PACE = 0.5

_SLAB_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Terms:
    """What the solver must know of the spectral terms. The default is a flat spectrum."""

    #: For each of 2T − 1 frequencies, the PSF of W times the polynomial that is 1 there and 0 at
    #: the others. Each is twice the image's size, and they sum to the mean's PSF.
    psfs: Sequence[np.ndarray]
    values: np.ndarray  # (frequency, term) bₜ at each of those frequencies
    spreads: np.ndarray  # (term,) how large each may well be, over the mean

    def __len__(self) -> int:
        return len(self.spreads)


FLAT = Terms((), np.ones((1, 1)), np.ones(1))


class TermConvolution:
    """Convolution of (term, y, x) stacks. `mean` is that of term 0 alone.

    The PSFs' transforms are most of its memory, so large ones go on the `disk_cache`.
    """

    def __init__(
        self, mean: PsfConvolution, terms: Terms, disk_cache: DiskCache | None = None
    ) -> None:
        self.mean, self.terms, self.disk_cache = mean, terms, disk_cache or DiskCache()
        mean.kernel = np.ascontiguousarray(self.disk_cache.keep_large(mean.kernel))
        self.shape = (len(terms), *mean.shape)
        self.paces = np.where(np.arange(len(terms)), _PACE, 1.0)
        self._values = terms.values.astype(np.float32)
        self._transfers = [self.disk_cache.keep_large(self._transforms(sign)) for sign in SIGNS]

    def _transforms(self, sign: int) -> np.ndarray:
        """(y, frequency, x), in the order that they are read."""
        mean, (rows, columns) = self.mean, self.mean.halves[0].transfer.shape
        transfers = np.empty((rows, len(self.terms.psfs), columns), np.float32)
        for number, psf in enumerate(self.terms.psfs):
            half = Half.of(reached(psf, mean.shape), mean.shape, sign, mean.team.size)
            transfers[:, number] = half.transfer
            self.disk_cache.release()
        return transfers

    def part(self, shape: tuple[int, ...], team: Team) -> "TermConvolution":
        part = TermConvolution(self.mean.part(shape, team), self.terms)
        self.disk_cache.release()
        return part

    def with_falloff(self, falloff: np.ndarray) -> "TermConvolution":
        other = copy(self)
        other.mean = self.mean.with_falloff(falloff)
        return other

    def __call__(self, stack: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape, np.float32)
        self.add(np.ascontiguousarray(stack, np.float32), 1.0, result)
        return result

    def add(self, stack: np.ndarray, factor: float | np.ndarray, out: np.ndarray) -> None:
        """Add the convolved `stack` to `out`, times a `factor` for all terms or for each."""
        mean, factors = self.mean, np.full(len(stack), factor, np.float32)
        if len(stack) == 1:
            return mean.add(stack[0], factors[0], out[0])

        def convolve(number: int, target: np.ndarray, team: Team) -> None:
            half, transfers = mean.halves[number], self._transfers[number]
            work = half.transform(stack, mean.falloff, team)
            # In slabs, so that only one slab of the transforms is out of the disk cache at a time.
            count = -(-_SLAB_BYTES // transfers[0].nbytes)
            for first in range(0, len(transfers), count):
                slab = transfers[first : first + count]
                team.rows(
                    _mix, len(slab), slab.size, slab, first, work.view(np.float32), self._values
                )
                self.disk_cache.release()
            half.add_inverse(work, mean.falloff, factors, target, team)

        mean.both_halves(convolve, out)

    def norm(self) -> float:
        """The curvature that steps at the terms' `paces` meet."""
        roots = np.sqrt(self.paces, dtype=np.float32)[:, None, None]
        start = np.random.default_rng(0).standard_normal(self.shape, np.float32)
        return largest_eigenvalue(lambda x: roots * self(roots * x), start, NORM_TOLERANCE)

    def widening(self) -> np.ndarray:
        """(term,) the curvature that a point's term gives the mean's peak, over term 0's own."""
        if len(self.terms) == 1:
            return np.ones(1)
        bends = []
        for psf in self.terms.psfs:
            y, x = (side // 2 for side in psf.shape)
            bends.append(2 * float(psf[y, x]) - float(psf[y + 1, x]) - float(psf[y, x + 1]))
        return self.terms.values.T @ bends / sum(bends)


@njit(cache=True, nogil=True, fastmath=True)
def _mix(
    first: int,
    last: int,  # the rows to do
    transfers: np.ndarray,  # (row, frequency, x)
    offset: int,  # the y of its first row
    work: np.ndarray,  # (term, y, 2x or more) real and imaginary parts in turn; changed in place
    values: np.ndarray,  # (frequency, term)
) -> None:
    terms, width = len(work), 2 * transfers.shape[2]
    sky, sums = np.empty(width, np.float32), np.empty((terms, width), np.float32)
    for row in range(first, last):
        y, sums[:] = offset + row, 0
        for j in range(len(values)):
            sky[:] = 0
            for t in range(terms):
                line, value = work[t, y], values[j, t]
                for x in range(width):
                    sky[x] += value * line[x]
            transfer = transfers[row, j]
            for x in range(len(transfer)):
                sky[2 * x] *= transfer[x]
                sky[2 * x + 1] *= transfer[x]
            for t in range(terms):
                line, value = sums[t], values[j, t]
                for x in range(width):
                    line[x] += value * sky[x]
        for t in range(terms):
            for x in range(width):
                work[t, y, x] = sums[t, x]
