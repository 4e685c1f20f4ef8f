"""Reading visibilities as if they had been observed with another phase centre."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.io.protocol import PlaneRows, WindowReader


@dataclass(frozen=True, eq=False)
class Rephased:
    """A `WindowReader` whose UVW and phases are for the centre of that `plane`."""

    window: WindowReader
    plane: TangentPlane

    @property
    def path(self) -> Path:
        return self.window.path

    @property
    def frequencies(self) -> np.ndarray:
        return self.window.frequencies

    def rows_at_times(self) -> tuple[np.ndarray, np.ndarray]:
        return self.window.rows_at_times()

    def between(self, first: float, last: float) -> "Rephased | None":
        window = self.window.between(first, last)
        return replace(self, window=window) if window else None

    def within(self, low: float, high: float) -> "Rephased | None":
        window = self.window.within(low, high)
        return replace(self, window=window) if window else None

    def some_uvw(self, count: int) -> np.ndarray:
        return self.plane.turned(self.window.some_uvw(count))

    def read(self, stokes: str, with_data: bool, keep_zeros: bool) -> dict[str, PlaneRows]:
        planes = self.window.read(stokes, with_data, keep_zeros)
        return {name: self._rephased(plane) for name, plane in planes.items()}

    def _rephased(self, read: PlaneRows) -> PlaneRows:
        rows = read.rows
        fringes = self.plane.fringes(rows.uvw, rows.frequencies)
        visibilities, differences = (
            None if values is None else fringes.adjoint(values)
            for values in (rows.visibilities, rows.differences)
        )
        rows = replace(rows, visibilities=visibilities, differences=differences)
        return replace(read, rows=replace(rows, uvw=self.plane.turned(rows.uvw)))
