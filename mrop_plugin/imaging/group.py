"""Bands that are solved as one sky: opening them, posing their problem, and their images."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from mrop_plugin import progress
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.execution.workers import Workers
from mrop_plugin.imaging.band_member import BandMember
from mrop_plugin.imaging.job import BandImages, Job, check_memory
from mrop_plugin.imaging.joining import ImageBand, Source
from mrop_plugin.imaging.problem import Problem, Solve
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.imaging.terms import most_terms
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.stack import weighted_sum
from mrop_plugin.shelf import Shelf, trim_heap
from mrop_plugin.spectrum import Passband
from mrop_plugin.usara import Solution, SolverSettings, SolverState
from mrop_plugin.usara.gauge import robust_rms

# For each pixel of each band that is worked on at the same time.
_BAND_BYTES = 200


def bands_at_once(count: int, job: Job, workers: Workers) -> int:
    """A thread for each band is quicker than all threads on one, where the budget allows it."""
    room = workers.width(_BAND_BYTES * job.joined.grid.pixels)
    return max(1, min(room, count // 2)) if workers.local else 1


class Group:
    """The problem of some `sources`. `label` tells its reports of progress from other groups'."""

    def __init__(
        self, sources: Sequence[Source], job: Job, workers: Workers, shelf: Shelf, label: str = ""
    ) -> None:
        self._job, self._shelf, self._label, self._threads = job, shelf, label, workers.own_threads
        self.width = width = bands_at_once(len(sources), job, workers)
        grid, shares, own = job.joined.grid, _shares(sources), workers.divided(width)
        held = sum(source.record.measurements for source in sources if source.record.uvw_step)
        check_memory(grid.size, (job.terms or 1) * bool(job.solver), held)

        def opened(source: Source) -> OpenBand:
            return source.opened(grid, own).shelved(shelf).calibrated(job.gains)

        bands = list(threaded_map(opened, sources, width))
        passband = Passband.joined([band.passband for band in bands], shares)
        most = 1 if job.terms == 0 else most_terms(passband, job.terms)
        check_memory(grid.size, most * bool(job.solver), held)
        whole = passband.polynomials(most)
        # The caches are shared out by size, so that all bands keep the same part of their chunks.
        part = width / sum(band.sampling.layout.samples for band in bands)

        def gridded(band: OpenBand) -> BandMember:
            return BandMember(band, grid, own, shelf, whole, part * band.sampling.layout.samples)

        made = threaded_map(gridded, bands, width)
        self.members = members = list(progress.track(made, f"Gridding{label}", len(bands)))
        self._members = dict(zip(sources, members, strict=True))
        self.problem = Problem(members, shares, shelf, most, job.terms is None, width)

    def solve(self, number: int) -> Solution:
        """`number` names its checkpoint."""
        job, label = self._job, f"uSARA cycles{self._label}"

        def each_cycle(state: SolverState) -> None:
            job.checkpoints.save(number, state)
            progress.report(label, len(state.history), None)

        progress.report(label, 0, None)
        with self.posed() as solve:
            solution = solve(job.checkpoints.load(number), each_cycle)
        progress.report(label, solution.cycles, solution.cycles)
        return solution

    @property
    def antennas(self) -> list[str]:
        """The names of all that have data."""
        return sorted({name for member in self.members for name in member.band.antennas})

    @property
    def times(self) -> np.ndarray:
        return np.unique(np.concatenate([m.band.sampling.cadence.times for m in self.members]))

    @property
    def settings(self) -> SolverSettings:
        assert self._job.solver is not None
        return replace(self._job.solver, threads=self._threads)

    def posed(self) -> AbstractContextManager[Solve]:
        trim_heap()
        return self.problem.posed(self.settings, self._job.mask, lenient=True)

    def sky(self, solution: Solution) -> SpectralSky:
        problem, keep = self.problem, self._shelf.keep
        peak, falloff = self._scales(list(self._members))
        # The slope's errors may stand higher than the mean's, where a bandpass is wrong.
        errors = max(problem.image_noise, *map(robust_rms, solution.residual[:2])) / peak / falloff
        return SpectralSky(
            problem.spectrum,
            problem.passband,
            keep(solution.model),
            keep(_single(solution.residual[:2] / (peak * falloff**2))),
            keep(_single(np.broadcast_to(errors, solution.model.shape[1:]))),
            _level(solution) / peak,
            solution.points,
        )

    def images(self, band: ImageBand, solution: Solution | None) -> BandImages:
        """Of one of its bands, with the mean term for a model."""
        members, shares = [self._members[own] for own in band.sources], _shares(band.sources)
        peak, falloff = self._scales(band.sources)
        images = BandImages(
            _single(weighted_sum(shares, (member.dirty for member in members)) / (peak * falloff)),
            _single(weighted_sum(shares, (member.psf for member in members)) / peak),
            Passband.joined([member.passband for member in members], shares),
        )
        if solution is None or self._job.solver is None:
            return images
        left = [own.leftover(self.problem.seen_by(own, solution.model)) for own in members]
        residual = weighted_sum(shares, (image for image, _ in left)) / (peak * falloff)
        powers = [source.record.noise**2 or math.nan for source in band.sources]
        level = max(_level(solution) / peak, band.record.image_noise)
        return replace(
            images,
            model=_single(solution.model[0]),
            residual=_single(residual),
            unmodelled=_single(residual / falloff),
            history=solution.history,
            converged=solution.converged,
            reduced_chi2=float(np.dot(shares, np.divide([misfit for _, misfit in left], powers))),
            points=solution.points,
            level=None if self._job.solver.plain else level,
        )

    def _scales(self, sources: Sequence[Source]) -> tuple[float, np.ndarray | float]:
        """What turns their mean into Jy/beam: the PSF's peak, and the root of the response."""
        members, shares = [self._members[source] for source in sources], _shares(sources)
        response = weighted_sum(shares, (member.response() for member in members))
        return weighted_sum(shares, (member.peak for member in members)), response**0.5


def _shares(sources: Sequence[Source]) -> list[float]:
    total = sum(source.share for source in sources)
    return [source.share / total for source in sources]


def _level(solution: Solution) -> float:
    return solution.history[-1].level if solution.history else 0.0


def _single(image: np.ndarray) -> np.ndarray:
    return image.astype(np.float32, copy=False)
