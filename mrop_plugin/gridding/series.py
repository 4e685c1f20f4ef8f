"""A quicker way to visibilities where the w-term is mild, which expands that term in a series.

If n − 1 runs from 0 at the centre to −N in a corner, then with z = πwN and x = 1 + 2(n − 1)/N,

    exp(2πi·w(n − 1)) = exp(iz(x − 1)) = Σₖ cₖ(z)·Tₖ(x).

Tₖ are Chebyshev's polynomials. A *component* is one spectral term's image times one of them. It is
real, and needs only a gridder in u and v. The coefficients fall steeply once k is over z. So a
short baseline needs only the first few components, where w-stacking would put it on seven planes
for each spectral term. Four components share the work of each visibility.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mrop_plugin.core.linear import Linear
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.gridding.footprints import add_to_cells, extents, read_cells
from mrop_plugin.gridding.half_plane import HalfPlane
from mrop_plugin.gridding.tables import GROUP, Z_STEP, coefficients, first_needed, kernel_for
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.runtime.threads import threaded_map

#: Above this many pixels, or this z, w-stacking is as quick and needs less memory.
MOST_PIXELS, _HIGHEST_Z = 3000**2, 16
# One component alone wastes most of the transforms, which so many visibilities a pixel repay.
_DENSE = 2
_NO_END = 2**30


@dataclass(frozen=True, eq=False)
class Series(Linear):
    """A quick gridder for a mild w-term, which it expands in a series.

    From (term, y, x) to (row, channel): the sum of each image's visibilities times its spectrum.

    It stands in for the `gridders`, which have one grid, and is as accurate as each of them. If
    they have an offset, it takes the UVW of `TangentPlane.moved`, without that plane's fringes.
    """

    gridders: Sequence[WGridder]
    spectra: Sequence[np.ndarray | None]  # (channel,) or (row, 1) for each term; None for ones
    uvw: np.ndarray
    frequencies: np.ndarray
    wanted: np.ndarray  # (row, channel)
    threads: int
    extents: np.ndarray  # the most cycles a pixel along x and y, and the highest z

    @classmethod
    def of(
        cls,
        gridders: Sequence[WGridder],
        spectra: Sequence[np.ndarray | None],
        uvw: np.ndarray,
        frequencies: np.ndarray,
        wanted: np.ndarray,
        threads: int = 1,
    ) -> "Series | None":
        """None for double precision, a strong w-term, aliasing, or where it would be no quicker."""
        first, pixels = gridders[0], math.prod(gridders[0].shape)
        suits = min(first.shape) >= 32 and pixels <= MOST_PIXELS and _depth(first) < 1
        pays = first.w_term or len(gridders) > 1 or wanted.size > _DENSE * pixels
        if not (suits and pays and all(gridder.single_precision for gridder in gridders)):
            return None
        arrays = zip((uvw, frequencies, wanted), (float, float, bool), strict=True)
        uvw, frequencies, wanted = (np.ascontiguousarray(*pair) for pair in arrays)
        largest = extents(uvw, frequencies, wanted)
        if not np.isfinite(largest).all():
            return None
        largest *= abs(_scales(first))
        within = (largest <= (0.5, 0.5, _HIGHEST_Z)).all()
        return (
            cls(gridders, spectra, uvw, frequencies, wanted, threads, largest) if within else None
        )

    def forward(self, terms: np.ndarray) -> np.ndarray:
        terms, plane = np.ascontiguousarray(terms, np.float32), self._half_plane()
        visibilities = np.zeros(self.wanted.shape, np.complex64)
        rows = np.linspace(0, len(self.uvw), self.threads + 1).astype(int).tolist()
        for components, layout, _ in self._groups(plane):
            cells = plane.from_images(terms, components)
            self._share(read_cells, ((layout, cells, visibilities, *s) for s in pairwise(rows)))
        return visibilities

    def adjoint(self, visibilities: np.ndarray) -> np.ndarray:
        visibilities, plane = np.ascontiguousarray(visibilities, np.complex64), self._half_plane()
        terms = np.zeros((len(self.gridders), *self.gridders[0].shape), np.float32)
        for components, layout, least in self._groups(plane):
            cells, strips = plane.blank(), self._strips(plane, least)
            self._share(add_to_cells, ((layout, visibilities, cells, *lines) for lines in strips))
            plane.add_to_images(terms, components)
        return terms

    def _half_plane(self) -> HalfPlane:
        first, kernel = self.gridders[0], kernel_for(min(each.accuracy for each in self.gridders))
        sky = first.shape, first.cell, offset_of(first), _depth(first)
        return HalfPlane(*sky, kernel, self.extents[0], self.threads)

    def _groups(self, plane: HalfPlane) -> Iterator[tuple[np.ndarray, Any, float]]:
        """The components that any visibility needs, in fours, from those that most need.

        Each group has its (term, order) pairs, its `footprints` layout, and the z where it starts.
        """
        reach, kernel = math.ceil(self.extents[2]), plane.kernel
        components = sorted(
            (z, order, term)
            for term, gridder in enumerate(self.gridders)
            for order, z in enumerate(first_needed(reach, gridder.accuracy))
            if z <= self.extents[2]
        )
        scales = tuple(_scales(self.gridders[0]) * (*plane.periods[::-1], 1 / Z_STEP))
        for first in range(0, len(components), GROUP):
            (least, *_), orders, terms = zip(*components[first : first + GROUP], strict=True)
            data = self.uvw, scales, self.frequencies, self.wanted, *self._spectra(terms)
            tables = kernel.taps, coefficients(reach, orders), least / Z_STEP, plane.origin
            yield np.array([terms, orders]).T.copy(), (*data, *tables, (0,) * kernel.width), least

    def _spectra(self, terms: Sequence[int]) -> tuple[np.ndarray, tuple[int, int]]:
        """Those of some `terms` side by side, and their steps for a row and for a channel."""
        rows, channels = np.broadcast_shapes(
            (1, 1), *(s.shape for s in self.spectra if s is not None)
        )
        table = np.zeros((rows, channels, GROUP), np.complex64)
        for place, term in enumerate(terms):
            table[..., place] = 1 if self.spectra[term] is None else self.spectra[term]
        return table.view(np.float32), (channels * (rows > 1), int(channels > 1))

    def _strips(self, plane: HalfPlane, least: float) -> Iterator[tuple[int, int]]:
        """The lines of each thread, with about equal numbers of the visibilities over `least`."""
        some = self.uvw[:: 1 + len(self.uvw) // 4096] * self.frequencies.mean()
        u, v, z = (some * _scales(self.gridders[0])).T
        lines = np.sort(
            plane.origin[1] + plane.periods[0] * np.where(u < 0, -v, v)[abs(z) >= least]
        )
        edges = lines[np.arange(1, self.threads * bool(len(lines))) * len(lines) // self.threads]
        return pairwise([0, *edges.clip(0, _NO_END).astype(int).tolist(), _NO_END])

    def _share(self, kernel: Callable[..., None], jobs: Iterable[tuple]) -> None:
        list(threaded_map(lambda job: kernel(*job), jobs, self.threads))


def _depth(gridder: WGridder) -> float:
    """N, or 1 for an image that reaches the horizon."""
    (east, north), (y, x) = offset_of(gridder), np.array(gridder.shape) // 2 * gridder.cell
    if math.hypot(abs(east) + x, abs(north) + y) >= 1:
        return 1.0
    squared = 1 - east**2 - north**2
    slope = (abs(east) * x + abs(north) * y) / squared
    corner = (x**2 + y**2) / squared + slope**2
    return float(corner / (1 - slope + math.sqrt((1 - slope) ** 2 - corner)))


def offset_of(gridder: object) -> tuple[float, float]:
    return getattr(gridder, "offset", (0.0, 0.0))


def _scales(gridder: WGridder) -> np.ndarray:
    """From metres and hertz to cycles a pixel along x and y, and to z."""
    depth = _depth(gridder) * gridder.w_term
    return np.array([gridder.cell, -gridder.cell, math.pi * depth]) / LIGHT_SPEED
