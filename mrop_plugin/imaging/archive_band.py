"""A band of an archive as a band of the problem, through a gridder as accurate as it needs."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.spectrum import FLAT, Spectrum
from mrop_plugin.gridding.patches import patch_visibilities
from mrop_plugin.gridding.wgridder import SINGLE_PRECISION_LIMIT
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.imaging.placement import Placement
from mrop_plugin.imaging.terms import band_terms
from mrop_plugin.operators.band import BandOperator, SpectralWeight, band_operator
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.restoring import at_points, corrected, subtracted
from mrop_plugin.operators.uv_points import Patch
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# A gridder errs by about a tenth of its accuracy times the peak. Single precision serves until that
# is a tenth of the noise, and a coarser gridder while it is under a thirtieth.
_SINGLE_PRECISION_RANGE, _OF_NOISE = 1e5, 0.3
_DOUBLE_ACCURACY, _PSF_ACCURACY, _LEFTOVER_ACCURACY, _COARSEST_ACCURACY = 1e-8, 1e-4, 1e-3, 1e-2
_SPECTRAL_PSF_ACCURACY = 5e-4

# A higher term is fainter than the mean, so its gridder may be coarser, by up to this factor.
_COARSER = 20.0


class ArchiveBand(GriddedBand):
    """A band of an archive as imaging sees it: its dirty image, its PSF and its Hessian.

    It is made ready for the terms of the `whole` sky, and gets that `share` of the caches.

    `psf` is the dirty image of 1 Jy at the phase centre, whose `peak` projection moves from 1. The
    image has that `placement`, if it is not centred there. `data` is the band as it was given, and
    `opened` is what is imaged: the same, less any sources `outside` and the errors of directions.
    """

    operator: BandOperator
    psf: np.ndarray
    peak: float

    def __init__(
        self,
        band: OpenBand,
        grid: Geometry,
        workers: Workers,
        disk_cache: DiskCache,
        whole: Spectrum = FLAT,
        share: float = 1.0,
        placement: Placement | None = None,
    ) -> None:
        self.placement = placement or Placement.of(grid)
        self._grid, self._workers, self._disk_cache = grid, workers, disk_cache
        self.outside: Sequence[SkyPatch] = ()
        self._take_data(band)
        self.passband, self._share = band.passband, share
        self._chunked_for = _SINGLE_PRECISION_RANGE, whole
        self._chunk_afresh()
        self.grid_afresh()
        self._w_share = _w_share(self.psf, grid, band.summary.w_rms) / self.peak
        disk_cache.release()
        self._take_noise()

    def twin(self, band: OpenBand) -> "ArchiveBand":
        """For another Stokes plane with the same coverage, and so the same PSFs."""
        twin = copy(self)
        twin.outside = ()
        twin._take_data(band)
        twin.operator = self.operator.of_plane(twin.opened)
        twin.dirty = self._disk_cache.keep(twin.operator.dirty(self._flat)[0])
        twin._take_noise()
        return twin

    def _take_data(self, band: OpenBand) -> None:
        self.data, self._corrected = band, corrected(band, self._disk_cache, self._workers.here)
        self._take_out_outside()

    def _take_out_outside(self) -> None:
        self.opened, workers = self._corrected, self._workers.here
        if self.outside:
            centre = self.data.contents.metadata.observation.centre
            sky = partial(patch_visibilities, self.outside, centre, threads=workers.threads)
            self.opened = subtracted(self.opened, at_points(sky), self._disk_cache, workers)

    def model_outside(self, patches: Sequence[SkyPatch]) -> None:
        """Take those sources from the data, in the place of any before. `dirty` keeps them."""
        self.outside = patches
        self._take_out_outside()
        self.operator = self.operator.of_plane(self.opened)

    def _take_noise(self) -> None:
        self.image_noise = self.opened.record.image_noise * self.peak
        self.folded_power = self.opened.record.noise**2 * self.opened.model.folded_power()

    def prepare(self, dynamic_range: float, whole: Spectrum) -> None:
        self._dynamic_range = dynamic_range
        if dynamic_range > _SINGLE_PRECISION_RANGE:
            del self.operator  # and its caches
            self._chunked_for = dynamic_range, whole
            self._chunk_afresh()
            self.grid_afresh()
        self.spectrum = band_terms(self.passband, whole, dynamic_range)

    def calibrate(self, gains: Gains | None) -> None:
        """Put other `gains` in the operator. `dirty` and `psf` wait for `grid_afresh`."""
        del self.operator
        self._take_data(self.data.calibrated(gains))
        self._chunk_afresh()

    def grid_afresh(self) -> None:
        middle, keep = self._grid.size // 2, self._disk_cache.keep
        self.dirty = keep(self.operator.of_plane(self._corrected).dirty(self._flat)[0])
        self.psf = keep(self.operator.psf(self.placement.around_a_source(_PSF_ACCURACY)))
        self.peak = float(self.psf[middle, middle])

    @property
    def exact(self) -> Patch:
        """For a stack of its own terms, as accurate as the whole sky needs."""
        return self.placement.patch(self._accuracies(self._dynamic_range))

    def residual_terms(self, sky: np.ndarray) -> np.ndarray:
        """`dirty_terms` less what `sky` gives, in two passes of the gridder and not three."""
        back = self.placement.patch(dict.fromkeys(range(len(sky)), _LEFTOVER_ACCURACY))
        return self.operator.residual(self.exact, sky, back)[0]

    def dirty_terms(self) -> np.ndarray:
        if self.outside:
            return self.operator.dirty(self.exact)
        if len(self.spectrum) == 1:
            return self.dirty[None]
        _, *higher = self._accuracies(self._dynamic_range).items()
        return np.concatenate(
            [self.dirty[None], self.operator.dirty(self.placement.patch(dict(higher)))]
        )

    def hessian(self, sky: np.ndarray, dynamic_range: float, slack: float = 0.0) -> np.ndarray:
        patch = self.placement.patch(self._accuracies(dynamic_range), w_term=slack <= self._w_share)
        return self.operator.hessian(patch, sky)

    def leftover(self, sky: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual of `sky`, and the power left in the measurements over that of unit noise."""
        # What a model leaves is faint, so a coarse gridder serves for its way back.
        patches = self.exact, self.placement.patch({0: _LEFTOVER_ACCURACY})
        # ducc0 makes what is written, so that it shows any error of the series too.
        there, back = (replace(patch, by_series=False) for patch in patches)
        image, power = self.operator.residual(there, sky, back)
        return image[0], power

    def wide_psf(self, of_noise: bool) -> np.ndarray:
        # Only the norm of the noise's is used.
        patch = self.placement.around_a_source(
            _COARSEST_ACCURACY if of_noise else _PSF_ACCURACY, True
        )
        image = self.operator.weight_image(patch, of_noise)
        if of_noise:
            image *= self.opened.record.noise**2
        return image

    def spectral_psfs(self, weights: Sequence[SpectralWeight]) -> np.ndarray:
        return self.operator.weight_images(
            self.placement.around_a_source(_SPECTRAL_PSF_ACCURACY, True, len(weights)), weights
        )

    def response(self) -> np.ndarray | float:
        response = self.opened.summary.response
        return response.image(self._grid, self.placement.local_plane) if response else 1.0

    def _accuracies(self, dynamic_range: float) -> dict[int, float]:
        """For each of its own terms."""
        accuracy = max(_OF_NOISE / max(dynamic_range, 1), SINGLE_PRECISION_LIMIT)
        if min(dynamic_range, self._dynamic_range) > _SINGLE_PRECISION_RANGE:
            accuracy = _DOUBLE_ACCURACY
        sizes = self.passband.spreads(len(self.spectrum)).clip(1 / _COARSER, 1)
        return dict(enumerate(np.minimum(accuracy / sizes, _COARSEST_ACCURACY).tolist()))

    def _chunk_afresh(self) -> None:
        band, grid, (dynamic_range, whole) = self.opened, self._grid, self._chunked_for
        double = dynamic_range > _SINGLE_PRECISION_RANGE
        accuracy = _DOUBLE_ACCURACY if double else SINGLE_PRECISION_LIMIT
        spectrum = band_terms(self.passband, whole, dynamic_range)
        self._flat = self.placement.patch({0: accuracy})
        self.operator = band_operator(
            band, grid, self._workers, accuracy, spectrum, self._share, self.placement.whole
        )
        if self._share < 1:
            self.operator.keep_in(self._disk_cache)


def _w_share(psf: np.ndarray, grid: Geometry, w_rms: float) -> float:
    """About the most that the w-term changes the dirty image of 1 Jy in a corner.

    It turns each sidelobe by the difference of w(n − 1) between there and the source.
    """
    offsets = np.square((np.arange(grid.size) - grid.size // 2) * grid.cell, dtype=np.float32)
    apart = np.sqrt(offsets[:, None] + offsets)
    turns = 2 * math.pi * w_rms * apart * (grid.field_of_view / math.sqrt(2))
    return float((abs(psf) * np.minimum(turns, 2)).max())
