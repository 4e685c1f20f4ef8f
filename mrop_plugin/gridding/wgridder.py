"""The fast gridder: ducc0's wgridder."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from ducc0 import wgridder

from mrop_plugin.core.errors import DataError

SINGLE_PRECISION_LIMIT = 1e-5

# ducc0 counts channels in 16 bits, and does not check.
_MOST_CHANNELS = 2**16 - 1
# With a peak above this, what underflows in single precision is under 1e-10 of it.
_FAINT = 1e-12
# An image of so many pixels gets a small grid, at accuracies that single precision can then reach.
_VAST, _ROUGH, _LEAN_OVERSAMPLING = 4096**2, 1e-4, 1.5
_IN_FACETS = 6000**2


@dataclass(frozen=True)
class WGridder:
    """The fast `Gridder`, which is ducc0's wgridder.

    Attributes:
        shape: The image's (ny, nx).
        cell: The width of a pixel, in radians.
        accuracy: The rms error relative to the result. Under 1e-5 it takes double precision.
        w_term: Whether to include the w-term.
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
        """Predict the (row, channel) visibilities of `image` [y, x], as `Gridder.degrid` says."""
        kind = np.float32 if self.single_precision else np.float64
        if self._padded_shape == np.shape(image) == self.shape:
            padded = np.ascontiguousarray(image, kind)
        else:
            padded = np.zeros(self._padded_shape, kind)
            padded[self._inner] = image
        parts = [
            _call(wgridder.dirty2vis, dirty=padded, **arguments)
            for _, arguments in self._calls(uvw, frequencies, mask, threads)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """Make the image [y, x] of (row, channel) `visibilities`, as `Gridder.grid` says."""
        return self._grid(visibilities, uvw, frequencies, mask, threads)

    def _grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None,
        threads: int,
    ) -> np.ndarray:
        ny, nx = self._padded_shape
        kind = np.complex64 if self.single_precision else np.complex128
        image = None
        for channels, arguments in self._calls(uvw, frequencies, mask, threads):
            values, unit = _within_range(
                np.ascontiguousarray(np.asarray(visibilities)[:, channels], kind)
            )
            gridded = _call(wgridder.vis2dirty, vis=values, npix_x=ny, npix_y=nx, **arguments)
            gridded = np.ascontiguousarray(gridded[self._inner], self._image_type)
            if unit != 1:
                gridded *= unit
            image = gridded if image is None else image + gridded
        return np.zeros(self.shape) if image is None else image

    @property
    def _image_type(self) -> type:
        return np.float64

    @property
    def _options(self) -> dict[str, float]:
        return {}

    @property
    def single_precision(self) -> bool:
        """Whether its `accuracy` is loose enough for it to work in single precision."""
        return self.accuracy >= SINGLE_PRECISION_LIMIT

    @property
    def _padded_shape(self) -> tuple[int, ...]:
        # ducc0 takes only even sizes of 32 or more.
        return tuple(max(32, n + n % 2) for n in self.shape)

    @property
    def _inner(self) -> tuple[slice, ...]:
        starts = [p // 2 - n // 2 for p, n in zip(self._padded_shape, self.shape, strict=True)]
        return tuple(slice(s, s + n) for s, n in zip(starts, self.shape, strict=True))

    def _calls(
        self, uvw: np.ndarray, frequencies: np.ndarray, mask: np.ndarray | None, threads: int
    ) -> Iterator[tuple[slice, dict[str, Any]]]:
        """The channels of each call of ducc0, and the arguments that both directions take."""
        if not np.isfinite(uvw).all():
            # ducc0 would take them for grid indices.
            located = np.isfinite(uvw).all(axis=1, keepdims=True)
            mask = located & (np.ones(len(frequencies), bool) if mask is None else mask != 0)
            uvw = np.where(located, uvw, 0)
        for start in range(0, len(frequencies), _MOST_CHANNELS):
            channels = slice(start, start + _MOST_CHANNELS)
            wanted = (
                None if mask is None else np.ascontiguousarray(np.asarray(mask)[:, channels], bool)
            )
            arguments = {
                "uvw": np.ascontiguousarray(np.take(uvw, (1, 0, 2), axis=1), np.float64),
                "freq": np.ascontiguousarray(frequencies[channels], np.float64),
                "mask": None if wanted is None else wanted.view(np.uint8),
                "pixsize_x": self.cell,
                "pixsize_y": self.cell,
                "epsilon": self.accuracy,
                "do_wgridding": self.w_term,
                "nthreads": threads,
                # ducc0's first axis is u's. With v in its place, these two give WSClean's images.
                "flip_u": True,
                "divide_by_n": False,
                **self._options,
            }
            yield channels, arguments


@dataclass(frozen=True)
class LeanGridder(WGridder):
    """A `WGridder` that takes less memory.

    Its images are float32 if it works in single precision, which halves their memory.

    They may be a part of a larger one: `offset` is then l and m of their middle pixel.
    """

    offset: tuple[float, float] = (0.0, 0.0)

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """A huge PSF is made in four facets, as ducc0's grids for it take seven times its bytes."""
        (ny, nx), data = self.shape, (visibilities, uvw, frequencies, mask, threads)
        if self.w_term or any(self.offset) or ny * nx < _IN_FACETS or ny % 4 or nx % 4:
            return self._grid(*data)
        image: np.ndarray = np.empty(self.shape, self._image_type)
        for y, x in product((0, ny // 2), (0, nx // 2)):
            offset = (nx // 4 - x) * self.cell, (y - ny // 4) * self.cell
            facet = replace(self, shape=(ny // 2, nx // 2), offset=offset)
            image[y : y + ny // 2, x : x + nx // 2] = facet._grid(*data)
        return image

    @property
    def _image_type(self) -> type:
        return np.float32 if self.single_precision else np.float64

    @property
    def _options(self) -> dict[str, float]:
        # For speed, ducc0 would make its grid up to 2.6 times as wide as the image.
        vast = math.prod(self.shape) >= _VAST and self.accuracy >= _ROUGH
        # ducc0's first axis is north, which `flip_u` turns round.
        centre = {"center_x": -self.offset[1], "center_y": -self.offset[0]}
        return centre | ({"sigma_max": _LEAN_OVERSAMPLING} if vast else {})


def _within_range(values: np.ndarray) -> tuple[np.ndarray, float]:
    """`values` over a unit, and that unit. ducc0 skips a value whose square underflows."""
    parts = values.view(values.real.dtype)
    peak = float(max(parts.max(initial=0), -parts.min(initial=0)))
    if not 0 < peak < _FAINT:
        return values, 1.0
    exponent = math.frexp(peak)[1]
    return np.ldexp(parts, -exponent).view(values.dtype), 2.0**exponent


def _call(function: Callable[..., np.ndarray], **arguments: Any) -> np.ndarray:
    try:
        return function(**arguments)
    except RuntimeError as error:
        if "too many w planes" not in str(error):
            raise
        raise DataError(
            f"A w of {abs(arguments['uvw'][:, 2]).max():.3g} m needs over 65,535 w-planes for this "
            "field: flag the rows whose UVW are wrong, or use a narrower field."
        ) from None
