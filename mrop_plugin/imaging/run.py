"""From archives, or Measurement Sets, to images on the disk."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.selecting import kept_of
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import as_path, as_paths
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.stokes import parse_stokes
from mrop_plugin.exporting.models import as_seen, models_for
from mrop_plugin.imaging.bands import Imaged, sky_model
from mrop_plugin.imaging.compatibility import check_alike, in_one_order
from mrop_plugin.imaging.cube.axis import is_cube
from mrop_plugin.imaging.inputs import as_archives, chosen_planes
from mrop_plugin.imaging.job import Job, outside_of
from mrop_plugin.imaging.job_maker import JobMaker, laid_out
from mrop_plugin.imaging.joining import Joined
from mrop_plugin.imaging.mosaic_layout import (
    mixed_dishes,
    of_their_dishes,
)
from mrop_plugin.imaging.outputs import Products
from mrop_plugin.imaging.plane import Plane
from mrop_plugin.imaging.primary import primary_beam
from mrop_plugin.imaging.report import write_products
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.reweighting import reweight
from mrop_plugin.imaging.weighting import (
    Overrides,
    fixed_weights,
)
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import flag
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.mask import Mask
from mrop_plugin.products.model import files_of, read_model
from mrop_plugin.products.picture import Painter
from mrop_plugin.products.primary_beam import PrimaryBeam
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.start import start_workers
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.solvers.settings import SolverSettings

if TYPE_CHECKING:
    from mrop_plugin.imaging.verification import Original


@dataclass(frozen=True, eq=False)
class Run:
    """An imaging run whose inputs have all been opened and checked.

    Its files are all claimed in `outputs`, and get their names in `publish`.
    It has one of the `jobs` for each Stokes plane, which its `maker` made.
    """

    maker: JobMaker
    archives: tuple[Contents, ...]  # as they were named
    jobs: Sequence[Job]
    disk_cache: DiskCache
    primary: PrimaryBeam | None
    originals: "tuple[Original, ...]"  # for each plane, with --against
    warnings: tuple[str, ...]
    given_gains: GainFile | None
    refines: bool  # whether it writes its gains in the place of those
    rest_frequency: float | None  # Hz, if it was given

    @property
    def prefix(self) -> Path:
        return self.maker.prefix

    @property
    def asked(self) -> ImageOptions:
        return self.maker.asked

    @property
    def outputs(self) -> Outputs:
        return self.maker.outputs

    @property
    def workers(self) -> Workers:
        return self.maker.workers

    def with_gains(self, gains: Gains | None) -> "Run":
        return replace(self, jobs=self.maker.jobs(gains, {}))

    def of_the_continuum(self, free: Callable[[np.ndarray], np.ndarray]) -> "Run":
        """Of a cube, from the channels whose frequencies are `free` of any line."""
        maker = self.maker.for_the_continuum(free)
        jobs = maker.jobs(self.jobs[0].gains, {})
        for job in jobs:
            job.checkpoints.clear()
        return replace(self, maker=maker, jobs=jobs)

    def products(self, job: Job, terms: int = 0, outside: tuple[SkyPatch, ...] = ()) -> Products:
        return Products(
            job.joined.metadata,
            " + ".join(dict.fromkeys(weighted.weighting for weighted in job.joined.inputs)),
            terms,
            job.joined.mosaic or self.primary,
            self.disk_cache,
            self.maker.stokes,
            self.outputs,
            bool(job.subtract),
            outside,
            self.asked.continuum is not None,
        )

    def write(self, imaged: Sequence[Imaged], resumed: int | None, paint: Painter) -> ImageResult:
        """`resumed` counts the cycles that checkpoints gave, if --resume asked for them."""
        jobs, warnings, culprits = self.jobs, [*self.warnings], None
        if self.asked.reweight:
            with_excess = partial(self.maker.jobs, jobs[0].gains)
            done = reweight(jobs, imaged, with_excess, self.disk_cache, self.workers)
            jobs, imaged, culprits = done.jobs, done.imaged, done.culprits
            warnings += done.warnings
        if self.originals:
            archive, pairs = self.archives[0], zip(jobs, imaged, strict=True)
            skies = {job.stokes: as_seen(sky_model(job, each), archive) for job, each in pairs}
            where = self.disk_cache, self.workers.here
            warnings += self.originals[0].losses(self.archives[0], skies, jobs[0].gains, *where)
        planes = list[Plane]()
        for number, (job, images) in enumerate(zip(jobs, imaged, strict=True)):
            planes.append(self._plane(number, job, images, planes[0] if planes else None))
        painter = None if self.asked.no_picture else paint
        result = write_products(planes, self.archives, warnings, resumed, painter)
        return replace(result, reweighted=culprits)

    def _plane(self, number: int, job: Job, imaged: Imaged, first: Plane | None) -> Plane:
        (images, sky), checks = imaged, None
        if self.originals:
            checks = self.originals[number].check(job, images, sky, self.workers.local_threads)
        products = self.products(job, len(sky.spectrum) if sky else 0, outside_of(images))
        return Plane(self.prefix, job, products, images, sky, checks, first)

    def publish(self, result: ImageResult) -> None:
        """A run that has not converged keeps its checkpoints, for --resume."""
        self.outputs.publish()
        for job in self.jobs if result.converged else ():
            job.checkpoints.clear()


@contextmanager
def prepared(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
    further: Mapping[str, Path] | None = None,
    cubes: bool = False,
) -> Iterator[Run]:
    """`further` are files that the caller will write beside the images, by their kinds.

    Unless it can make `cubes`, the channels of a cube's archive are imaged together as one band.
    """
    prefix, against, further = as_path(asked.out), as_paths(asked.against or []), further or {}
    Overrides.of(choices, asked.taper)  # refuses a slip before any long work
    stokes = parse_stokes(choices.data.stokes)
    mask = Mask.read(as_path(asked.mask)) if asked.mask else None
    beam_file = None if asked.primary_beam in (None, "auto") else as_path(asked.primary_beam or "")
    given = GainFile.read(as_path(asked.gains)) if asked.gains else None
    less = read_model(as_paths(asked.subtract)) if asked.subtract else {}
    # Gains may be refined in place, since `selfcal` sees to it that no solution is lost.
    refines = bool(
        asked.gains
        and "gains" in further
        and as_path(asked.gains).resolve() == further["gains"].resolve()
    )
    others = filter(None, (asked.mask, beam_file, None if refines else asked.gains))
    outputs = Outputs([*paths, *against, *map(as_path, others), *files_of(less)])
    # The other names depend on the bands, which may be known only once a set is compressed.
    for path in (Path(f"{prefix}-summary.png"), *further.values()):
        outputs.claim(path)

    with (
        outputs,
        start_workers(**vars(machine)) as workers,
        as_archives(paths, asked, choices, workers) as (named, unmet),
        closing(DiskCache(prefix)) as disk_cache,
    ):
        archives, overrides = in_one_order(named), Overrides.of(unmet, asked.taper)
        warnings = check_alike(archives)
        _check_archives(archives, asked)
        stokes, unshared = chosen_planes(archives, stokes)
        cube = cubes and is_cube(archives, unmet.line)
        _check_for_a_cube(asked, cube)
        archives, grid, mosaic = laid_out(archives, overrides, beam_file)
        if against and len(archives) > 1:
            raise OptionError("--against checks one archive of one pointing: use mrop check.")
        kept, guesses = kept_of(archives, overrides.chosen)
        overrides = replace(overrides, kept=of_their_dishes(archives, kept))
        less = [models_for(archive, less, stokes, "--subtract") for archive in archives][-1]
        warnings += mixed_dishes(archives) if mosaic else ()
        warnings += [*unshared, *guesses, *(text for sky in less.values() for text in sky.warnings)]

        data = archives, stokes, grid, mosaic, overrides
        maker = JobMaker(prefix, asked, solver, *data, mask, less, outputs, workers, cube)
        jobs = maker.jobs(given.gains if given else None, {})
        run = Run(
            maker,
            tuple(named),
            jobs,
            disk_cache,
            primary_beam(beam_file, jobs[0].joined) if maker.has_beam else None,
            tuple(_original(against, job.joined, workers) for job in jobs if against),
            tuple(warnings),
            given,
            refines,
            choices.line.rest(),
        )
        for job in () if asked.dirty_only or asked.resume else jobs:
            job.checkpoints.clear()
        yield run


def _check_archives(archives: Sequence[Contents], asked: ImageOptions) -> None:
    for archive in archives:
        if asked.reweight and not archive.model.keeps_weights_open():
            raise fixed_weights(archive, "reweight")
        if asked.subtract and not archive.model.keeps_frequencies:
            raise OptionError(
                f"{archive.path} is a {archive.metadata.sensing} archive, which has lost its "
                "channels, so no model can be taken from it: compress with --sensing auto."
            )


def _check_for_a_cube(asked: ImageOptions, cube: bool) -> None:
    if asked.continuum is not None and not cube:
        raise OptionError("--continuum is for a cube: add --cube.")
    instead = {
        "terms": "--continuum sets those of its continuum",
        "against": "use mrop check",
        "reweight": "run it on a continuum archive, and leave out here the data that it names",
        "resume": "its channels are not kept until all are done",
    }
    for name in filter(instead.__contains__, asked.given() if cube else ()):
        raise OptionError(f"{flag(name)} does not apply to a cube: {instead[name]}.")


def _original(against: Sequence[Path], joined: Joined, workers: Workers) -> "Original":
    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.imaging.verification import Original

    return Original(against, joined.archives[0], workers)
