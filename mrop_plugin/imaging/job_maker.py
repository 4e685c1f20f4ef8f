"""The jobs of a run, which are made again whenever its gains or its weights change."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import Contents, Key
from mrop_plugin.archive.described import all_frequencies, all_times
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.excess import Excess
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.kept import Kept
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.spectrum import WIDE
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.compatibility import share_a_centre
from mrop_plugin.imaging.file_names import continuum_prefix, cube_files, planned_files
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.joining import Joined, join
from mrop_plugin.imaging.mosaic_layout import (
    beams_differ,
    by_dish,
    lay_out,
)
from mrop_plugin.imaging.placement import Placement
from mrop_plugin.imaging.weighting import (
    Overrides,
    image_cell,
    image_grid,
    reweighted,
)
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.products.mask import Mask
from mrop_plugin.products.model import SkyModel
from mrop_plugin.products.mosaic import Mosaic
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.solvers.settings import SolverSettings


@dataclass(frozen=True, eq=False)
class JobMaker:
    """Makes a run's imaging jobs, one for each Stokes plane. It claims their files in `outputs`."""

    prefix: Path
    asked: ImageOptions
    solver: SolverSettings
    archives: Sequence[Contents]
    stokes: str
    grid: Geometry
    mosaic: Mosaic | None
    overrides: Overrides
    mask: Mask | None
    less: Mapping[str, SkyModel]
    outputs: Outputs
    workers: Workers
    cube: bool  # whether each channel is to have a plane

    @property
    def has_beam(self) -> bool:
        """Whether the primary beam is written."""
        return bool(self.asked.primary_beam or self.mosaic)

    def jobs(self, gains: Gains | None, excess: Mapping[Key, Excess]) -> list[Job]:
        """One for each Stokes plane, with those `gains` and less weight on an `excess` of noise."""
        wanted, planes = replace(self.overrides, gains=gains, excess=excess), list[Joined]()
        placements = _placements(self.archives, self.grid, wanted.centre, self.mosaic)
        for plane in self.stokes:
            inputs = reweighted(
                [a.plane(plane) for a in self.archives], placements, wanted, self.workers
            )
            planes.append(join(inputs, self.grid, planes[0].mosaic if planes else self.mosaic))
        if self.asked.continuum is not None or any(
            archive.metadata.cube for archive in self.archives
        ):
            planes = [joined.as_one_band() for joined in planes]
        _check_planes(planes, self.asked)
        jobs = [self._job(joined, gains) for joined in planes]
        paths = planned_files(self.prefix, jobs, self.has_beam, bool(self.asked.against))
        if self.cube:
            each = (cube_files(self.prefix, job, self.stokes, self.has_beam) for job in jobs)
            paths = (path for files in each for path in files.values())
        for path in paths:
            self.outputs.claim(path)
        return jobs

    def for_the_continuum(self, free: Callable[[np.ndarray], np.ndarray]) -> "JobMaker":
        """Of a cube, from the channels whose frequencies are `free` of any line."""
        kept, order = dict(self.overrides.kept), self.asked.continuum or 0
        for archive in self.archives:
            if free(all_frequencies(archive)).all():  # and so its weights stand as they are
                continue
            every = np.ones((len(archive.metadata.observation.antennas),) * 2, bool)
            whole = kept.get(archive.key) or Kept(
                every, all_times(archive), all_frequencies(archive)
            )
            kept[archive.key] = replace(
                whole, frequencies=whole.frequencies[free(whole.frequencies)]
            )
        prefix, terms = continuum_prefix(self.prefix), (order + 1) * ("I" in self.stokes)
        asked = replace(self.asked, out=prefix, terms=terms, no_picture=True)
        overrides = replace(self.overrides, kept=kept)
        return replace(self, prefix=prefix, asked=asked, overrides=overrides, cube=False)

    def _job(self, joined: Joined, gains: Gains | None) -> Job:
        asked, solver, metadata = self.asked, self.solver, joined.metadata
        terms = default_terms(joined) if asked.terms is None else asked.terms
        if metadata.stokes != "I":
            terms, solver = 0, replace(solver, signed=True)
        terms = 0 if asked.dirty_only or self.cube else terms
        # One sky has a flux at each frequency, so its bands may be weighted for the least noise.
        joined = joined if terms == 0 else joined.by_noise()
        where = joined.grid, metadata.observation.centre, metadata.stokes
        allowed = self.mask.on(*where) if self.mask else None
        if mosaic := joined.mosaic:
            seen = mosaic.sensitivity([mosaic.frequency])[0] > 0
            allowed = seen if allowed is None else allowed & seen
        less, solving = self.less.get(metadata.stokes), None if asked.dirty_only else solver
        checkpoints = Checkpoints(
            self.prefix, joined, solver, terms, allowed, gains, less, asked.no_outside
        )
        # The search is for positive peaks, and for one flux in all the data.
        looks = metadata.stokes == "I" and not (asked.no_outside or mosaic)
        looks &= all(archive.model.keeps_frequencies for archive in joined.archives)
        return Job(joined, solving, terms, allowed, checkpoints, gains, less, looks)


def laid_out(
    archives: list[Contents], overrides: Overrides, beam_file: Path | None
) -> tuple[list[Contents], Geometry, Mosaic | None]:
    """The archives as they are to be imaged, the image's grid, and their mosaic if they are one."""
    asked, size = overrides.grid, overrides.grid.size
    if share_a_centre(archives):
        if not beams_differ(archives, grid := image_grid(archives, asked), beam_file):
            return archives, grid, None
        size = grid.size
    cell = image_cell(archives, asked)
    archives, mosaic = lay_out(by_dish(archives), cell, size, overrides.centre, beam_file)
    return archives, mosaic.grid, mosaic


def _placements(
    archives: Sequence[Contents],
    grid: Geometry,
    at: tuple[float, float] | None,
    mosaic: Mosaic | None,
) -> list[Placement]:
    centres = [archive.metadata.observation.centre for archive in archives]
    if mosaic:
        return [Placement.in_mosaic(mosaic, *numbered) for numbered in enumerate(centres)]
    return [Placement.of(grid, own, Direction(*at, own.frame) if at else None) for own in centres]


def _check_planes(planes: Sequence[Joined], asked: ImageOptions) -> None:
    if asked.terms and planes[0].metadata.stokes != "I":
        raise OptionError(
            "--terms is for Stokes I, since each band keeps its own Q, U and V: leave it out."
        )
    if len({len(joined.bands) for joined in planes}) > 1:
        raise OptionError("The Stokes planes are left with different bands: image one at a time.")


def default_terms(joined: Joined) -> int | None:
    """As `Job.terms`."""
    record = joined.record
    return 0 if record.high - record.low <= WIDE * record.frequency else None
