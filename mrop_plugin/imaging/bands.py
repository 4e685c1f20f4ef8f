"""From the bands to their images: each solved alone, or all as one sky with a spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mrop_plugin import progress
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.execution.workers import Workers
from mrop_plugin.imaging.band_member import BandMember
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.joining import ImageBand, Joined, Source
from mrop_plugin.imaging.problem import Problem
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.imaging.terms import most_terms
from mrop_plugin.limits import require_memory
from mrop_plugin.operators.opening import OpenBand, open_band
from mrop_plugin.operators.stack import weighted_sum
from mrop_plugin.shelf import Shelf
from mrop_plugin.spectrum import Passband
from mrop_plugin.usara import Cycle, Solution, SolverSettings, SolverState
from mrop_plugin.usara.gauge import robust_rms

# For each pixel: the gridder and the products; the solver; each of its spectral terms.
_GRIDDER_BYTES, _SOLVER_BYTES, _TERM_BYTES = 100, 50, 50
_BYTES_PER_MEASUREMENT = 64
# For each pixel of a further band that is worked on at the same time.
_BAND_BYTES = 200


@dataclass(frozen=True, eq=False)
class BandImages:
    """Jy/beam, but for the model's Jy/pixel. Without a solver there is no model or residual.

    Averaging lowers the response towards the edges. `dirty` and `residual` are scaled for even
    noise, and `unmodelled`, the residual that goes into the restored image, for true flux.
    `points` are the model's, as `SpectralSky.points_at` gives them. `level` is the rms of the
    errors at which the threshold stopped, unless the solver was plain. `passband` is what the model
    is the mean over: one frequency, if the sky has a spectrum.
    """

    dirty: np.ndarray
    psf: np.ndarray
    passband: Passband
    model: np.ndarray | None = None
    residual: np.ndarray | None = None
    unmodelled: np.ndarray | None = None
    history: tuple[Cycle, ...] = ()
    converged: bool = True
    reduced_chi2: float = math.nan
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    level: float | None = None

    def shelved(self, shelf: Shelf) -> "BandImages":
        return shelf.keep_fields(self, ("dirty", "psf", "model", "residual", "unmodelled"))


@dataclass(frozen=True, eq=False)
class Job:
    """What all the bands share. Without a `solver`, only dirty images and PSFs are made.

    `terms` is 0 to solve each band alone, and None to choose how many the sky needs.
    """

    joined: Joined
    solver: SolverSettings | None
    terms: int | None
    mask: np.ndarray | None
    checkpoints: Checkpoints


def check_memory(size: int, terms: int, measurements: int) -> None:
    """`terms` is 1 for a flat spectrum, and 0 for no model. `measurements` are held at once."""
    each_pixel = _GRIDDER_BYTES + (_SOLVER_BYTES + _TERM_BYTES * terms) * bool(terms)
    require_memory(
        size**2 * each_pixel + measurements * _BYTES_PER_MEASUREMENT,
        f"Imaging {size}² pixels" + f" in {terms} terms" * (terms > 1),
        "use a smaller --size" + ", fewer --terms" * (terms > 1) + ", or a machine with more",
    )


def image_bands(
    job: Job, workers: Workers, shelf: Shelf
) -> tuple[list[BandImages], SpectralSky | None]:
    """On a cluster, bands that are solved alone go one to a worker; else the chunks are spread."""
    bands = range(len(job.joined.bands))
    if job.terms != 0:
        return _image_together(job, workers, shelf)
    if workers.local or len(bands) == 1:
        return [_image_alone(band, job, workers).shelved(shelf) for band in bands], None
    threads = max(1, workers.threads // max(len(bands), workers.machines))
    own = Workers(threads, workers.memory, threads)
    results = workers.each(_image_alone, bands, workers.share(job), own, width=workers.threads)
    return [
        own.shelved(shelf) for own in progress.track(results, "Imaging bands", len(bands))
    ], None


def _image_alone(number: int, job: Job, workers: Workers) -> BandImages:
    band, label = job.joined.bands[number], f" band {number}" * (len(job.joined.bands) > 1)
    if not band.sources:
        return _blank(band, job)
    members, problem = _pose(band.sources, job, workers, Shelf(), label)
    images = _Scales(members, band.sources).unsolved()
    if job.solver is None:
        return images
    solution = _solve(problem, number, job, workers, label)
    return _with_model(images, band, members, problem, solution, job, solution.model[0])


def _image_together(
    job: Job, workers: Workers, shelf: Shelf
) -> tuple[list[BandImages], SpectralSky]:
    sources = job.joined.sources
    members, problem = _pose(sources, job, workers, shelf, "")
    solution = _solve(problem, 0, job, workers, "")
    scales = _Scales(members, sources)
    # The slope's errors may stand higher than the mean's, where a bandpass is wrong.
    level = max(problem.image_noise, *map(robust_rms, solution.residual[:2]))
    errors = np.broadcast_to(level / (scales.peak * scales.falloff), job.joined.grid.shape)
    unmodelled = shelf.keep(_single(solution.residual[:2] / (scales.peak * scales.falloff**2)))
    model, errors = shelf.keep(solution.model), shelf.keep(_single(errors))
    level = _level(solution) / scales.peak
    sky = SpectralSky(
        problem.spectrum, problem.passband, model, unmodelled, errors, level, solution.points
    )

    def finish(band: ImageBand) -> BandImages:
        own, centre = (
            [members[sources.index(source)] for source in band.sources],
            band.record.frequency,
        )
        if not own:
            return _blank(band, job)
        found = _Scales(own, band.sources).unsolved()
        found = _with_model(found, band, own, problem, solution, job, sky.at(centre))
        found = replace(found, points=sky.points_at(centre), passband=Passband.single(centre))
        found = found.shelved(shelf)
        shelf.release()
        return found

    bands = job.joined.bands
    finished = threaded_map(finish, bands, _width(len(sources), job, workers))
    return list(progress.track(finished, "Residuals", len(bands))), sky


def _pose(
    sources: Sequence[Source], job: Job, workers: Workers, shelf: Shelf, label: str
) -> tuple[list[BandMember], Problem]:
    grid, shares = job.joined.grid, _shares(sources)
    held = sum(source.record.measurements for source in sources if source.record.uvw_step)
    check_memory(grid.size, (job.terms or 1) * bool(job.solver), held)
    width = _width(len(sources), job, workers)
    own = _divided(workers, width)
    bands = list(
        threaded_map(lambda s: open_band(s.contents, s.number, own).shelved(shelf), sources, width)
    )
    passband = Passband.joined([band.passband for band in bands], shares)
    most = 1 if job.terms == 0 else most_terms(passband, job.terms)
    check_memory(grid.size, most * bool(job.solver), held)
    # The caches are shared out by size, so that all bands keep the same part of their chunks.
    part = width / sum(band.sampling.layout.samples for band in bands)

    def member(band: OpenBand) -> BandMember:
        return BandMember(band, grid, own, shelf, most, part * band.sampling.layout.samples)

    members = list(
        progress.track(threaded_map(member, bands, width), f"Gridding{label}", len(bands))
    )
    return members, Problem(members, shares, shelf, most, job.terms is None, width)


def _width(count: int, job: Job, workers: Workers) -> int:
    """How many of `count` bands to work on at once. That is quicker than sharing each one out."""
    room = workers.width(_BAND_BYTES * job.joined.grid.pixels)
    return max(1, min(room, count // 2)) if workers.local else 1


def _divided(workers: Workers, width: int) -> Workers:
    threads = -(-workers.threads // width)
    return workers if width == 1 else Workers(threads, workers.memory / width, threads)


def _solve(problem: Problem, number: int, job: Job, workers: Workers, label: str) -> Solution:
    def each_cycle(state: SolverState) -> None:
        job.checkpoints.save(number, state)
        progress.report(f"uSARA cycles{label}", len(state.history), None)

    assert job.solver is not None
    progress.report(f"uSARA cycles{label}", 0, None)
    solver = replace(job.solver, threads=workers.own_threads)
    start = job.checkpoints.load(number)
    solution = problem.solve(solver, job.mask, each_cycle, start, lenient=True)
    progress.report(f"uSARA cycles{label}", solution.cycles, solution.cycles)
    return solution


class _Scales:
    """The weighted mean of some members, and what turns its images into Jy/beam."""

    def __init__(self, members: Sequence[BandMember], sources: Sequence[Source]) -> None:
        self._members, self.shares = members, _shares(sources)
        self.peak = weighted_sum(self.shares, (member.peak for member in members))
        self.falloff = weighted_sum(self.shares, (member.response() for member in members)) ** 0.5

    def unsolved(self) -> BandImages:
        dirty = weighted_sum(self.shares, (member.dirty for member in self._members))
        psf = weighted_sum(self.shares, (member.psf for member in self._members))
        passband = Passband.joined([member.passband for member in self._members], self.shares)
        return BandImages(
            _single(dirty / (self.peak * self.falloff)), _single(psf / self.peak), passband
        )


def _with_model(
    images: BandImages,
    band: ImageBand,
    members: Sequence[BandMember],
    problem: Problem,
    solution: Solution,
    job: Job,
    model: np.ndarray,
) -> BandImages:
    scales, residuals, fits = _Scales(members, band.sources), [], []
    for member, source in zip(members, band.sources, strict=True):
        residual, misfit = member.leftover(problem.seen_by(member, solution.model))
        residuals.append(residual)
        fits.append(misfit / source.record.noise**2 if source.record.noise else math.nan)
    residual = weighted_sum(scales.shares, residuals) / (scales.peak * scales.falloff)
    level = _level(solution) / scales.peak
    assert job.solver is not None
    return replace(
        images,
        model=_single(model),
        residual=_single(residual),
        unmodelled=_single(residual / scales.falloff),
        history=solution.history,
        converged=solution.converged,
        reduced_chi2=weighted_sum(scales.shares, fits),
        points=solution.points,
        level=None if job.solver.plain else max(level, band.record.image_noise),
    )


def _level(solution: Solution) -> float:
    return solution.history[-1].level if solution.history else 0.0


def _blank(band: ImageBand, job: Job) -> BandImages:
    blank = np.zeros(job.joined.grid.shape, np.float32)
    solved = blank if job.solver else None
    return BandImages(blank, blank, Passband.single(band.record.frequency), solved, solved, solved)


def _shares(sources: Sequence[Source]) -> list[float]:
    total = sum(source.share for source in sources)
    return [source.share / total for source in sources]


def _single(image: np.ndarray) -> np.ndarray:
    return image.astype(np.float32, copy=False)
