"""The tiles that hold extended emission, and the rectangles that cover them."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from mrop_plugin.core.noise import SIGNIFICANT, robust_rms
from mrop_plugin.solvers.hybrid.thresholds import EXTENDS, LOPSIDED

Box = tuple[slice, slice]

# A tile is about this many of the beam's standard deviations wide, in an even number of pixels.
_TILE_WIDTH = 3.0

# Smoothed emission counts if it is this many times what the highest pixel nearby would give.
_BEYOND_A_POINT = 1.5

# Smoothing stops where too few pixels are left to tell their rms by.
_FEWEST_SIDE = 16

# Holes within this many tiles tell how high errors stand there.
_NEAR = 4

# A region grows into a smoothed residual only if it fills this part of the smoothing's width. In a
# deep field, any blend of two points would otherwise spread over the confusion around it.
_SEEDS = 0.25

_AROUND = np.ones((3, 3), bool)


class Tiling:
    """Square tiles on an image of `shape`, for a beam with the standard deviations `widths`."""

    def __init__(self, shape: tuple[int, ...], widths: np.ndarray, kernel: np.ndarray) -> None:
        self.shape = shape
        self.side = 2 * max(1, round(_TILE_WIDTH * widths.prod() ** 0.5 / 2))
        self.counts = tuple(-(-n // self.side) for n in shape)
        self._stride = max(1, int(widths.min()))
        # Cut so that the peak stays on a pixel of every smoothed image.
        half = [min(n // 2, 64 * self._stride) for n in kernel.shape]
        middle = [n // 2 for n in kernel.shape]
        cut = kernel[tuple(slice(m - h, m + h + 1) for m, h in zip(middle, half, strict=True))]
        self._of_a_point = [float(image.max() / cut.max()) for _, image in self._scales(cut, 1)]

    def blank(self) -> np.ndarray:
        return np.zeros(self.counts, bool)

    def holding(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the tiles that rows of y and x lie in."""
        return tuple((np.rint(places[:, :2]).astype(int) // self.side).T)

    def grown(self, tiles: np.ndarray, residual: np.ndarray, share: float) -> np.ndarray:
        """`tiles`, and those where `residual` shows emission once it is smoothed.

        What is under `share` of the highest may be a sidelobe of that, and begins no region.
        """
        peaks, grown = self._maxima(residual, 1), tiles.copy()
        for (stride, image), part in zip(self._scales(residual), self._of_a_point, strict=False):
            heights, errors = self._maxima(image, stride), robust_rms(image)
            span = 1 + 2 * -(-2 * stride // self.side)
            wide = heights > _BEYOND_A_POINT * part * ndimage.maximum_filter(peaks, span)
            gate = max(SIGNIFICANT * errors, share * abs(image).max())
            holes = self.holes(image, stride)
            begun = wide & (heights > np.maximum(gate, LOPSIDED * holes))
            begun |= grown & (_filled(grown, span) > _SEEDS)
            faint = wide & (heights > np.maximum(holes, min(EXTENDS * errors, -image.min())))
            grown |= ndimage.binary_propagation(begun, _AROUND, begun | faint)
        return grown

    def holes(self, residual: np.ndarray, stride: int = 1) -> np.ndarray:
        """The depth of the deepest hole near each tile."""
        reach = _NEAR + -(-4 * stride // self.side)
        return ndimage.maximum_filter(self._maxima(-residual, stride), 1 + 2 * reach)

    def widened(self, tiles: np.ndarray) -> np.ndarray:
        """`tiles` with their neighbours, which is where pixels may hold flux."""
        return ndimage.maximum_filter(tiles, 3)

    def pixels(self, tiles: np.ndarray, box: Box) -> np.ndarray:
        y, x = (np.arange(side.start, side.stop) // self.side for side in box)
        return tiles[np.ix_(y, x)]

    def boxes(self, tiles: np.ndarray) -> list[Box]:
        """Rectangles of pixels that cover `tiles` and do not touch each other, largest first."""
        covered = tiles.copy()
        while True:
            found = ndimage.find_objects(ndimage.label(covered, _AROUND)[0])
            if all(covered[box].all() for box in found):
                break
            for box in found:
                covered[box] = True
        found.sort(key=lambda box: -covered[box].size)
        return [(self._span(y, 0), self._span(x, 1)) for y, x in found]

    def _span(self, tiles: slice, axis: int) -> slice:
        return slice(tiles.start * self.side, min(tiles.stop * self.side, self.shape[axis]))

    def _scales(
        self, image: np.ndarray, fewest: int = _FEWEST_SIDE
    ) -> Iterator[tuple[int, np.ndarray]]:
        """`image` smoothed to about 2, 4, 8 and 16 beams, each with the stride of its pixels."""
        stride, image = self._stride, image[:: self._stride, :: self._stride]
        for _ in range(4):
            if min(image.shape) < 2 * fewest:
                return
            for axis in (1, 0):
                image = ndimage.gaussian_filter1d(image, 2.0, axis, mode="constant", truncate=3)
                image = image[:, ::2] if axis else image[::2]
            stride *= 2
            yield stride, image

    def _maxima(self, image: np.ndarray, stride: int) -> np.ndarray:
        """The highest value in each tile, of an `image` whose pixels are `stride` apart."""
        for axis, count in enumerate(self.counts):
            starts = np.rint(np.arange(count) * self.side / stride).clip(0, image.shape[axis] - 1)
            image = np.maximum.reduceat(image, starts.astype(int), axis)
        return image


def _filled(tiles: np.ndarray, side: int) -> np.ndarray:
    """The part that `tiles` fill of the square of `side` tiles around each."""
    return ndimage.uniform_filter(tiles.astype(np.float32), side, mode="constant")
