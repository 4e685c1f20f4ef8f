"""The fast gridder: ducc0's wgridder."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import wgridder

SINGLE_PRECISION_LIMIT = 1e-5


@dataclass(frozen=True)
class WGridder:
    """A `Gridder` for images of `shape` (ny, nx), with pixels `cell` radians wide.

    `accuracy` is the rms error relative to the result. Under 1e-5 it takes double precision.
    """

    shape: tuple[int, int]
    cell: float
    accuracy: float = SINGLE_PRECISION_LIMIT
    w_term: bool = True

    def degrid(
        self,
        image: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        padded = np.zeros(
            self._padded_shape[::-1], np.float32 if self.single_precision else np.float64
        )
        padded.T[self._inner] = image
        return wgridder.dirty2vis(dirty=padded, **self._arguments(uvw, frequencies, mask, threads))

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        ny, nx = self._padded_shape
        padded = wgridder.vis2dirty(
            vis=np.ascontiguousarray(
                visibilities, np.complex64 if self.single_precision else np.complex128
            ),
            npix_x=nx,
            npix_y=ny,
            **self._arguments(uvw, frequencies, mask, threads),
        )
        return np.ascontiguousarray(padded.T[self._inner], np.float64)

    @property
    def single_precision(self) -> bool:
        return self.accuracy >= SINGLE_PRECISION_LIMIT

    @property
    def _padded_shape(self) -> tuple[int, ...]:
        # ducc0 takes only even sizes of 32 or more.
        return tuple(max(32, n + n % 2) for n in self.shape)

    @property
    def _inner(self) -> tuple[slice, ...]:
        starts = [p // 2 - n // 2 for p, n in zip(self._padded_shape, self.shape, strict=True)]
        return tuple(slice(s, s + n) for s, n in zip(starts, self.shape, strict=True))

    def _arguments(
        self, uvw: np.ndarray, frequencies: np.ndarray, mask: np.ndarray | None, threads: int
    ) -> dict[str, Any]:
        return {
            "uvw": np.ascontiguousarray(uvw, np.float64),
            "freq": np.ascontiguousarray(frequencies, np.float64),
            "mask": None if mask is None else np.ascontiguousarray(mask, bool).view(np.uint8),
            "pixsize_x": self.cell,
            "pixsize_y": self.cell,
            "epsilon": self.accuracy,
            "do_wgridding": self.w_term,
            "nthreads": threads,
            # These two, with the transpose, give WSClean's images.
            "flip_v": True,
            "divide_by_n": False,
        }
