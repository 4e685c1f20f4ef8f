"""Bands that are solved as one sky: opening them, posing their problem, and their images."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from mrop_plugin.core import progress
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands, NormalEquations
from mrop_plugin.imaging.job import BandImages, Job, check_memory
from mrop_plugin.imaging.joining import ImageBand, InputBand, overlapping
from mrop_plugin.imaging.mosaic_bands import MosaicBands
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.imaging.terms import most_terms
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.heap import trim_heap
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import Solution

# For each pixel of each band that is worked on at the same time.
_BAND_BYTES = 200


def bands_at_once(count: int, job: Job, workers: Workers) -> int:
    """A thread for each band is quicker than all threads on one, where the budget allows it."""
    room = workers.width(_BAND_BYTES * job.joined.grid.pixels)
    return max(1, min(room, count // 2)) if workers.local else 1


class Group:
    """The imaging problem of some bands, the `sources`, that are solved as one sky.

    `label` tells its reports of progress from other groups'.

    One that is `like` another has its coverage and terms, and shares what follows from those.
    """

    def __init__(
        self,
        sources: Sequence[InputBand],
        job: Job,
        workers: Workers,
        disk_cache: DiskCache,
        label: str = "",
        like: "Group | None" = None,
    ) -> None:
        self.sources, self.like = sources, like
        self.job = job
        self._disk_cache = disk_cache
        self.label = label
        #: The sources outside the image that are taken from the data, and how often they changed
        self.outside, self.looks = tuple[SkyPatch, ...](), 0
        self._threads = workers.local_threads
        self.width = width = bands_at_once(len(sources), job, workers)
        grid, shares, for_each = job.joined.grid, _shares(sources), workers.divided(width)
        held = sum(
            s.record.measurements for s in sources if not s.weighted.contents.model.keeps_bins()
        )
        check_memory(grid.size, (job.terms or 1) * bool(job.solver), held)

        twins = dict(zip(sources, like.bands if like else (), strict=False))

        def opened(source: InputBand) -> OpenBand:
            if source in twins:
                band = twins[source].opened.of_plane(source.weighted.contents, source.record)
                return job.less_the_model(band, disk_cache, for_each)
            return job.opened(source, disk_cache, for_each)

        bands = list(threaded_map(opened, sources, width))
        passband = Passband.joined([band.passband for band in bands], shares)
        most = 1 if job.terms == 0 else most_terms(passband, job.terms)
        check_memory(grid.size, most * bool(job.solver), held)
        whole = passband.polynomials(most)
        # The caches are shared out by size, so that all bands keep the same part of their chunks.
        part = width / sum(band.summary.layout.samples for band in bands)

        def gridded(number: int) -> ArchiveBand:
            band = bands[number]
            if like:
                return like.bands[number].twin(band)
            share, place = part * band.summary.layout.samples, sources[number].weighted.placement
            return ArchiveBand(band, place.grid, for_each, disk_cache, whole, share, place)

        made = threaded_map(gridded, range(len(bands)), width)
        self.bands: list[ArchiveBand] = list(progress.track(made, f"Gridding{label}", len(bands)))
        self._bands = dict(zip(sources, self.bands, strict=True))
        rest = shares, disk_cache, most, job.terms is None, width
        if mosaic := job.joined.mosaic:
            together = [[self._bands[s] for s in band.sources] for band in overlapping(sources)]
            self.problem: JointBands = MosaicBands(mosaic, self.bands, together, *rest)
        else:
            self.problem = JointBands(self.bands, *rest)

    def has_coverage_of(self, sources: Sequence[InputBand]) -> bool:
        same = map(InputBand.same_coverage, self.sources, sources)
        return len(sources) == len(self.sources) and all(same)

    @property
    def antennas(self) -> dict[str, tuple[float, ...]]:
        """The names and positions of all that have data, in the order of their names."""
        return dict(
            sorted(antenna for band in self.bands for antenna in band.opened.antennas.items())
        )

    @property
    def times(self) -> np.ndarray:
        return np.unique(np.concatenate([m.opened.summary.cadence.times for m in self.bands]))

    @property
    def band(self) -> tuple[float, float]:
        """Hz: what its sky is for. Only other groups' bands set a limit to that."""
        ours = [source.record for source in self.sources]
        low, high = min(record.low for record in ours), max(record.high for record in ours)
        whole = self.job.joined.record
        return low * (low > whole.low), high if high < whole.high else math.inf

    def model_outside(self, patches: tuple[SkyPatch, ...]) -> None:
        """Take those sources from the data, in the place of any before."""
        if patches is not self.outside:
            list(self.problem.each(lambda band: band.model_outside(patches), self.bands))
            self.outside = patches

    def dirty(self) -> np.ndarray:
        """(term, y, x) of the data less the sources outside."""
        return self._disk_cache.keep(self.problem.dirty())

    @property
    def settings(self) -> SolverSettings:
        assert self.job.solver is not None
        return replace(self.job.solver, threads=self._threads)

    def equations(
        self, like: NormalEquations | None = None
    ) -> AbstractContextManager[NormalEquations]:
        trim_heap()
        return self.problem.equations(self.settings, self.job.mask, lenient=True, like=like)

    def sky(self, solution: Solution) -> SpectralSky:
        problem, keep = self.problem, self._disk_cache.keep
        peak, falloff = self._scales(list(self._bands))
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
        bands, shares = [self._bands[source] for source in band.sources], _shares(band.sources)
        peak, falloff = self._scales(band.sources)
        passband = Passband.joined([band.passband for band in bands], shares)
        mean = partial(self.problem.mean_image, bands, shares)
        images = BandImages(
            _single(mean(band.dirty for band in bands) / (peak * falloff)),
            _single(self.problem.mean_psf(shares, (band.psf for band in bands)) / peak),
            passband,
            passband,
        )
        if solution is None or self.job.solver is None:
            return images
        misfits: list[float] = []

        def left(band: ArchiveBand) -> np.ndarray:
            image, misfit = band.leftover(self.problem.seen_by(band, solution.model))
            misfits.append(misfit)
            return image

        residual = mean(map(left, bands)) / (peak * falloff)
        powers = [source.record.noise**2 or math.nan for source in band.sources]
        level = max(_level(solution) / peak, band.record.image_noise)
        shortest = min(each.opened.summary.shortest for each in self.bands)
        return replace(
            images,
            model=_single(solution.model[0]),
            residual=_single(residual),
            unmodelled=_single(residual / falloff),
            history=solution.history,
            converged=solution.converged,
            reduced_chi2=float(np.dot(shares, np.divide(misfits, powers))),
            points=solution.points,
            level=None if self.job.solver.plain else level,
            assessment=solution._assessment,
            unmeasured=solution._assessment.unmeasured(shortest * self.job.joined.grid.cell),
            outside=self.outside,
        )

    def _scales(self, sources: Sequence[InputBand]) -> tuple[float, np.ndarray | float]:
        """What turns their mean into Jy/beam: the PSF's peak, and the root of the response."""
        bands, shares = [self._bands[source] for source in sources], _shares(sources)
        response = self.problem.response(bands, shares)
        return weighted_sum(shares, (band.peak for band in bands)), response**0.5


def _shares(sources: Sequence[InputBand]) -> list[float]:
    total = sum(source.share for source in sources)
    return [source.share / total for source in sources]


def _level(solution: Solution) -> float:
    return solution.history[-1].level if solution.history else 0.0


def _single(image: np.ndarray) -> np.ndarray:
    return image.astype(np.float32, copy=False)
