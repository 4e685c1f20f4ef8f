"""From archives, or Measurement Sets, to images on the disk."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mrop_plugin.archive.contents import Contents, Key
from mrop_plugin.archive.selecting import kept_of
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.excess import Excess
from mrop_plugin.core.files import as_path, as_paths
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.spectrum import WIDE
from mrop_plugin.core.stokes import parse_stokes
from mrop_plugin.exporting.models import as_seen, models_for
from mrop_plugin.imaging.bands import Imaged, image_planes, sky_model
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.compatibility import check_alike, in_one_order, share_a_centre
from mrop_plugin.imaging.file_names import planned_files
from mrop_plugin.imaging.inputs import as_archives, chosen_planes
from mrop_plugin.imaging.job import Job, outside_of
from mrop_plugin.imaging.joining import Joined, join
from mrop_plugin.imaging.mosaic_layout import (
    beams_differ,
    by_dish,
    lay_out,
    mixed_dishes,
    of_their_dishes,
)
from mrop_plugin.imaging.outputs import Products
from mrop_plugin.imaging.placement import Placement
from mrop_plugin.imaging.plane import Plane
from mrop_plugin.imaging.primary import primary_beam
from mrop_plugin.imaging.report import write_products
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.reweighting import reweight
from mrop_plugin.imaging.weighting import (
    Overrides,
    fixed_weights,
    image_cell,
    image_grid,
    reweighted,
)
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.mask import Mask
from mrop_plugin.products.model import SkyModel, files_of, read_model
from mrop_plugin.products.mosaic import Mosaic
from mrop_plugin.products.picture import Painter, paint_here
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
    It has one of the `jobs` for each Stokes plane. `jobs_for` gives those for other gains and with
    less weight on bad data, either of which may change the weights.
    """

    prefix: Path
    asked: ImageOptions
    outputs: Outputs
    archives: tuple[Contents, ...]
    jobs: Sequence[Job]
    jobs_for: Callable[[Gains | None, Mapping[Key, Excess]], Sequence[Job]]
    workers: Workers
    disk_cache: DiskCache
    primary: PrimaryBeam | None
    originals: "tuple[Original, ...]"  # for each plane, with --against
    warnings: tuple[str, ...]
    given_gains: GainFile | None
    refines: bool  # whether it writes its gains in the place of those

    def with_gains(self, gains: Gains | None) -> "Run":
        return replace(self, jobs=self.jobs_for(gains, {}))

    def write(self, imaged: Sequence[Imaged], resumed: int | None, paint: Painter) -> ImageResult:
        """`resumed` counts the cycles that checkpoints gave, if --resume asked for them."""
        jobs, warnings, culprits = self.jobs, [*self.warnings], None
        if self.asked.reweight:
            with_excess = partial(self.jobs_for, jobs[0].gains)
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
        (images, sky), joined, checks = imaged, job.joined, None
        if self.originals:
            checks = self.originals[number].check(job, images, sky, self.workers.local_threads)
        products = Products(
            joined.metadata,
            " + ".join(dict.fromkeys(weighted.weighting for weighted in joined.inputs)),
            len(sky.spectrum) if sky else 0,
            self.primary,
            self.disk_cache,
            "".join(job.stokes for job in self.jobs),
            self.outputs,
            bool(job.subtract),
            outside_of(images),
        )
        return Plane(self.prefix, job, products, images, sky, checks, first)

    def publish(self, result: ImageResult) -> None:
        """A run that has not converged keeps its checkpoints, for --resume."""
        self.outputs.publish()
        for job in self.jobs if result.converged else ():
            job.checkpoints.clear()


def make_images(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
    paint: Painter = paint_here,
) -> ImageResult:
    with prepared(paths, asked, solver, choices, machine) as run:
        resumed = sum(job.checkpoints.cycles_done() for job in run.jobs) if asked.resume else None
        result = run.write(image_planes(run.jobs, run.workers, run.disk_cache), resumed, paint)
        run.publish(result)
    return result


