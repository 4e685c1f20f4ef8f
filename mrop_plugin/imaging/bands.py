"""From the bands of an archive to their images, each solved alone."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mrop_plugin import progress
from mrop_plugin.archive.contents import Contents
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import Geometry
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.problem import Problem
from mrop_plugin.imaging.terms import band_term
from mrop_plugin.limits import require_memory
from mrop_plugin.operators.opening import open_band
from mrop_plugin.usara import Cycle, SolverSettings, SolverState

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
    grid: Geometry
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
    threads = max(1, workers.threads // max(len(bands), workers.machines))
    own = Workers(threads, workers.memory, threads)
    results = workers.each(_image_band, bands, workers.share(job), own, width=workers.threads)
    return list(progress.track(results, "Imaging bands", len(bands)))


def _image_band(number: int, job: Job, workers: Workers) -> BandImages:
    contents, solver, checkpoints = job.contents, job.solver, job.checkpoints
    record = contents.metadata.bands[number]
    if not record.blocks:
        blank = np.zeros(job.grid.shape, np.float32)
        return BandImages(blank, blank, blank, blank, blank) if solver else BandImages(blank, blank)

    label = f" band {number}" if len(contents.metadata.bands) > 1 else ""
    term = band_term(open_band(contents, number, workers), job.grid, workers, label)
    peak, falloff = term.peak, np.sqrt(term.response)
    images = BandImages(_single(term.dirty / (peak * falloff)), _single(term.psf / peak))
    if solver is None:
        return images

    def each_cycle(state: SolverState) -> None:
        checkpoints.save(number, state)
        progress.report(f"uSARA cycles{label}", len(state.history), None)

    progress.report(f"uSARA cycles{label}", 0, None)
    solver = replace(solver, threads=workers.own_threads)
    problem = Problem([term], solver.threads)
    solution = problem.solve(solver, job.mask, each_cycle, checkpoints.load(number))
    level = solution.history[-1].level if solution.history else 0.0
    misfit = term.operator.misfit(solution.model, solution.residual)
    progress.report(f"uSARA cycles{label}", solution.cycles, solution.cycles)
    return replace(
        images,
        model=_single(solution.model),
        residual=_single(solution.residual / (peak * falloff)),
        unmodelled=_single(solution.residual / (peak * falloff**2)),
        history=solution.history,
        converged=solution.converged,
        reduced_chi2=misfit / record.noise**2 if record.noise else math.nan,
        points=solution.points,
        level=None if solver.plain else max(level / peak, record.image_noise),
    )


def _single(image: np.ndarray) -> np.ndarray:
    return image.astype(np.float32)
