"""The planes of one slab of a cube: first their dirty images, and later their models."""

import math
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.imaging.cube.axis import Axis, Slab
from mrop_plugin.imaging.cube.channels import Channel, Channels
from mrop_plugin.imaging.equations import JointBands, NormalEquations
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.mosaic_bands import MosaicBands
from mrop_plugin.operators.restoring import corrected
from mrop_plugin.products.beam import Beam, fit_beam
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.solvers.settings import SolverSettings

# Two planes share a PSF if their weights agree to this part, and their frequencies to the second.
_SAME_WEIGHT, _SAME_FREQUENCY = 0.1, 0.005
#: For each pixel of a plane that is being solved.
SOLVER_BYTES = 200

# The channels that fall in each plane: their band, and their frequency in it.
_ByPlane = dict[int, list[tuple[Channels, float]]]


@dataclass(frozen=True, eq=False)
class DirtyPlane:
    """The dirty image of one plane of a cube, with its PSF, its beam and its noise.

    Planes that share a `psf` hold the same array. The images are [y, x], in Jy/beam.
    """

    dirty: np.ndarray  # as the solver takes it
    noise: float
    chi2: float
    psf: np.ndarray
    beam: Beam
    falloff: np.ndarray | float  # the root of the response


@dataclass(frozen=True, eq=False)
class SolvedPlane:
    """The model and the residual [y, x] of one plane of a cube, and how its solve ended."""

    model: np.ndarray  # Jy/pixel
    residual: np.ndarray  # as the solver leaves it
    chi2: float
    converged: bool
    cycles: int


@dataclass(frozen=True, eq=False)
class SlabWork:
    """What the slabs of one Stokes plane share. It holds nothing open, so any worker may use it."""

    job: Job
    axis: Axis
    workers: Workers  # for one slab
    beside: Path | None  # where a disk cache may be, unless the work is on other machines

    def dirty(self, slab: Slab) -> dict[int, DirtyPlane]:
        """Grid those planes of the `slab` that hold data."""
        planes, like = {}, None
        with closing(DiskCache(self.beside, self.workers.cache_bytes)) as disk_cache:
            channels, threads = self._channels(slab, disk_cache), self.workers.threads
            for number, problem in self._problems(slab, channels, slab.planes, disk_cache, threads):
                if like is None or not problem.is_like(like):
                    like, shared = problem, problem.shared()
                dirty = problem.joint.dirty()[0].astype(np.float32)
                planes[number] = DirtyPlane(
                    dirty, problem.joint.image_noise, problem.chi2(None), *shared
                )
        return planes

    def solved(self, task: tuple[Slab, Mapping[int, np.ndarray]]) -> dict[int, SolvedPlane]:
        """Solve those planes of a slab whose dirty images are given, several side by side."""
        slab, dirty = task
        if not (dirty and self.job.solver):
            return {}
        width = min(self.workers.width(SOLVER_BYTES * self.job.joined.grid.pixels), len(dirty))
        settings = replace(self.job.solver, threads=self.workers.divided(width).threads)
        with closing(DiskCache(self.beside, self.workers.cache_bytes)) as disk_cache:
            channels = self._channels(slab, disk_cache)

            def solve(first: int) -> dict[int, SolvedPlane]:
                own = sorted(dirty)[first::width]
                problems = self._problems(slab, channels, own, disk_cache, settings.threads)
                return dict(_solutions(problems, dirty, settings, self.job.mask))

            return dict(ChainMap(*threaded_map(solve, range(width), width)))

    def _channels(self, slab: Slab, disk_cache: DiskCache) -> _ByPlane:
        channels: _ByPlane = {}
        for source in slab.sources:
            band = corrected(
                self.job.opened(source, disk_cache, self.workers), disk_cache, self.workers
            )
            own = Channels(band, source.weighted.placement, self.workers, disk_cache)
            planes = self.axis.planes(own.frequencies).tolist()
            for plane, hertz in zip(planes, own.frequencies, strict=True):
                channels.setdefault(plane, []).append((own, hertz))
        return channels

    def _problems(
        self,
        slab: Slab,
        channels: _ByPlane,
        planes: Iterable[int],
        disk_cache: DiskCache,
        threads: int,
    ) -> Iterator[tuple[int, "_Problem"]]:
        middle = float(self.axis.frequencies[slab.planes].mean())
        for number in planes:
            each = (own.channel(hertz, middle, threads) for own, hertz in channels.get(number, ()))
            if found := list(filter(None, each)):
                yield number, _Problem(found, self.job, disk_cache)
            disk_cache.release()


def _solutions(
    problems: Iterable[tuple[int, "_Problem"]],
    dirty: Mapping[int, np.ndarray],
    settings: SolverSettings,
    mask: np.ndarray | None,
) -> Iterator[tuple[int, SolvedPlane]]:
    """Solve those planes in turn, with one PSF for as long as it serves."""
    like: tuple[_Problem, NormalEquations] | None = None
    with ExitStack() as held:
        for number, problem in problems:
            other = like[1] if like and problem.is_like(like[0]) else None
            with ExitStack() as own:
                posed = problem.joint.equations(settings, mask, True, other, dirty[number][None])
                solution = (equations := own.enter_context(posed)).solve()
                if not other and equations.problem:
                    held.close()
                    held.enter_context(own.pop_all())
                    like = problem, equations
            # The solver's own residual may err by a small part of the noise.
            model = solution.model.astype(np.float32)
            residual = dirty[number] - problem.joint.hessian(model, math.inf)[0]
            ending = solution.converged, solution.cycles
            yield number, SolvedPlane(model[0], residual, problem.chi2(model), *ending)


class _Problem:
    """The imaging problem of one plane of a cube.

    It has a channel of each archive or pointing, weighted by their noise.
    """

    def __init__(self, channels: list[Channel], job: Job, disk_cache: DiskCache) -> None:
        self._channels, self._cell = channels, job.joined.grid.cell
        noises = np.array([channel.image_noise for channel in channels])
        weights = (noises.min() / noises) ** 2 if noises.min() else np.ones(len(noises))
        self._shares = shares = (weights / weights.sum()).tolist()
        if mosaic := job.joined.mosaic:
            self.joint: JointBands = MosaicBands(
                mosaic, channels, [channels], shares, disk_cache, 1, False, 1
            )
        else:
            self.joint = JointBands(channels, shares, disk_cache)

    def is_like(self, other: "_Problem") -> bool:
        """Whether its PSF is nearly the same."""
        pairs = zip(self._channels, other._channels, strict=False)
        return len(self._channels) == len(other._channels) and all(
            ours.placement is theirs.placement
            and math.isclose(ours.weight, theirs.weight, rel_tol=_SAME_WEIGHT)
            and math.isclose(ours.frequency, theirs.frequency, rel_tol=_SAME_FREQUENCY)
            for ours, theirs in pairs
        )

    def shared(self) -> tuple[np.ndarray, Beam, Any]:
        """Its PSF, that one's beam, and its falloff."""
        psf = self.joint.mean_psf(self._shares, (channel.psf() for channel in self._channels))
        falloff = self.joint.response(self._channels, self._shares) ** 0.5
        return psf.astype(np.float32), fit_beam(psf, self._cell), falloff

    def chi2(self, sky: np.ndarray | None) -> float:
        each = (
            c.misfit(None if sky is None else self.joint.seen_by(c, sky)) for c in self._channels
        )
        return float(np.dot(self._shares, list(each)))
