"""The problem of a mosaic: every band of every pointing sees its own part of one sky."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.operators.stages.beam import ThroughBeam
from mrop_plugin.products.mosaic import Mosaic
from mrop_plugin.runtime.disk_cache import DiskCache

# Where no pointing reaches, the response is taken to be this, so that it can divide.
_LEAST_RESPONSE = 1e-6


class MosaicBands(JointBands):
    """The imaging problem of a mosaic, whose pointings each see a part of one sky.

    Its sky is the true one times the `mosaic`'s sensitivity, so its dirty image has flat noise.

    A pixel is seen by only some of the data. So that image is multiplied by the mosaic's dilution,
    which gives a source of 1 Jy a peak of 1 again. `together` are those of the `bands` that lie at
    one frequency. They share the frequencies at which their beams are exact.
    """

    def __init__(
        self,
        mosaic: Mosaic,
        bands: Sequence[GriddedBand],
        together: Sequence[Sequence[Any]],
        shares: Sequence[float],
        disk_cache: DiskCache,
        terms: int,
        choose: bool,
        width: int,
    ) -> None:
        self._mosaic, self.dilution = mosaic, mosaic.dilution
        super().__init__(bands, shares, disk_cache, terms, choose, width)
        self._beams: dict[GriddedBand, ThroughBeam] = {}
        for some in together:
            passband = Passband.joined(
                [band.passband for band in some], np.ones(len(some)).tolist()
            )
            for band in some:
                self._beams[band] = self._through_beam(band, passband)

    def _through_beam(self, band: Any, passband: Passband) -> ThroughBeam:
        count = len(band.spectrum)
        knots = passband.knots(count) if count > 1 else np.array([passband.mean])
        values, factors = (
            band.spectrum.at(knots).T,
            self._mosaic.factors(_number(band), knots.tolist()),
        )
        to_knots = values @ self._mixes[band].matrix
        return ThroughBeam(to_knots, self._disk_cache.keep(factors), np.linalg.inv(values))

    def seen_by(self, band: Any, sky: np.ndarray) -> np.ndarray:
        seen = self._beams[band].forward(sky[:, *self._box(band)])
        self._disk_cache.release()
        return seen

    def from_bands(self, terms: Callable[[Any], np.ndarray]) -> np.ndarray:
        parts = self.each(lambda band: self._beams[band].adjoint(terms(band)), self._bands)
        return self._pasted(self._bands, self.shares, parts)

    def mean_image(
        self, bands: Sequence[Any], shares: Sequence[float], images: Iterable[np.ndarray]
    ) -> np.ndarray:
        pairs = zip(bands, images, strict=True)
        return self._pasted(
            bands, shares, (self._beams[band].mean * image for band, image in pairs)
        )

    def mean_psf(self, shares: Sequence[float], psfs: Iterable[np.ndarray]) -> np.ndarray:
        return np.pad(weighted_sum(shares, psfs), self._margin // 2)

    def response(self, bands: Sequence[Any], shares: Sequence[float]) -> Any:
        parts = self.each(lambda band: self._beams[band].mean ** 2 * band.response(), bands)
        return np.maximum(self._pasted(bands, shares, parts), _LEAST_RESPONSE)

    def _pasted(
        self, bands: Sequence[Any], shares: Sequence[float], parts: Iterable[np.ndarray]
    ) -> np.ndarray:
        total = None
        for band, share, part in zip(bands, shares, parts, strict=True):
            if total is None:
                total = np.zeros((*part.shape[:-2], *self._mosaic.grid.shape), part.dtype)
            total[..., *self._box(band)] += part * (share * self.dilution)
        assert total is not None
        return total

    def _box(self, band: Any) -> tuple[slice, slice]:
        return self._mosaic.box(_number(band))

    @property
    def _margin(self) -> int:
        return self._mosaic.grid.size - self._mosaic.part.size

    def _peak(self) -> float:
        return max(self.each(lambda band: float(abs(band.dirty).max()), self._bands))

    def _kernel(self, psf: np.ndarray) -> np.ndarray:
        """A source reaches another pixel only through the pointings that see both."""
        taper = np.exp(-0.5 * ((np.arange(len(psf)) - len(psf) // 2) / self._shared_width) ** 2)
        taper = taper.astype(np.float32)
        return np.pad(psf * taper[:, None] * taper, self._margin)

    @cached_property
    def _shared_width(self) -> float:
        """In pixels: the deviation of a Gaussian that falls as that sharing does at first."""
        mosaic, slopes, total = self._mosaic, 0.0, 0.0
        for number, weight in enumerate(mosaic.weights):
            at = number, [mosaic.frequency]
            (factors,), (joint,) = mosaic.factors(*at), mosaic.sensitivity(at[1])
            weights = weight * joint[mosaic.box(number)] ** 2
            slopes += float(np.sum(weights * sum(g**2 for g in np.gradient(factors)))) / 2
            total += float(np.sum(weights * factors**2))
        # It must also have fallen by the edge of a PSF that is smaller than the image's.
        widest = mosaic.part.size / 3 if self._margin else math.inf
        return min(math.sqrt(total / slopes) if slopes else math.inf, widest)


def _number(band: Any) -> int:
    assert band.placement.pointing is not None
    return band.placement.pointing
