"""Imaging weights, as WSClean defines them.

A visibility is folded to v ≥ 0 and falls in the cell (⌊u·fov⌋, ⌊v·fov⌋). With G the cell's sum of
natural weights w, uniform weighting gives w/G, and Briggs's w/(1 + G·f²), f² = (5·10⁻ᴿ)²·ΣG/ΣG².
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.excess import Excess
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.jit import njit
from mrop_plugin.core.kept import Kept
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.core.uv_ranges import drop_by_position

# Under this a taper is 0, which keeps all weights within the range of float32.
_LEAST_TAPER = 1e-12


@dataclass(frozen=True)
class Weighting:
    """A scheme of imaging weights: natural, uniform or Briggs's.

    `grid` counts density in cells that many times narrower than a uv cell.
    """

    scheme: str = "briggs"
    robust: float = 0.0
    grid: int = 1
    normalise_batches: bool = False

    def __str__(self) -> str:
        words = [f"briggs {self.robust:g}" if self.scheme == "briggs" else self.scheme]
        words += [f"weight grid {self.grid}"] * (self.grid > 1)
        return ", ".join(words + ["batches normalised"] * self.normalise_batches)


@dataclass(frozen=True)
class Reweighting:
    """Weights that are chosen when imaging, with the density counted for the image's `fov`.

    `ranges` and `limit` select visibilities first, as `drop_by_position` does, and so do `kept`
    and the flags of `gains`. Their natural weights are divided by any `excess`. `taper` is the
    full width at half maximum, in radians, of a Gaussian on the sky whose transform multiplies the
    weights.
    """

    fov: FieldOfView
    weighting: Weighting
    taper: float = 0.0
    ranges: tuple[tuple[float, float, bool], ...] = ()
    limit: float = math.inf
    gains: Gains | None = dataclasses.field(default=None, repr=False)  # of the blocks' antennas
    kept: Kept | None = None
    excess: Excess | None = None

    @property
    def drops(self) -> bool:
        """Whether it leaves out visibilities that are to be absent, and so their whole bins."""
        return bool(self.ranges or self.gains or self.kept)

    def selected(self, block: Block) -> tuple[np.ndarray, int]:
        """The natural weights that are left, and how many visibilities lay beyond the limit."""
        weights, ranges = block.weights.copy(), np.array(self.ranges, float).reshape(-1, 3)
        if self.gains:
            weights[block.unsolved(self.gains)] = 0
        if self.kept:
            weights *= self.kept.of(block)
        if self.excess:
            weights /= self.excess.of(block)
        places = np.ones(len(weights), bool), block.uvw, block.frequencies
        return weights, drop_by_position(weights, *places, ranges, self.limit)[1]

    def tapering(self, block: Block) -> np.ndarray | float:
        if not self.taper:
            return 1.0
        metres = np.hypot(block.uvw[:, 0], block.uvw[:, 1])
        spans = np.outer(metres, np.pi * self.taper / LIGHT_SPEED * block.frequencies)
        factors = np.exp(-(spans**2) / math.log(16))
        return factors * (factors > _LEAST_TAPER)


class Density:
    """The sum of natural weights in each cell of the half plane, added up block by block."""

    def __init__(self, fov: FieldOfView, weighting: Weighting) -> None:
        self._weighting = weighting
        self._cells_per_wavelength = fov.width * weighting.grid
        width = fov.cells * weighting.grid
        self.sums = np.zeros((width // 2, width))

    def add(self, uvw: np.ndarray, frequencies: np.ndarray, weights: np.ndarray) -> None:
        _accumulate(self.sums, uvw, _per_metre(frequencies, self._cells_per_wavelength), weights)

    def occupied_cells(self) -> int:
        """How many whole uv cells hold a visibility."""
        n, (height, width) = self._weighting.grid, self.sums.shape
        return int(self.sums.reshape(height // n, n, width // n, n).any(axis=(1, 3)).sum())

    def total(self, imaging: "ImagingWeights") -> float:
        """The sum of those weights, but for any taper and any normalising of batches."""
        if imaging.factors.shape != self.sums.shape:
            return float(self.sums.sum())
        return float(np.einsum("vu,vu", self.sums, imaging.factors))

    def weights(self) -> "ImagingWeights":
        sums, weighting = self.sums, self._weighting
        if weighting.scheme == "natural":
            factors = np.ones((1, 2))
        elif weighting.scheme == "uniform":
            factors = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
        else:
            f_squared = (
                (5 * 10**-weighting.robust) ** 2 * sums.sum() / np.einsum("vu,vu", sums, sums)
            )
            factors = sums * f_squared
            np.reciprocal(np.add(factors, 1, out=factors), out=factors)
        return ImagingWeights(factors, self._cells_per_wavelength, weighting.normalise_batches)


@dataclass(frozen=True, eq=False)
class ImagingWeights:
    """What each cell multiplies natural weights by."""

    factors: np.ndarray  # (v cell, u cell)
    cells_per_wavelength: float
    normalise_batches: bool
    reweighting: Reweighting | None = None  # for its selection and its taper

    def at(self, uvw: np.ndarray, frequencies: np.ndarray, natural: np.ndarray) -> np.ndarray:
        return _apply(
            self.factors, uvw, _per_metre(frequencies, self.cells_per_wavelength), natural
        )

    def of(self, block: Block) -> np.ndarray:
        """(row, channel) imaging weights, not yet scaled to sum to 1."""
        if asked := self.reweighting:
            selected = self.at(block.uvw, block.frequencies, asked.selected(block)[0])
            return np.multiply(selected, asked.tapering(block), out=selected)
        weights = self.at(block.uvw, block.frequencies, block.weights)
        if self.normalise_batches:
            noise = np.zeros((len(block.times), len(block.frequencies)))
            np.add.at(noise, block.layer, over_natural(weights, block.weights))
            np.divide(weights, noise[block.layer], out=weights, where=weights > 0)
        return weights


def over_natural(values: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """`values` times σ², which is 1 / natural weight; 0 where flagged."""
    return np.divide(values, natural, out=np.zeros(values.shape), where=natural > 0)


def _per_metre(frequencies: np.ndarray, cells_per_wavelength: float) -> np.ndarray:
    return frequencies / LIGHT_SPEED * cells_per_wavelength


@njit(cache=True, nogil=True, inline="always")
def _cell(u: float, v: float, height: int) -> tuple[int, int]:
    if v < 0 or (v == 0 and u < 0):
        u, v = -u, -v
    # Rounded UVW can lie a hair past the edge.
    x = min(max(int(np.floor(u)) + height, 0), 2 * height - 1)
    return min(max(int(v), 0), height - 1), x


@njit(cache=True, nogil=True)
def _accumulate(sums: np.ndarray, uvw: np.ndarray, scales: np.ndarray, weights: np.ndarray) -> None:
    """Add (row, channel) `weights` to (v, u) `sums`. `scales` (channel,) are cells to a metre."""
    for row in range(len(uvw)):
        for channel, scale in enumerate(scales):
            y, x = _cell(uvw[row, 0] * scale, uvw[row, 1] * scale, len(sums))
            sums[y, x] += weights[row, channel]


@njit(cache=True, nogil=True)
def _apply(
    factors: np.ndarray, uvw: np.ndarray, scales: np.ndarray, natural: np.ndarray
) -> np.ndarray:
    """(row, channel) `natural` weights times the (v, u) `factors`, placed as in `_accumulate`."""
    weights = np.empty(natural.shape)
    for row in range(len(uvw)):
        for channel, scale in enumerate(scales):
            y, x = _cell(uvw[row, 0] * scale, uvw[row, 1] * scale, len(factors))
            weights[row, channel] = natural[row, channel] * factors[y, x]
    return weights


@njit(cache=True, nogil=True)
def noise_power(weights: np.ndarray, natural: np.ndarray) -> float:
    """ΣW²σ² of (row, channel) imaging `weights`, for a noise of 1 at a `natural` weight of 1."""
    total = 0.0
    for row in range(len(weights)):
        for channel in range(weights.shape[1]):
            if weights[row, channel] > 0:
                total += weights[row, channel] ** 2 / natural[row, channel]
    return total
