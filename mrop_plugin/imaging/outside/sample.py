"""Some whole bins of all the bands, with what the model leaves in them.

A source outside matters only if it is far above the noise. So a small part of the data can find it
and fit it, in memory and in about the same time for an archive of any size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.linear import Linear
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.gridding.wgridder import LeanGridder
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.operators.chunk import Chunk
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.operators.uv_points import Patch, UvPoints

# It aims at so many bins, within these numbers of visibilities.
_BINS, _FEWEST, _MOST = 2**16, 2**18, 2**21
# An image leaves out the visibilities whose w turns its corners by more than so many turns, since
# the gridder's time goes with that.
_MOST_TURNS = 4
_IMAGE_ACCURACY, _MODEL_ACCURACY = 1e-2, 1e-4
_GOLDEN = (5**0.5 - 1) / 2
# At this frequency a metre is a wavelength.
_METRE = np.array([LIGHT_SPEED])


@dataclass(frozen=True, eq=False)
class Sample:
    """A small part of the residual data, in which sources outside the image are found and fitted.

    The first four arrays are (visibility,). The bins' weights sum to 1.

    So the sum of squares of a source's measurements is its *power* in Jy², which is the square of
    its flux unless averaging has weakened it.
    """

    uvw: np.ndarray  # wavelengths, on the axes of the sample's centre
    frequencies: np.ndarray
    factors: np.ndarray  # what 1 Jy at that centre adds to the bin's measurement
    labels: np.ndarray  # bins
    residuals: np.ndarray  # (bin,) measurements

    def towards(self, plane: TangentPlane) -> "Sample":
        """With the centre of that `plane` for its own."""
        factors = plane.fringes(self.uvw, _METRE).forward(self.factors[:, None])[:, 0]
        return replace(self, uvw=plane.turned(self.uvw), factors=factors)

    def binned(self, values: np.ndarray) -> np.ndarray:
        """The (bin,) sums of (visibility,) `values`."""
        return Average(self.labels, None, len(self.residuals)).forward(values)

    def operator(self, grid: Geometry, spectrum: np.ndarray) -> Linear:
        """From a (1, y, x) sky at its centre, with a (visibility,) `spectrum`, to the bins."""
        return self._points(spectrum).chain(_patch(grid), len(self.residuals), 1)

    def visibilities(self, grid: Geometry, pixels: np.ndarray) -> np.ndarray:
        """(visibility,) what a flat (1, y, x) sky at its centre adds to the bins."""
        return self._points(np.float32(1)).degridding(_patch(grid), 1).forward(pixels)[:, 0]

    def image(self, grid: Geometry, threads: int) -> np.ndarray:
        """The residuals in Jy/beam, from only the visibilities that suit that `grid`."""
        limits = grid.fov.reach, grid.fov.reach, 2 * _MOST_TURNS / max(grid.depth, 1e-300)
        if not len(used := np.flatnonzero((abs(self.uvw) < limits).all(axis=1))):
            return np.zeros(grid.shape, np.float32)
        labels, factors = self.labels[used], self.factors[used]
        weight = abs(factors) @ np.bincount(self.labels, abs(self.factors))[labels]
        values = (factors.conj() * self.residuals[labels] / weight)[:, None]
        gridder = LeanGridder(grid.shape, grid.cell, _IMAGE_ACCURACY)
        return gridder.grid(values, self.uvw[used], _METRE, threads=threads)

    def _points(self, spectrum: np.ndarray | np.floating) -> UvPoints:
        factors = (self.factors * spectrum).astype(np.complex64)
        return UvPoints(self.uvw, _METRE, self.labels[:, None], None, [factors[:, None]])


def _patch(grid: Geometry) -> Patch:
    return Patch({0: LeanGridder(grid.shape, grid.cell, _MODEL_ACCURACY)}, by_series=True)


def draw_sample(problem: JointBands, bands: Sequence[ArchiveBand], sky: np.ndarray) -> Sample:
    """Of what the (term, y, x) `sky` leaves. Its centre is the image's."""
    layouts = [band.opened.summary.layout for band in bands]
    visibilities, bins = (sum(getattr(each, n) for each in layouts) for n in ("samples", "windows"))
    part = min(max(_BINS * visibilities / bins, _FEWEST), _MOST) / visibilities

    def of(band: ArchiveBand) -> list[Sample]:
        patch, terms = band.exact, problem.seen_by(band, sky)
        lengths = np.sort(np.linalg.norm(band.opened.partitions[0].load(0).uvw, axis=1))
        draw = partial(_of_a_chunk, lengths=lengths, part=part)
        drawn = band.operator.compare(lambda chunk: chunk.forward(patch, terms), draw)[0]
        plane = band.placement.plane
        return [sample.towards(plane) if plane else sample for sample in drawn]

    each = zip(problem.shares, problem.each(of, bands), strict=True)
    whole = _joined([_scaled(sample, share) for share, drawn in each for sample in drawn])
    return _scaled(
        whole, 1 / (float(np.sum(np.bincount(whole.labels, abs(whole.factors)) ** 2)) or 1)
    )


