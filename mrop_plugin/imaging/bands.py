"""From one band of an archive to its images."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mrop_plugin import progress
from mrop_plugin.archive.contents import Contents
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gridding.wgridder import SINGLE_PRECISION_LIMIT, WGridder
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.limits import require_memory
from mrop_plugin.operators.opening import OpenBand, open_band
from mrop_plugin.operators.public import ImagingOperator
from mrop_plugin.usara import Cycle, SolverSettings, SolverState, noise_level, solve, spectral_norm

# A gridder errs by about a tenth of its accuracy times the dirty peak. Single precision serves
# until that is a tenth of the noise, and a coarser gridder while it is under a hundredth.
_SINGLE_PRECISION_RANGE, _OF_NOISE = 1e5, 0.1
_DOUBLE_ACCURACY, _PSF_ACCURACY, _COARSEST_ACCURACY = 1e-8, 1e-4, 1e-3
# L sets the step. L′ only sets the threshold, and by its root.
_NORM_TOLERANCE, _NOISE_NORM_TOLERANCE = 1e-3, 1e-2
# The solver's wavelets and padded transforms; the gridder alone; the products kept of each band.
_SOLVER_BYTES, _GRIDDER_BYTES, _PRODUCT_BYTES = 320, 120, 28
_BYTES_PER_MEASUREMENT = 64


@dataclass(frozen=True, eq=False)
class BandImages:
    """Jy/beam, but for the model's Jy/pixel. Without a solver there is no model or residual.

    Averaging lowers the response towards the edges. `dirty` and `residual` are scaled for even
    noise, and `unmodelled`, the residual that goes into the restored image, for true flux.
    `points` are the model's, as rows of y, x and flux. `level` is the rms of the errors at which
    the threshold stopped, unless the solver was plain.
    """

    dirty: np.ndarray
    psf: np.ndarray
    model: np.ndarray | None = None
    residual: np.ndarray | None = None
    unmodelled: np.ndarray | None = None
    history: tuple[Cycle, ...] = ()
    converged: bool = True
    reduced_chi2: float = math.nan
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    level: float | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """What all the bands share. Without a `solver`, only dirty images and PSFs are made."""

    contents: Contents
    solver: SolverSettings | None
    mask: np.ndarray | None
    checkpoints: Checkpoints


def check_memory(size: int, bands: int, measurements: int, solving: bool) -> None:
    each_pixel = _GRIDDER_BYTES + _SOLVER_BYTES * solving + _PRODUCT_BYTES * (bands + 1)
    require_memory(
        size**2 * each_pixel + measurements * _BYTES_PER_MEASUREMENT,
        f"Imaging {bands} band(s) of {size}² pixels",
        "use a smaller --size, or a machine with more",
    )


def image_bands(job: Job, workers: Workers) -> list[BandImages]:
    """On a cluster, several bands go one to a worker; a single band spreads its chunks."""
    bands = range(len(job.contents.metadata.bands))
    if workers.local or len(bands) == 1:
        return [_image_band(band, job, workers) for band in bands]
    own = Workers(max(1, workers.threads // max(len(bands), workers.machines)), workers.memory)
    results = workers.each(_image_band, bands, workers.share(job), own, width=workers.threads)
    return list(progress.track(results, "Imaging bands", len(bands)))


def _image_band(number: int, job: Job, workers: Workers) -> BandImages:
    contents, solver, checkpoints = job.contents, job.solver, job.checkpoints
    geometry, record = contents.metadata.geometry, contents.metadata.bands[number]
    if not record.blocks:
        blank = np.zeros(geometry.shape, np.float32)
        return BandImages(blank, blank, blank, blank, blank) if solver else BandImages(blank, blank)

    label = f" band {number}" if len(contents.metadata.bands) > 1 else ""
    band = open_band(contents, number, workers)
    progress.report(f"Gridding{label}", 0, 2)
    operator = band.operator(WGridder(geometry.shape, geometry.cell), workers)
    psf = operator.psf()
    progress.report(f"Gridding{label}", 1, 2)
    dirty = operator.solver_dirty()
    highest = float(np.abs(dirty).max())
    if highest > _SINGLE_PRECISION_RANGE * record.image_noise:
        del operator  # and its caches
        operator = band.operator(WGridder(geometry.shape, geometry.cell, _DOUBLE_ACCURACY), workers)
        dirty = operator.solver_dirty()
    elif highest:
        accuracy = min(_OF_NOISE * record.image_noise / highest, _COARSEST_ACCURACY)
        coarse = WGridder(geometry.shape, geometry.cell, max(accuracy, SINGLE_PRECISION_LIMIT))
        operator = operator.with_gridder(coarse)
    progress.report(f"Gridding{label}", 2, 2)

    peak = psf[geometry.size // 2, geometry.size // 2]
    response = band.sampling.response.image(geometry) if band.sampling.response else 1.0
    taper = np.sqrt(response)
    images = BandImages(_single(dirty / (peak * taper)), _single(psf / peak))
    if solver is None:
        return images

    def each_cycle(state: SolverState) -> None:
        checkpoints.save(number, state)
        progress.report(f"uSARA cycles{label}", len(state.history), None)

    progress.report(f"uSARA cycles{label}", 0, None)
    solver = replace(solver, threads=workers.own_threads)
    kernel, norm, noise = _threshold(band, operator, solver.threads)
    start = checkpoints.load(number)
    response = np.clip(response, 0, 1)
    solution = solve(
        dirty,
        kernel,
        operator.solver_hessian,
        noise,
        solver,
        each_cycle,
        start,
        psf_norm=norm,
        response=response,
        image_noise=record.image_noise * peak,
        mask=job.mask,
    )
    level = solution.history[-1].level if solution.history else 0.0
    misfit = operator.misfit(solution.model, solution.residual)
    progress.report(f"uSARA cycles{label}", solution.cycles, solution.cycles)
    return replace(
        images,
        model=_single(solution.model),
        residual=_single(solution.residual / (peak * taper)),
        unmodelled=_single(solution.residual / (peak * taper**2)),
        history=solution.history,
        converged=solution.converged,
        reduced_chi2=misfit / record.noise**2 if record.noise else math.nan,
        points=solution.points,
        level=None if solver.plain else max(level / float(peak), record.image_noise),
    )


def _threshold(
    band: OpenBand, operator: ImagingOperator, threads: int
) -> tuple[np.ndarray, float, float]:
    """The PSF for the minor cycles, its norm L, and the noise level h."""
    geometry = band.sampling.layout.geometry
    # Twice the size, so that it reaches from any pixel to any other. The w-term is left out: it
    # differs from place to place, and its mean over the image is nil.
    gridder = WGridder((2 * geometry.size,) * 2, geometry.cell, _PSF_ACCURACY, w_term=False)
    kernel = operator.weight_image(gridder, noise=True)
    noise_norm = spectral_norm(kernel, geometry.shape, threads, _NOISE_NORM_TOLERANCE)
    kernel = operator.weight_image(gridder, noise=False)
    norm = spectral_norm(kernel, geometry.shape, threads, _NORM_TOLERANCE)
    noise = band.contents.metadata.bands[band.number].noise
    return kernel, norm, noise * noise_level(norm, noise_norm, band.model.folded_power())


def _single(image: np.ndarray) -> np.ndarray:
    return image.astype(np.float32)
