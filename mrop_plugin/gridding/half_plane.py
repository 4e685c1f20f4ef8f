"""Fourier transforms between an image and half of the uv plane, for four terms of the series."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from ducc0 import fft

from mrop_plugin.core.jit import njit
from mrop_plugin.gridding.tables import GROUP, Kernel
from mrop_plugin.runtime.threads import threaded_map

# Cells beyond each edge, which the widest kernel may reach.
_MARGIN = 5
# The image is transformed along x in slabs of so many lines, which stay in the processor's cache.
_SLAB = 16


class HalfPlane:
    """The uv cells of an image of `shape`, from u = 0 to `extent` cycles a pixel.

    Its pixels are `cell` radians wide, and n − 1 is −`depth` in its corner.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        cell: float,
        depth: float,
        kernel: Kernel,
        extent: float,
        threads: int,
    ) -> None:
        self.kernel, self._threads, self._depth = kernel, threads, depth
        halves = (math.ceil(side * kernel.oversampling / 2) for side in shape)
        self.periods = high, wide = tuple(2 * fft.good_size(half, True) for half in halves)
        #: The column and the line of the first tap for u = v = 0, before they are rounded down.
        self.origin = tuple(_MARGIN + middle + 1 - kernel.width / 2 for middle in (0, high // 2))
        self._y, x = (np.arange(side) - side // 2 for side in shape)
        # The sign brings v = 0 to the middle line.
        down = kernel.correction(self._y / high) * (-1.0) ** self._y
        self._down = np.array([down, (self._y * cell) ** 2], np.float32)
        self._across = np.array([kernel.correction(x / wide), (x * cell) ** 2], np.float32)
        columns = math.ceil(extent * wide) + _MARGIN + 1
        # Those of the columns that the transform gives. The others mirror them.
        self._given = min(columns, wide // 2 + 1)
        mirrored = np.r_[-_MARGIN:0, self._given : columns]
        self._mirrors = mirrored + _MARGIN, np.minimum(abs(mirrored), wide - mirrored)
        self._cells = np.empty((high + 2 * _MARGIN, _MARGIN + columns, GROUP), np.complex64)

    def blank(self) -> np.ndarray:
        """Its cells (line, column, 8), set to 0."""
        self._cells.fill(0)
        return self._cells.view(np.float32)

    def from_image(self, image: np.ndarray, first: int) -> np.ndarray:
        """Its cells (line, column, 8), for the terms of `image` from the `first`."""
        cells, inner, (mirrors, sources) = self._cells, self._cells[_MARGIN:-_MARGIN], self._mirrors

        def transform(rows: slice, lines: np.ndarray) -> None:
            terms = np.zeros((len(lines), self.periods[1], GROUP), np.float32)
            _expand(image[rows], *self._factors(rows, first), terms)
            spectra = fft.r2c(terms, (1,))
            lines[:, _MARGIN : _MARGIN + self._given] = spectra[:, : self._given]
            lines[:, mirrors] = spectra[:, sources].conj()

        self._in_slabs(transform)
        inner[self._y[-1] + 1 : self._y[0]] = 0
        fft.c2c(inner, (0,), out=inner, nthreads=self._threads)
        cells[:_MARGIN], cells[-_MARGIN:] = inner[-_MARGIN:], inner[:_MARGIN]
        return cells.view(np.float32)

    def add_to_image(self, image: np.ndarray, first: int) -> None:
        """The adjoint of `from_image`, which uses up its cells."""
        cells, inner, (mirrors, sources) = self._cells, self._cells[_MARGIN:-_MARGIN], self._mirrors
        inner[-_MARGIN:] += cells[:_MARGIN]
        inner[:_MARGIN] += cells[-_MARGIN:]
        fft.c2c(inner, (0,), forward=False, out=inner, nthreads=self._threads)

        def transform(rows: slice, lines: np.ndarray) -> None:
            spectra = np.zeros((len(lines), self.periods[1] // 2 + 1, GROUP), np.complex64)
            spectra[:, : self._given] = lines[:, _MARGIN : _MARGIN + self._given]
            spectra[:, sources] += lines[:, mirrors].conj()
            # The transform counts all the other columns twice, and `_contract` halves it.
            spectra[:, [0, -1]] *= 2
            terms = fft.c2r(spectra, (1,), self.periods[1], forward=False)
            _contract(terms, *self._factors(rows, first), image[rows])

        self._in_slabs(transform)

    def _factors(self, rows: slice, first: int) -> tuple[np.ndarray, np.ndarray, float, int]:
        return np.ascontiguousarray(self._down[:, rows]), self._across, self._depth, first

    def _in_slabs(self, transform: Callable[[slice, np.ndarray], None]) -> None:
        """Call `transform` for some rows of the image, and their lines of the cells."""
        count, middle, inner = len(self._y), len(self._y) // 2, self._cells[_MARGIN:-_MARGIN]
        edges = [*range(0, middle, _SLAB), *range(middle, count, _SLAB), count]

        def share(thread: int) -> None:
            for start, stop in list(pairwise(edges))[thread :: self._threads]:
                transform(slice(start, stop), inner[start - middle :][: stop - start])

        list(threaded_map(share, range(self._threads), self._threads))


@njit(cache=True, nogil=True, fastmath=True)
def _polynomials(
    down: np.ndarray,  # (2,) one row's correction and m²
    across: np.ndarray,  # (2, x) each column's correction and l²
    depth: float,
    first: int,
    work: np.ndarray,  # (5, x): row k % 4 gets term k times the correction, from the `first`
) -> None:
    one, scale, twice = np.float32(1), np.float32(2 / depth), work[GROUP]
    for x in range(len(twice)):
        square, correction = down[1] + across[1, x], down[0] * across[0, x]
        place = one - scale * square / (one + np.sqrt(one - square))
        twice[x], work[0, x], work[1, x] = place + place, correction, correction * place
    for term in range(2, first + GROUP):
        new, last, before = work[term % GROUP], work[(term - 1) % GROUP], work[(term - 2) % GROUP]
        for x in range(len(twice)):
            new[x] = twice[x] * last[x] - before[x]


@njit(cache=True, nogil=True, fastmath=True)
def _expand(
    image: np.ndarray,  # (row, x)
    down: np.ndarray,  # (2, row); this and the next three are as for `_polynomials`
    across: np.ndarray,
    depth: float,
    first: int,
    terms: np.ndarray,  # (row, period, 4), filled in with the middle pixel first
) -> None:
    work, middle = np.empty((GROUP + 1, image.shape[1]), np.float32), image.shape[1] // 2
    for row in range(len(image)):
        _polynomials(down[:, row], across, depth, first, work)
        for x in range(image.shape[1]):
            for term in range(GROUP):
                terms[row, x - middle, term] = work[term, x] * image[row, x]


@njit(cache=True, nogil=True, fastmath=True)
def _contract(
    terms: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    depth: float,
    first: int,
    image: np.ndarray,
) -> None:
    """Add half of the adjoint of `_expand` to `image`."""
    work, middle = np.empty((GROUP + 1, image.shape[1]), np.float32), image.shape[1] // 2
    for row in range(len(image)):
        _polynomials(down[:, row], across, depth, first, work)
        for x in range(image.shape[1]):
            total = np.float32(0)
            for term in range(GROUP):
                total += terms[row, x - middle, term] * work[term, x]
            image[row, x] += np.float32(0.5) * total
