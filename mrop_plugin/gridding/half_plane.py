"""Fourier transforms between images and half of the uv plane, for four components of a `Series`."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from ducc0 import fft

from mrop_plugin.core.aligned import aligned_zeros
from mrop_plugin.core.jit import njit
from mrop_plugin.gridding.tables import GROUP, Kernel
from mrop_plugin.runtime.threads import threaded_map

# Cells beyond each edge, which the widest kernel may reach.
_MARGIN = 5
# The image is transformed along x in slabs of so many lines, which stay in the processor's cache.
_SLAB = 16


class HalfPlane:
    """The uv cells of an image of `shape`, from u = 0 to `extent` cycles a pixel.

    Its pixels are `cell` radians wide, and n − 1 is −`depth` in its corner. Where its middle has an
    `offset` in l and m, what is left of n after its slope there stands in for n − 1.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        cell: float,
        offset: tuple[float, float],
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
        east, north, up = -x * cell, self._y * cell, 1 - offset[0] ** 2 - offset[1] ** 2
        self._down = np.array([down, north**2 / up, north * offset[1] / up], np.float32)
        across = kernel.correction(x / wide)
        self._across = np.array([across, east**2 / up, east * offset[0] / up], np.float32)
        columns = math.ceil(extent * wide) + _MARGIN + 1
        # Those of the columns that the transform gives. The others mirror them.
        self._given = min(columns, wide // 2 + 1)
        mirrored = np.r_[-_MARGIN:0, self._given : columns]
        self._mirrors = mirrored + _MARGIN, np.minimum(abs(mirrored), wide - mirrored)
        self._cells = aligned_zeros(high + 2 * _MARGIN, _MARGIN + columns, GROUP, kind=np.complex64)

    def blank(self) -> np.ndarray:
        """Its cells (line, column, 8), set to 0."""
        self._cells.fill(0)
        return self._cells.view(np.float32)

    def from_images(self, images: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Its cells (line, column, 8), for the (term, order) `components` of `images`."""
        cells, inner, (mirrors, sources) = self._cells, self._cells[_MARGIN:-_MARGIN], self._mirrors

        def transform(first: int, lines: np.ndarray) -> None:
            padded = np.zeros((len(lines), self.periods[1], GROUP), np.float32)
            _expand(images, first, components, self._down, self._across, self._depth, padded)
            spectra = fft.r2c(padded, (1,))
            lines[:, _MARGIN : _MARGIN + self._given] = spectra[:, : self._given]
            lines[:, mirrors] = spectra[:, sources].conj()

        self._in_slabs(transform)
        inner[self._y[-1] + 1 : self._y[0]] = 0
        fft.c2c(inner, (0,), out=inner, nthreads=self._threads)
        cells[:_MARGIN], cells[-_MARGIN:] = inner[-_MARGIN:], inner[:_MARGIN]
        return cells.view(np.float32)

    def add_to_images(self, images: np.ndarray, components: np.ndarray) -> None:
        """The adjoint of `from_images`, which uses up its cells."""
        cells, inner, (mirrors, sources) = self._cells, self._cells[_MARGIN:-_MARGIN], self._mirrors
        inner[-_MARGIN:] += cells[:_MARGIN]
        inner[:_MARGIN] += cells[-_MARGIN:]
        fft.c2c(inner, (0,), forward=False, out=inner, nthreads=self._threads)

        def transform(first: int, lines: np.ndarray) -> None:
            spectra = np.zeros((len(lines), self.periods[1] // 2 + 1, GROUP), np.complex64)
            spectra[:, : self._given] = lines[:, _MARGIN : _MARGIN + self._given]
            spectra[:, sources] += lines[:, mirrors].conj()
            # The transform counts all the other columns twice, and `_contract` halves it.
            spectra[:, [0, -1]] *= 2
            padded = fft.c2r(spectra, (1,), self.periods[1], forward=False)
            _contract(images, first, components, self._down, self._across, self._depth, padded)

        self._in_slabs(transform)

    def _in_slabs(self, transform: Callable[[int, np.ndarray], None]) -> None:
        """Call `transform` with the first row of each slab, and its lines of the cells."""
        count, middle, inner = len(self._y), len(self._y) // 2, self._cells[_MARGIN:-_MARGIN]
        edges = [*range(0, middle, _SLAB), *range(middle, count, _SLAB), count]

        def share(thread: int) -> None:
            for start, stop in list(pairwise(edges))[thread :: self._threads]:
                transform(start, inner[start - middle :][: stop - start])

        list(threaded_map(share, range(self._threads), self._threads))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _polynomials(down: np.ndarray, across: np.ndarray, depth: float, work: np.ndarray) -> None:
    """Fill in `work` (order, x) with Tₖ times the correction, for the row that has `down` (3,)."""
    one, scale, twice = np.float32(1), np.float32(2 / depth), work[-1]
    for x in range(len(twice)):
        slope, correction = down[2] + across[2, x], down[0] * across[0, x]
        square, level = down[1] + across[1, x] + slope * slope, one - slope
        place = one - scale * square / (level + np.sqrt(level * level - square))
        work[0, x], work[1, x], twice[x] = correction, correction * place, place + place
    for order in range(2, len(work) - 1):
        new, last, before = work[order], work[order - 1], work[order - 2]
        for x in range(len(twice)):
            new[x] = twice[x] * last[x] - before[x]


@njit(cache=True, nogil=True, fastmath=True)
def _expand(
    images: np.ndarray,  # (term, y, x)
    first: int,  # the row to start at
    components: np.ndarray,  # (component, 2) each one's term and order
    down: np.ndarray,  # (3, y) each row's correction, m², and its part of n's slope
    across: np.ndarray,  # (3, x) the same for each column
    depth: float,
    padded: np.ndarray,  # (row, period, 4), filled in with the middle pixel first
) -> None:
    width = images.shape[2]
    work = np.empty((max(components[:, 1].max(), 1) + 2, width), np.float32)
    for row in range(len(padded)):
        _polynomials(down[:, first + row], across, depth, work)
        for component in range(len(components)):
            line, factors = (
                images[components[component, 0], first + row],
                work[components[component, 1]],
            )
            for x in range(width):
                padded[row, x - width // 2, component] = factors[x] * line[x]


@njit(cache=True, nogil=True, fastmath=True)
def _contract(
    images: np.ndarray,
    first: int,
    components: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    depth: float,
    padded: np.ndarray,
) -> None:
    """Add half of the adjoint of `_expand` to `images`."""
    width = images.shape[2]
    work = np.empty((max(components[:, 1].max(), 1) + 2, width), np.float32)
    for row in range(len(padded)):
        _polynomials(down[:, first + row], across, depth, work)
        for component in range(len(components)):
            line, factors = (
                images[components[component, 0], first + row],
                work[components[component, 1]],
            )
            for x in range(width):
                line[x] += np.float32(0.5) * factors[x] * padded[row, x - width // 2, component]
