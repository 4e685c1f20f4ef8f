"""A quicker gridder for fields whose w-term is mild, which expands that term in a series.

If n − 1 runs from 0 at the centre to −N in a corner, then with z = πwN and x = 1 + 2(n − 1)/N,

    exp(2πi·w(n − 1)) = exp(iz(x − 1)) = Σₖ cₖ(z)·Tₖ(x).

Tₖ are Chebyshev's polynomials. Each I·Tₖ(x) is a real image, and needs only a gridder in u and v.
The coefficients fall steeply once k is over z, so a short baseline needs only the first few terms,
where w-stacking would put it on seven planes. Four terms share the work of each visibility.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.gridding.footprints import add_to_cells, extents, read_cells
from mrop_plugin.gridding.half_plane import HalfPlane
from mrop_plugin.gridding.tables import GROUP, Z_STEP, kernel_for, series_groups
from mrop_plugin.gridding.wgridder import LeanGridder
from mrop_plugin.runtime.threads import threaded_map

# Above this z, or this many pixels, w-stacking is as quick and needs less memory.
_HIGHEST_Z, _MOST_PIXELS = 16, 3000**2
_NO_END = 2**30


class SeriesGridder(LeanGridder):
    """It leaves to ducc0 double precision, no w-term, a strong one, and very large images."""

    def degrid(
        self,
        image: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        if call := self._series(uvw, frequencies, mask, threads):
            return call.degrid(np.ascontiguousarray(image, np.float32))
        return super().degrid(image, uvw, frequencies, mask, threads)

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        if call := self._series(uvw, frequencies, mask, threads):
            return call.grid(np.ascontiguousarray(visibilities, np.complex64))
        return super().grid(visibilities, uvw, frequencies, mask, threads)

    def _series(
        self, uvw: np.ndarray, frequencies: np.ndarray, mask: np.ndarray | None, threads: int
    ) -> "_Call | None":
        corner = sum((side // 2 * self.cell) ** 2 for side in self.shape)
        suits = self.single_precision and self.w_term and math.prod(self.shape) <= _MOST_PIXELS
        if not (suits and 0 < corner < 1 and min(self.shape) >= 32):
            return None
        wanted = np.ones((len(uvw), len(frequencies)), bool) if mask is None else mask
        depth = corner / (1 + math.sqrt(1 - corner))
        data = np.ascontiguousarray(frequencies, float), np.ascontiguousarray(wanted, bool)
        call = _Call(self, depth, np.ascontiguousarray(uvw, float), *data, threads)
        # This is false too for UVW that are not finite.
        within = (call.extents <= (0.5, 0.5, _HIGHEST_Z)).all()
        return call if within else None


@dataclass(frozen=True, eq=False)
class _Call:
    """One call of a `gridder`, whose n − 1 is −`depth` in a corner."""

    gridder: LeanGridder
    depth: float
    uvw: np.ndarray
    frequencies: np.ndarray
    wanted: np.ndarray
    threads: int

    def degrid(self, image: np.ndarray) -> np.ndarray:
        visibilities, plane = np.zeros(self.wanted.shape, np.complex64), self._half_plane()
        rows = np.linspace(0, len(self.uvw), self.threads + 1).astype(int).tolist()
        for first, layout in self._groups(plane):
            cells = plane.from_image(image, first)
            jobs = ((layout, cells, visibilities, *some) for some in pairwise(rows))
            _in_threads(read_cells, jobs, self.threads)
        return visibilities

    def grid(self, visibilities: np.ndarray) -> np.ndarray:
        image, plane = np.zeros(self.gridder.shape, np.float32), self._half_plane()
        for first, layout in self._groups(plane):
            cells = plane.blank()
            jobs = ((layout, visibilities, cells, *some) for some in self._strips(layout))
            _in_threads(add_to_cells, jobs, self.threads)
            plane.add_to_image(image, first)
        return image

    @property
    def _scales(self) -> np.ndarray:
        """From metres and hertz to cycles a pixel along x and y, and to z."""
        cell = self.gridder.cell
        return np.array([cell, -cell, math.pi * self.depth]) / LIGHT_SPEED

    @cached_property
    def extents(self) -> np.ndarray:
        """The largest of those three among the visibilities that are wanted."""
        return extents(self.uvw, self.frequencies, self.wanted) * abs(self._scales)

    def _half_plane(self) -> HalfPlane:
        kernel = kernel_for(self.gridder.accuracy)
        shape, cell = self.gridder.shape, self.gridder.cell
        return HalfPlane(shape, cell, self.depth, kernel, self.extents[0], self.threads)

    def _groups(self, plane: HalfPlane) -> Iterator[tuple[int, Any]]:
        """The first term of each group that any visibility needs, and its `footprints` layout."""
        reach, kernel = math.ceil(self.extents[2]), plane.kernel
        scales = tuple(self._scales * (*plane.periods[::-1], 1 / Z_STEP))
        data = self.uvw, scales, self.frequencies, self.wanted
        for number, (series, least) in enumerate(series_groups(reach, self.gridder.accuracy)):
            if least * Z_STEP <= self.extents[2]:
                tables = kernel.taps, series, least, plane.origin, (0,) * kernel.width
                yield GROUP * number, (*data, *tables)

    def _strips(self, layout: Any) -> Iterator[tuple[int, int]]:
        """The lines of each thread, with about equal numbers of visibilities."""
        _, scales, frequencies, _, _, _, least, origin, _ = layout
        u, v, w = (self.uvw[:: 1 + len(self.uvw) // 4096] * scales * frequencies.mean()).T
        lines = np.sort(origin[1] + np.where(u < 0, -v, v)[abs(w) >= least]).clip(0, _NO_END)
        edges = lines[np.arange(1, self.threads * bool(len(lines))) * len(lines) // self.threads]
        return pairwise([0, *edges.astype(int).tolist(), _NO_END])


def _in_threads(function: Callable[..., None], jobs: Iterable[tuple], threads: int) -> None:
    list(threaded_map(lambda job: function(*job), jobs, threads))