def _of_a_chunk(chunk: Chunk, left: np.ndarray, lengths: np.ndarray, part: float) -> list[Sample]:
    """About that `part` of its bins. `lengths` are those of the array's baselines, rising.

    Only short baselines can show a far source. So a bin's chance is inversely as its baseline's
    rank, which gives the shortest tenth as many bins as all the others.
    """
    bins, most = chunk.bins, part
    for _ in range(4 * (part < 1)):
        most = part / (1 - math.log(most))
    draws = np.where(bins.weights > 0, bins.index * _GOLDEN % 1, np.inf)

    def drawn(points: UvPoints) -> list[np.ndarray]:
        assert points.weights is not None
        ranks = np.interp(
            np.linalg.norm(points.uvw, axis=1), lengths, np.linspace(0, 1, len(lengths))
        )
        chosen = draws[points.labels] * ranks.clip(min(most, 1))[:, None] < most
        rows, channels = np.nonzero(chosen & (points.labels >= 0))
        weights, hertz = points.weights[rows, channels], points.frequencies[channels]
        factors = weights.astype(np.complex64)
        if points.gains:
            (at, first, second), table = points.gains.rows[:, rows], points.gains.table
            factors *= table[at, first, channels] * table[at, second, channels].conj()
        uvw = points.uvw[rows] * (hertz / LIGHT_SPEED)[:, None]
        return [uvw, hertz, factors, points.labels[rows, channels], weights]

    each = zip(*chunk.on_visibilities().each(drawn), strict=True)
    uvw, frequencies, factors, labels, weights = map(np.concatenate, each)
    # Where a baseline's length is not steady, only a part of a bin may have been drawn.
    whole = np.isclose(np.bincount(labels, weights, len(bins)), bins.totals, 1e-4, 0)[labels]
    numbers, places = np.unique(labels[whole], return_inverse=True)
    factors = factors[whole] * bins.scales[labels[whole]]
    return [Sample(uvw[whole], frequencies[whole], factors, places, left[numbers])]


def _scaled(sample: Sample, weight: float) -> Sample:
    root = math.sqrt(weight)
    return replace(sample, factors=sample.factors * root, residuals=sample.residuals * root)


def _joined(samples: Sequence[Sample]) -> Sample:
    starts = np.cumsum([0, *(len(sample.residuals) for sample in samples)])
    labels = [sample.labels + start for sample, start in zip(samples, starts, strict=False)]
    uvw, frequencies, factors, residuals = (
        np.concatenate([getattr(sample, name) for sample in samples])
        for name in ("uvw", "frequencies", "factors", "residuals")
    )
    return Sample(uvw, frequencies, factors, np.concatenate(labels).astype(np.int32), residuals)
