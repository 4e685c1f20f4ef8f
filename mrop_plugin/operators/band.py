"""A band's measurement operator Φ: a sum over its chunks, on this machine or a cluster.

A function of a chunk is sent to where the chunk is, with all that it refers to. So none of those
here refers to `self`.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np

from mrop_plugin.core.geometry import FieldOfView, Geometry
from mrop_plugin.core.spectrum import Spectrum
from mrop_plugin.operators.chunk import Chunk, ChunkMaker
from mrop_plugin.operators.cutting import VISIBILITY_BYTES, Cut, cut_band
from mrop_plugin.operators.nodes import Interpolation
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.sampling import WeightedBand
from mrop_plugin.operators.uv_points import Patch, UvPoints
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.model import SensingModel

#: Gives a factor for each of some frequencies.
SpectralWeight = Callable[[np.ndarray], np.ndarray]
#: Takes some of what a model leaves of the measurements, and their places in the band or -1. It
#: gives sums that add to those of the rest, and may change the values on their way back.
Misfit = Callable[[np.ndarray, np.ndarray], Any]

# Further out than this many times the archive's field of view, a bin would need too many nodes.
_WIDEST_FOR_NODES = 2
# Each of these takes one more copy of a call's visibilities: terms, gains and double precision.
_COPY_BYTES = 8


def _power(values: np.ndarray, _: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


class BandOperator:
    """Φ, from a patch of sky to the measurements of a `band` that keeps its bins.

    Its chunks are cut for images on `grid`, and for the terms of a `spectrum`. Those that fit in
    its `share` of the caches are kept, and the rest are made at each use. They may hold nodes that
    are as good as `accuracy`, unless that is 0. Those serve for the grid's field of view, or for
    the `fov` that is given. `band_operator` gives the right class for a band.
    """

    def __init__(
        self,
        band: WeightedBand,
        grid: Geometry,
        workers: Workers,
        accuracy: float = 0.0,
        spectrum: Spectrum | None = None,
        share: float = 1.0,
        fov: FieldOfView | None = None,
    ) -> None:
        self.band, self._workers, sampling = band, workers, band.sampling
        copies = (len(spectrum or ()) > 1) + bool(sampling.gains) + (accuracy < 1e-5)
        self._cuts = cuts = cut_band(
            sampling, grid.pixels, workers, VISIBILITY_BYTES + _COPY_BYTES * copies
        )
        fov = fov or grid.fov
        smooth = fov.width <= _WIDEST_FOR_NODES * sampling.coverage.fov.width
        self._maker = ChunkMaker(
            sampling,
            band.model if isinstance(band.model, SensingModel) else None,
            spectrum,
            Interpolation(fov, accuracy) if accuracy and smooth else None,
            cuts.calls_at_once,
            cuts.threads,
        )
        self._shared_maker = workers.share(self._maker)
        self._chunks: list[Any] = list(cuts.cuts)
        self._cache(0 if cuts.by_w else share * workers.cache_bytes)

    def _cache(self, room: float) -> None:
        workers, width = self._workers, self._cuts.chunks_at_once
        for start in range(0, len(self._chunks) if room else 0, width):
            wave, each = slice(start, start + width), room / min(width, len(self._chunks))
            made = workers.hold(_made, self._chunks[wave], self._shared_maker, each, width=width)
            if (room := room - workers.total(lambda chunk: chunk.bytes, made, width=1)) <= 0:
                break
            self._chunks[wave] = made

    def keep_in(self, disk_cache: DiskCache) -> None:
        """Let the chunks that this machine holds wait there, while other bands are worked on."""
        self._chunks = [c.cached(disk_cache) if isinstance(c, Chunk) else c for c in self._chunks]

    def of_plane(self, band: OpenBand) -> Self:
        """For another Stokes plane with the same coverage. It shares this one's chunks."""
        other = copy(self)
        other.band = band
        return other

    def on_visibilities(self, with_gains: bool = True) -> Self:
        """With no nodes, so that it serves any patch, and its chunks know their rows."""
        other, sampling = copy(self), self._maker.sampling
        sampling = sampling if with_gains else replace(sampling, gains=None)
        other._maker = replace(self._maker, sampling=sampling, interpolation=None)
        other._shared_maker = self._workers.share(other._maker)
        other._chunks = list(self._cuts.cuts)
        return other

    def holding(self, make: Callable[[Chunk], Chunk]) -> Self:
        """With what `make` gives in the place of each chunk. A cluster keeps it where it is."""
        other = copy(self)
        other._chunks = self._on_chunks(self._workers.hold, make)
        return other

    def total(self, function: Callable[[Any], Any], gridding: bool = True) -> Any:
        """The sum of what `function` gives for each chunk. Unless `gridding`, it uses only bins."""
        return self._on_chunks(self._workers.total, function, gridding)

    def _each(self, function: Callable[[Chunk], Any], gridding: bool = True) -> Iterator[Any]:
        return self._on_chunks(self._workers.each, function, gridding)

    def _on_chunks(self, apply: Callable[..., Any], function: Any, gridding: bool = True) -> Any:
        arguments = (
            self._shared_maker,
            self._cuts.room / 2 * gridding,
            self._workers.share(function),
        )
        return apply(_run, self._chunks, *arguments, width=self._cuts.chunks_at_once)

    def hessian(self, patch: Patch, sky: np.ndarray) -> np.ndarray:
        """Re Φ*Φ·`sky`, which is (term, y, x)."""
        return self.total(lambda chunk: chunk.adjoint(patch, chunk.forward(patch, sky)))

    def dirty(self, patch: Patch) -> np.ndarray:
        """(term, y, x) Re Φ* of the data."""
        partitions = self.band.partitions
        return self.total(lambda chunk: chunk.adjoint(patch, chunk.measured(partitions)))

    def residual(self, patch: Patch, sky: np.ndarray, back: Patch) -> tuple[np.ndarray, float]:
        """What `sky` leaves of the data: its image on `back`, and its power over unit noise's."""
        image, power = self.compare(
            lambda chunk: chunk.forward(patch, sky), lambda chunk, left: chunk.adjoint(back, left)
        )
        return image, power / self.band.summary.layout.window_power

    def compare(
        self,
        predict: Callable[[Any], np.ndarray],
        back: Callable[[Any, np.ndarray], Any],
        misfit: Misfit = _power,
    ) -> tuple[Any, Any]:
        """The sums of what `back` and `misfit` make of the data less a model.

        `predict` gives the model's (bin,) measurements in a chunk, and `back` takes what is left.
        """
        partitions = self.band.partitions

        def of(chunk: Chunk) -> np.ndarray:
            left, both = predict(chunk), np.empty(2, object)
            np.subtract(chunk.measured(partitions), left, out=left)
            both[1] = misfit(left, chunk.bins.index)
            both[0] = back(chunk, left)
            return both  # an array, so that those of two chunks add

        returned, sums = self.total(of)
        return returned, sums

    def psf(self, patch: Patch) -> np.ndarray:
        """The dirty image [y, x] of 1 Jy at the phase centre."""
        return self.weight_image(patch)

    def weight_image(self, patch: Patch, of_noise: bool = False) -> np.ndarray:
        """The PSF with no projection, or `of_noise` the same for the weights Ω²σ²."""

        def of(chunk: Chunk) -> np.ndarray:
            values = chunk.at_the_centre()
            values *= chunk.bins.powers if of_noise else 1
            return chunk.adjoint(patch, values)[0]

        return self.total(of)

    def weight_images(self, patch: Patch, weights: Sequence[SpectralWeight]) -> np.ndarray:
        """(weight, y, x): that PSF under each of the `weights`. `patch` has a gridder for each."""

        def of(chunk: Chunk) -> np.ndarray:
            values = chunk.at_the_centre()
            means = cache(lambda: _mean_frequencies(chunk, values))
            sums = chunk.reweight.adjoint(values)

            def gridded(points: UvPoints) -> np.ndarray:
                # Nodes have no frequencies of their own, and take their bins'.
                nodes = points.spectra[0]
                at = points.frequencies if nodes is None else means()[points.labels]
                spectra = [
                    w(at).astype(np.float32) * (1 if nodes is None else nodes) for w in weights
                ]
                chain = replace(points, spectra=spectra).chain(
                    patch, len(sums), chunk.maker.threads
                )
                return chain.adjoint(sums)

            return chunk.sum(gridded)

        return self.total(of)

    def measurements(self) -> np.ndarray:
        """The (D,) data, all at once."""
        partitions = self.band.partitions
        return self._listed(lambda chunk: chunk.measured(partitions), np.complex64, gridding=False)

    def forward(self, patch: Patch, sky: np.ndarray) -> np.ndarray:
        """The (D,) measurements of `sky`, all at once."""
        return self._listed(lambda chunk: chunk.forward(patch, sky), complex)

    def adjoint(self, patch: Patch, values: np.ndarray) -> np.ndarray:
        return self.total(lambda chunk: chunk.adjoint(patch, values[chunk.bins.index]))

    def _listed(self, of: Callable[[Chunk], Any], kind: type, gridding: bool = True) -> np.ndarray:
        # The spare last place takes the empty bins.
        listed: np.ndarray = np.empty(self.band.summary.layout.windows + 1, kind)
        for index, values in self._each(lambda chunk: (chunk.bins.index, of(chunk)), gridding):
            listed[index] = values
        return listed[:-1]


