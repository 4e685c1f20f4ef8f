"""A band of an archive as a member of the problem, through a gridder as accurate as it needs."""

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from mrop_plugin.execution.workers import Workers
from mrop_plugin.gains import Gains
from mrop_plugin.geometry import Geometry
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.gridding.wgridder import SINGLE_PRECISION_LIMIT, LeanGridder
from mrop_plugin.imaging.member import Member
from mrop_plugin.imaging.terms import own_terms
from mrop_plugin.operators.engine import Engine
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.part import Colour
from mrop_plugin.sensing.storage import Storage
from mrop_plugin.shelf import Shelf
from mrop_plugin.spectrum import FLAT, Spectrum

# A gridder errs by about a tenth of its accuracy times the peak. Single precision serves until that
# is a tenth of the noise, and a coarser gridder while it is under a thirtieth.
_SINGLE_PRECISION_RANGE, _OF_NOISE = 1e5, 0.3
_DOUBLE_ACCURACY, _PSF_ACCURACY, _LEFTOVER_ACCURACY, _COARSEST_ACCURACY = 1e-8, 1e-4, 1e-3, 1e-2

# A higher term is fainter than the mean, so its gridder may be coarser, by up to this factor.
_COARSER = 20.0


class BandMember(Member):
    """It is made ready for the terms of the `whole` sky, and gets that `share` of the caches.

    `psf` is the dirty image of 1 Jy at the centre, whose `peak` projection moves from 1.
    """

    def __init__(
        self,
        band: OpenBand,
        grid: Geometry,
        workers: Workers,
        shelf: Shelf,
        whole: Spectrum = FLAT,
        share: float = 1.0,
    ) -> None:
        self.band, self._grid, self._workers, self._shelf = band, grid, workers, shelf
        self.passband, self._share = band.passband, share
        self._chunked_for = _SINGLE_PRECISION_RANGE, whole
        self._chunk_afresh()
        self.grid_afresh()
        self._w_share = _w_share(self.psf, grid, band.sampling.w_rms) / self.peak
        shelf.release()
        self._take_noise()

    def twin(self, band: OpenBand) -> "BandMember":
        """For another Stokes plane with the same coverage, and so the same PSFs."""
        twin = copy(self)
        twin.band = band
        if band.sampling is not self.band.sampling:
            twin._chunk_afresh()
        twin.dirty = self._shelf.keep(band.operator(twin._engine).for_solver().dirty())
        twin._take_noise()
        return twin

    def _take_noise(self) -> None:
        self.image_noise = self.band.record.image_noise * self.peak
        self.folded_power = self.band.record.noise**2 * self.band.model.folded_power()

    def prepare(self, dynamic_range: float, whole: Spectrum) -> None:
        self._dynamic_range = dynamic_range
        if dynamic_range > _SINGLE_PRECISION_RANGE:
            del self._engine  # and its caches
            self._chunked_for = dynamic_range, whole
            self._chunk_afresh()
            self.grid_afresh()
        self.spectrum = own_terms(self.passband, whole, dynamic_range)

    def calibrate(self, gains: Gains | None) -> None:
        """Put other `gains` in the operator. `dirty` and `psf` wait for `grid_afresh`."""
        del self._engine
        self.band = self.band.calibrated(gains)
        self._chunk_afresh()

    def grid_afresh(self) -> None:
        band, grid, keep = self.band, self._grid, self._shelf.keep
        self.dirty = keep(band.operator(self._engine).for_solver().dirty())
        rough = self._engine.through(LeanGridder(grid.shape, grid.cell, _PSF_ACCURACY))
        self.psf = keep(band.operator(rough).psf())
        self.peak = float(self.psf[grid.size // 2, grid.size // 2])

    def exact(self, back: Gridder | None = None) -> Engine:
        """For a stack of its own terms, as accurate as the whole sky needs."""
        terms = self._gridders(self._dynamic_range)
        return self._engine.through(back or terms[0], terms)

    def on_samples(self, gridder: Any, with_terms: bool = False) -> Engine:
        """Through a `gridder` for any part of the sky. `with_terms`, only the way back uses it."""
        band, own = self.band, self._workers
        engine = Engine(band.sampling, band.model, self._grid, gridder, own, self.spectrum, share=0)
        return engine.through(gridder, self._gridders(self._dynamic_range) if with_terms else None)

    def residual_terms(self, sky: np.ndarray) -> np.ndarray:
        """`dirty_terms` less what `sky` gives, in two passes of the gridder and not three."""
        terms = sky.reshape(-1, *self._grid.shape)
        back = dict.fromkeys(range(len(terms)), self._coarse())
        return self.band.operator(self.exact()).compare(
            lambda part: part.chain.forward(terms),
            lambda part, left: replace(part, terms=back).chain.adjoint(left),
        )[0]

    def dirty_terms(self) -> np.ndarray:
        if len(self.spectrum) == 1:
            return self.dirty[None]
        terms = self._gridders(self._dynamic_range)
        engine = self._engine.through(terms.pop(0), terms)
        return np.concatenate([self.dirty[None], self.band.operator(engine).dirty()])

    def operator(self, dynamic_range: float, slack: float = 0.0) -> Storage:
        terms = self._gridders(dynamic_range, w_term=slack <= self._w_share)
        engine = self._engine.through(terms[0], terms if len(terms) > 1 else None)
        return self.band.operator(engine).for_solver()

    def leftover(self, sky: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual of `sky`, and the power left in the measurements over that of unit noise."""
        operator = self.band.operator(self.exact(self._coarse())).for_solver()
        return operator.leftover(sky.reshape(-1, *self._grid.shape))

    def wide_psf(self, of_noise: bool, colour: Colour | None = None) -> np.ndarray:
        # Only the norm of the noise's is used.
        accuracy = _COARSEST_ACCURACY if of_noise else _PSF_ACCURACY
        wide = LeanGridder((2 * self._grid.size,) * 2, self._grid.cell, accuracy, w_term=False)
        image = self._engine.through(wide).weight_image(of_noise, colour)
        if of_noise:
            image *= self.band.record.noise**2
        return image

    def response(self) -> np.ndarray | float:
        response = self.band.sampling.response
        return response.image(self._grid) if response else 1.0

    def _gridders(self, dynamic_range: float, w_term: bool = True) -> dict[int, Gridder]:
        """For each of its own terms."""
        accuracy = max(_OF_NOISE / max(dynamic_range, 1), SINGLE_PRECISION_LIMIT)
        if min(dynamic_range, self._dynamic_range) > _SINGLE_PRECISION_RANGE:
            accuracy = _DOUBLE_ACCURACY
        sizes = self.passband.spreads(len(self.spectrum)).clip(1 / _COARSER, 1)
        accuracies = np.minimum(accuracy / sizes, _COARSEST_ACCURACY).tolist()
        grid = self._grid
        return {
            n: LeanGridder(grid.shape, grid.cell, own, w_term) for n, own in enumerate(accuracies)
        }

    def _coarse(self) -> Gridder:
        """What a model leaves is faint, so this serves for its way back."""
        return LeanGridder(self._grid.shape, self._grid.cell, _LEFTOVER_ACCURACY)

    def _chunk_afresh(self) -> None:
        band, grid, (dynamic_range, whole) = self.band, self._grid, self._chunked_for
        double = dynamic_range > _SINGLE_PRECISION_RANGE
        accuracy = _DOUBLE_ACCURACY if double else SINGLE_PRECISION_LIMIT
        gridder = LeanGridder(grid.shape, grid.cell, accuracy)
        spectrum = own_terms(self.passband, whole, dynamic_range)
        self._engine = Engine(
            band.sampling, band.model, grid, gridder, self._workers, spectrum, self._share
        )


def _w_share(psf: np.ndarray, grid: Geometry, w_rms: float) -> float:
    """About the most that the w-term changes the dirty image of 1 Jy in a corner.

    It turns each sidelobe by the difference of w(n − 1) between there and the source.
    """
    offsets = np.square((np.arange(grid.size) - grid.size // 2) * grid.cell, dtype=np.float32)
    apart = np.sqrt(offsets[:, None] + offsets)
    turns = 2 * math.pi * w_rms * apart * (grid.field_of_view / math.sqrt(2))
    return float((abs(psf) * np.minimum(turns, 2)).max())
