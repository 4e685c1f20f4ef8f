"""A band of an archive as a term of the problem, through a gridder as accurate as it needs."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin import progress
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import Geometry
from mrop_plugin.gridding.wgridder import SINGLE_PRECISION_LIMIT, WGridder
from mrop_plugin.imaging.problem import Term
from mrop_plugin.operators.engine import Engine
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.sensing.storage import Storage

# A gridder errs by about a tenth of its accuracy times the dirty peak. Single precision serves
# until that is a tenth of the noise, and a coarser gridder while it is under a hundredth.
_SINGLE_PRECISION_RANGE, _OF_NOISE = 1e5, 0.1
_DOUBLE_ACCURACY, _PSF_ACCURACY, _COARSEST_ACCURACY = 1e-8, 1e-4, 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class BandTerm(Term):
    operator: Storage
    psf: np.ndarray  # the dirty image of 1 Jy at the centre, whose `peak` projection moves from 1
    peak: float


def band_term(band: OpenBand, grid: Geometry, workers: Workers, label: str = "") -> BandTerm:
    def through(accuracy: float) -> Engine:
        gridder = WGridder(grid.shape, grid.cell, accuracy)
        return Engine(band.sampling, band.model, grid, gridder, workers)

    record = band.record
    progress.report(f"Gridding{label}", 0, 2)
    engine = through(SINGLE_PRECISION_LIMIT)
    psf = band.operator(engine).psf()
    progress.report(f"Gridding{label}", 1, 2)
    dirty = band.operator(engine).for_solver().dirty()
    highest = float(np.abs(dirty).max())
    if highest > _SINGLE_PRECISION_RANGE * record.image_noise:
        del engine  # and its caches
        engine = through(_DOUBLE_ACCURACY)
        dirty = band.operator(engine).for_solver().dirty()
    elif highest:
        accuracy = min(_OF_NOISE * record.image_noise / highest, _COARSEST_ACCURACY)
        coarse = WGridder(grid.shape, grid.cell, max(accuracy, SINGLE_PRECISION_LIMIT))
        engine = engine.through(coarse)
    progress.report(f"Gridding{label}", 2, 2)

    def wide_psf(noise: bool) -> np.ndarray:
        wide = WGridder((2 * grid.size,) * 2, grid.cell, _PSF_ACCURACY, w_term=False)
        image = engine.through(wide).weight_image(noise)
        image *= record.noise**2 if noise else 1
        return image

    peak = float(psf[grid.size // 2, grid.size // 2])
    return BandTerm(
        dirty=dirty,
        wide_psf=wide_psf,
        image_noise=record.image_noise * peak,
        folded_power=record.noise**2 * band.model.folded_power(),
        response=band.sampling.response.image(grid) if band.sampling.response else 1.0,
        operator=band.operator(engine).for_solver(),
        psf=psf,
        peak=peak,
    )
