"""From archives, or Measurement Sets, to images on the disk."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import as_path, as_paths
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.stokes import parse_stokes
from mrop_plugin.imaging.bands import Imaged, image_planes
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.compatibility import check_alike, in_one_order
from mrop_plugin.imaging.file_names import planned_files
from mrop_plugin.imaging.inputs import as_archives, chosen_planes
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.joining import Joined, join
from mrop_plugin.imaging.outputs import Products
from mrop_plugin.imaging.plane import Plane
from mrop_plugin.imaging.primary import primary_beam
from mrop_plugin.imaging.report import write_products
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.terms import WIDE
from mrop_plugin.imaging.weighting import Overrides, image_grid, reweighted
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.mask import Mask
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
    It has one of the `jobs` for each Stokes plane, and with --against one of the `originals`.
    `with_gains` gives the same run through other gains, whose flags may change its weights.
    """

    prefix: Path
    outputs: Outputs
    archives: tuple[Contents, ...]
    jobs: tuple[Job, ...]
    workers: Workers
    disk_cache: DiskCache
    primary: PrimaryBeam | None
    originals: "tuple[Original, ...]"
    warnings: tuple[str, ...]
    given_gains: GainFile | None
    refines: bool  # whether it writes its gains in the place of those
    with_gains: "Callable[[Gains | None], Run]"

    def write(self, imaged: Sequence[Imaged], resumed: int | None, paint: Painter) -> ImageResult:
        """`resumed` counts the cycles that checkpoints gave, if --resume asked for them."""
        planes, stokes = list[Plane](), "".join(job.stokes for job in self.jobs)
        for number, (job, (images, sky)) in enumerate(zip(self.jobs, imaged, strict=True)):
            joined, checks, threads = job.joined, None, self.workers.local_threads
            if self.originals:
                checks = self.originals[number].check(images, sky, joined.grid, job.gains, threads)
            weighting = " + ".join(dict.fromkeys(weighted.weighting for weighted in joined.inputs))
            count = len(sky.spectrum) if sky else 0
            products = Products(
                joined.metadata,
                weighting,
                count,
                self.primary,
                self.disk_cache,
                stokes,
                self.outputs,
            )
            first = planes[0] if planes else None
            planes.append(Plane(self.prefix, job, products, images, sky, checks, first))
        return write_products(planes, self.archives, self.warnings, resumed, paint)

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
    prefix, against = as_path(asked.out), as_paths(asked.against or [])
    solving = not asked.dirty_only
    Overrides.of(choices, asked.taper)  # refuses a slip before any long work
    stokes = parse_stokes(choices.data.stokes)
    mask = Mask.read(as_path(asked.mask)) if asked.mask else None
    beam_file = None if asked.primary_beam in (None, "auto") else as_path(asked.primary_beam or "")
    given = GainFile.read(as_path(asked.gains)) if asked.gains else None
    # Gains may be refined in place, since `selfcal` sees to it that no solution is lost.
    further = further or {}
    refined = (
        asked.gains
        and "gains" in further
        and as_path(asked.gains).resolve() == further["gains"].resolve()
    )
    given_files = asked.mask, beam_file, None if refined else asked.gains
    outputs = Outputs(
        [*paths, *against, *(as_path(given_file) for given_file in given_files if given_file)]
    )
    # The other names depend on the bands, which may be known only once a set is compressed.
    for path in (Path(f"{prefix}-summary.png"), *further.values()):
        outputs.claim(path)

    with (
        outputs,
        start_workers(**vars(machine)) as workers,
        as_archives(paths, asked, choices, workers) as (named, unmet),
        closing(DiskCache(prefix)) as disk_cache,
    ):
        archives = in_one_order(named)
        doubts = check_alike(archives)
        if against and len(archives) > 1:
            raise OptionError("--against checks one archive: image each alone with its own set.")
        overrides = Overrides.of(unmet, asked.taper)
        (stokes, warnings) = chosen_planes(archives, stokes)
        grid = image_grid(archives, overrides.grid)

        def with_gains(gains: Gains | None) -> Run:
            flagging = replace(overrides, gains=gains)
            planes = [
                join(
                    reweighted([each.plane(plane) for each in archives], grid, flagging, workers),
                    grid,
                )
                for plane in stokes
            ]
            _check_planes(planes, asked)
            jobs = tuple(_job(joined, prefix, asked, solver, mask, gains) for joined in planes)
            primary = primary_beam(beam_file, planes[0]) if asked.primary_beam else None
            originals = tuple(_original(against, joined, workers) for joined in planes if against)
            for path in planned_files(prefix, jobs, bool(primary), bool(against)):
                outputs.claim(path)
            rest = primary, originals, (*doubts, *warnings), given, bool(refined), with_gains
            return Run(prefix, outputs, tuple(named), jobs, workers, disk_cache, *rest)

        run = with_gains(given.gains if given else None)
        for job in run.jobs if solving and not asked.resume else ():
            job.checkpoints.clear()
        yield run


def _original(against: Sequence[Path], joined: Joined, workers: Workers) -> "Original":
    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.imaging.verification import Original

    return Original(against, joined.inputs[0], workers)


def _job(
    joined: Joined,
    prefix: Path,
    asked: ImageOptions,
    solver: SolverSettings,
    mask: Mask | None,
    gains: Gains | None,
) -> Job:
    metadata = joined.metadata
    terms = default_terms(joined) if asked.terms is None else asked.terms
    if metadata.stokes != "I":
        terms, solver = 0, replace(solver, signed=True)
    terms = 0 if asked.dirty_only else terms
    # One sky has a flux at each frequency, so its bands may be weighted for the least noise.
    joined = joined if terms == 0 else joined.by_noise()
    allowed = mask.on(joined.grid, metadata.observation.centre, metadata.stokes) if mask else None
    checkpoints = Checkpoints(prefix, joined, solver, terms, allowed, gains)
    return Job(joined, None if asked.dirty_only else solver, terms, allowed, checkpoints, gains)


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