class ProjectedOperator(BandOperator):
    """The measurement operator of a band whose archive holds projections.

    A sensing model wraps the bins' operator: every chunk adds to all the measurements.
    """

    band: OpenBand

    def measurements(self) -> np.ndarray:
        return self.band.measurements

    def project(self, values: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The (D,) measurements of the bins that have those `values` in each chunk."""
        return self.total(lambda chunk: chunk.projection.forward(values(chunk)))

    def forward(self, patch: Patch, sky: np.ndarray) -> np.ndarray:
        return self.project(lambda chunk: chunk.forward(patch, sky))

    def adjoint(self, patch: Patch, values: np.ndarray) -> np.ndarray:
        return self.total(lambda chunk: chunk.adjoint(patch, chunk.projection.adjoint(values)))

    def hessian(self, patch: Patch, sky: np.ndarray) -> np.ndarray:
        return self.adjoint(patch, self.forward(patch, sky))

    def dirty(self, patch: Patch) -> np.ndarray:
        return self.adjoint(patch, self.measurements())

    def psf(self, patch: Patch) -> np.ndarray:
        return self.adjoint(patch, self.project(lambda chunk: chunk.at_the_centre()))[0]

    def compare(
        self,
        predict: Callable[[Any], np.ndarray],
        back: Callable[[Any, np.ndarray], Any],
        misfit: Misfit = _power,
    ) -> tuple[Any, Any]:
        left = self.measurements() - self.project(predict)
        sums = misfit(left, np.arange(len(left)))
        return self.total(lambda chunk: back(chunk, chunk.projection.adjoint(left))), sums


class GriddedOperator(BandOperator):
    """The measurement operator of a band whose archive holds a dirty image.

    Of the data only the dirty image is left. `forward` and `adjoint` are both the Hessian.
    """

    band: OpenBand

    def measurements(self) -> np.ndarray:
        return self.band.measurements

    def forward(self, patch: Patch, sky: np.ndarray) -> np.ndarray:
        return self.hessian(patch, sky).ravel()

    def adjoint(self, patch: Patch, values: np.ndarray) -> np.ndarray:
        return self.hessian(patch, values.real.reshape(1, *self.band.summary.layout.geometry.shape))

    def dirty(self, patch: Patch) -> np.ndarray:
        return (
            self.measurements().reshape(1, *self.band.summary.layout.geometry.shape).astype(float)
        )

    def residual(self, patch: Patch, sky: np.ndarray, back: Patch) -> tuple[np.ndarray, float]:
        left = self.dirty(patch) - self.hessian(patch, sky)
        return left, float(np.mean(left**2)) / (self.band.summary.layout.image_power / 2)


def band_operator(band: OpenBand, *arguments: Any, **options: Any) -> BandOperator:
    """The operator of what that `band` stores. The other arguments are `BandOperator`'s."""
    kinds = {"projections": ProjectedOperator, "image": GriddedOperator}
    return kinds.get(band.model.stores, BandOperator)(band, *arguments, **options)


def _made(item: Cut | Chunk, maker: ChunkMaker, room: float) -> Chunk:
    return maker.make(item, room) if isinstance(item, Cut) else item


def _run(item: Cut | Chunk, maker: ChunkMaker, room: float, function: Callable[..., Any]) -> Any:
    return function(_made(item, maker, room))


def _mean_frequencies(chunk: Chunk, flat: np.ndarray) -> np.ndarray:
    """(bin,) from the measurements of a `flat` source and of term 1, which is linear in ln ν."""
    spectrum, sampling = chunk.maker.spectrum, chunk.maker.sampling
    assert spectrum is not None
    constant, slope = spectrum.coefficients[1, :2]
    means = np.divide(chunk.at_the_centre(1), flat, out=np.zeros_like(flat), where=flat != 0).real
    # Gains that cancel within a bin leave a mean that may lie anywhere.
    means = means.clip(*spectrum.at(sampling.coverage.frequencies[[0, -1]])[1])
    return spectrum.reference * np.exp((means - constant) / slope)