@contextmanager
def prepared(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
    further: Mapping[str, Path] | None = None,
) -> Iterator[Run]:
    """`further` are files that the caller will write beside the images, by their kinds."""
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
        archives, grid, mosaic = _laid_out(archives, overrides, beam_file)
        placements = _placements(archives, grid, overrides.centre, mosaic)
        if against and len(archives) > 1:
            raise OptionError("--against checks one archive of one pointing: use mrop check.")
        kept, guesses = kept_of(archives, overrides.chosen)
        overrides = replace(overrides, kept=of_their_dishes(archives, kept))
        less = [models_for(archive, less, stokes, "--subtract") for archive in archives][-1]
        warnings += mixed_dishes(archives) if mosaic else ()
        warnings += [*unshared, *guesses, *(text for sky in less.values() for text in sky.warnings)]

        corrected = bool(asked.primary_beam or mosaic)

        def jobs_for(gains: Gains | None, excess: Mapping[Key, Excess]) -> list[Job]:
            wanted = replace(overrides, gains=gains, excess=excess)
            planes: list[Joined] = []
            for plane in stokes:
                inputs = reweighted([a.plane(plane) for a in archives], placements, wanted, workers)
                planes.append(join(inputs, grid, planes[0].mosaic if planes else mosaic))
            _check_planes(planes, asked)
            jobs = [_job(joined, prefix, asked, solver, mask, gains, less) for joined in planes]
            for path in planned_files(prefix, jobs, corrected, bool(against)):
                outputs.claim(path)
            return jobs

        jobs = jobs_for(given.gains if given else None, {})
        run = Run(
            prefix,
            asked,
            outputs,
            tuple(named),
            jobs,
            jobs_for,
            workers,
            disk_cache,
            primary_beam(beam_file, jobs[0].joined) if corrected else None,
            tuple(_original(against, job.joined, workers) for job in jobs if against),
            tuple(warnings),
            given,
            refines,
        )
        for job in () if asked.dirty_only or asked.resume else jobs:
            job.checkpoints.clear()
        yield run


def _laid_out(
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


def _check_archives(archives: Sequence[Contents], asked: ImageOptions) -> None:
    for archive in archives:
        if asked.reweight and not archive.model.keeps_weights_open():
            raise fixed_weights(archive, "reweight")
        if asked.subtract and not archive.model.keeps_frequencies:
            raise OptionError(
                f"{archive.path} is a {archive.metadata.sensing} archive, which has lost its "
                "channels, so no model can be taken from it: compress with --sensing auto."
            )


def _original(against: Sequence[Path], joined: Joined, workers: Workers) -> "Original":
    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.imaging.verification import Original

    return Original(against, joined.archives[0], workers)


def _job(
    joined: Joined,
    prefix: Path,
    asked: ImageOptions,
    solver: SolverSettings,
    mask: Mask | None,
    gains: Gains | None,
    less: Mapping[str, SkyModel],
) -> Job:
    metadata = joined.metadata
    terms = default_terms(joined) if asked.terms is None else asked.terms
    if metadata.stokes != "I":
        terms, solver = 0, replace(solver, signed=True)
    terms = 0 if asked.dirty_only else terms
    # One sky has a flux at each frequency, so its bands may be weighted for the least noise.
    joined = joined if terms == 0 else joined.by_noise()
    allowed = mask.on(joined.grid, metadata.observation.centre, metadata.stokes) if mask else None
    if mosaic := joined.mosaic:
        seen = mosaic.sensitivity([mosaic.frequency])[0] > 0
        allowed = seen if allowed is None else allowed & seen
    subtract, solving = less.get(metadata.stokes), None if asked.dirty_only else solver
    checkpoints = Checkpoints(
        prefix, joined, solver, terms, allowed, gains, subtract, asked.no_outside
    )
    # The search is for positive peaks, and for one flux in all the data.
    looks = metadata.stokes == "I" and not (asked.no_outside or mosaic)
    looks &= all(archive.model.keeps_frequencies for archive in joined.archives)
    return Job(joined, solving, terms, allowed, checkpoints, gains, subtract, looks)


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
