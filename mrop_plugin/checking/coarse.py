"""Coarse dirty images, with natural weights, of whatever is to be searched.

Short baselines hold most of the sensitivity. So where a full image would cost too much, the pixels
are larger and the long baselines are left out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.gridding.wgridder import LeanGridder
from mrop_plugin.products.main_lobe import quick_size
from mrop_plugin.runtime.threads import threaded_map

# An image is meant to hold this part of the weight. Its longest baseline and its rms baseline may
# turn by these parts of a turn across a pixel, which costs a peak between pixels 10% at most.
_HELD, _LONGEST_TURN, _RMS_TURN = 0.98, 0.4, 0.14
# A baseline is left out if its w would turn a corner by more turns: the time goes with that.
_MOST_TURNS = 8
# The w-term makes an image take about so many times as long.
_W_COST = 4
_FEWEST_PIXELS, _ACCURACY = 32, 1e-2
_SAMPLED_BANDS, _SAMPLED_ROWS = 4, 4096


@dataclass(frozen=True, eq=False)
class Baselines:
    """A sample of an archive's visibilities: their lengths and |w| in wavelengths, and weights."""

    lengths: np.ndarray  # rising
    depths: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, contents: Contents) -> Self:
        bands = [p for n in range(len(contents.metadata.bands)) if (p := contents.partitions(n))]
        found = []
        for partitions in bands[:: math.ceil(len(bands) / _SAMPLED_BANDS)]:
            places = [(part, n) for part in partitions for n in range(len(part.blocks))]
            for place in {len(places) // 6, len(places) // 2, 5 * len(places) // 6}:
                block = places[place][0].load(places[place][1])
                rows = slice(None, None, 1 + len(block.uvw) // _SAMPLED_ROWS)
                u, v, w = block.uvw[rows].T * block.frequencies.mean() / LIGHT_SPEED
                found.append([np.hypot(u, v), abs(w), block.weights[rows].sum(axis=1)])
        lengths, depths, weights = np.hstack(found)
        return cls(lengths[order := np.argsort(lengths)], depths[order], weights[order])

    def rms(self, values: np.ndarray, longest: float) -> float:
        """Of their `lengths` or `depths`, up to the `longest` but for at least one."""
        within = slice(max(np.searchsorted(self.lengths, longest, "right"), 1))
        return math.sqrt(np.average(values[within] ** 2, weights=self.weights[within]))


@dataclass(frozen=True)
class Coarse:
    """The grid of a coarse dirty image, and the means to make one.

    `beam` is about the width of a point, in pixels.
    """

    grid: Geometry
    w_term: bool
    beam: float

    @classmethod
    def of(cls, width: float, sample: Baselines, most_pixels: float, w_phase: float) -> Self:
        """The w-term is left out if it turns the image's edge by under `w_phase` radians."""
        total = np.cumsum(sample.weights)
        longest = sample.lengths[np.searchsorted(total, _HELD * total[-1])]
        wanted = width * max(
            longest / _LONGEST_TURN, sample.rms(sample.lengths, longest) / _RMS_TURN
        )
        for w_term in (False, True):
            allowed = math.sqrt(most_pixels / (_W_COST if w_term else 1))
            size = quick_size(max(min(wanted, allowed), _FEWEST_PIXELS))
            longest = _LONGEST_TURN * size / width
            if math.pi * sample.rms(sample.depths, longest) * (width / 2) ** 2 < w_phase:
                break
        spread = max(sample.rms(sample.lengths, longest) * width / size, 1 / size)
        return cls(Geometry(size, width / size), w_term, max(0.53 / spread, 2))

    def holds(self, uvw: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(row, channel) the visibilities that it can take."""
        turns = np.hypot(uvw[:, 0], uvw[:, 1]) * self.grid.cell / _LONGEST_TURN
        if self.w_term:
            turns = np.maximum(turns, abs(uvw[:, 2]) * self.grid.depth / (2 * _MOST_TURNS))
        with np.errstate(divide="ignore"):
            return frequencies < (LIGHT_SPEED / turns)[:, None]

    def image(
        self, values: np.ndarray, uvw: np.ndarray, frequencies: np.ndarray, threads: int = 1
    ) -> np.ndarray:
        """[y, x] the sum of (row, channel) `values`, which must be 0 unless it `holds` them."""
        gridder = LeanGridder(self.grid.shape, self.grid.cell, _ACCURACY, self.w_term)
        return gridder.grid(values, uvw, frequencies, None, threads)

    def cosines(self, y: float, x: float) -> tuple[float, float]:
        """l and m of a pixel."""
        middle = self.grid.size // 2
        return (middle - x) * self.grid.cell, (y - middle) * self.grid.cell


class Stack:
    """An image for each of some `groups` of the channels, added up over all the times.

    Each call of the gridder transforms a whole image, so data wait until they fill `room` bytes.
    """

    def __init__(
        self,
        coarse: Coarse,
        frequencies: np.ndarray,
        groups: Sequence[slice],
        room: float,
        threads: int,
    ) -> None:
        self.coarse, self._frequencies, self._groups = coarse, frequencies, groups
        self._room, self._threads = room, threads
        self._sums = np.zeros((len(groups), *coarse.grid.shape), np.float32)
        self._weights = np.zeros(len(frequencies))
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, uvw: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        """`values` and `weights` are (row, channel)."""
        weights = weights * self.coarse.holds(uvw, self._frequencies)
        self._weights += weights.sum(axis=0, dtype=float)
        if (rows := weights.any(axis=1)).any():
            self._waiting.append((uvw[rows], values[rows] * weights[rows]))
        if 2 * sum(array.nbytes for pair in self._waiting for array in pair) > self._room:
            self._grid()

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """(group, y, x) the weighted sums, and (group,) the sums of the weights."""
        self._grid()
        return self._sums, np.array([self._weights[group].sum() for group in self._groups])

    def _grid(self) -> None:
        if not self._waiting:
            return
        uvw, values = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting.clear()
        width = min(self._threads, len(self._groups))

        def add(number: int) -> None:
            channels = self._groups[number]
            data = values[:, channels], uvw, self._frequencies[channels]
            self._sums[number] += self.coarse.image(*data, self._threads // width)

        list(threaded_map(add, range(len(self._groups)), width))
