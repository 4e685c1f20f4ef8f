"""From archives, or Measurement Sets, to images on the disk."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mrop_plugin.errors import OptionError
from mrop_plugin.execution.start import start_workers
from mrop_plugin.execution.workers import Workers
from mrop_plugin.files import as_path, as_paths, check_writable
from mrop_plugin.gains import Gains
from mrop_plugin.imaging.bands import image_bands
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.inputs import as_archives
from mrop_plugin.imaging.job import BandImages, Job
from mrop_plugin.imaging.joining import Joined, check_alike, join
from mrop_plugin.imaging.outputs import Products
from mrop_plugin.imaging.report import write_products
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.imaging.terms import WIDE
from mrop_plugin.imaging.view import Wishes, image_grid, views_of
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.mask import Mask
from mrop_plugin.products.picture import Painter, paint_here
from mrop_plugin.products.primary_beam import PrimaryBeam, read_beam, telescope_beam
from mrop_plugin.shelf import Shelf
from mrop_plugin.usara import SolverSettings

if TYPE_CHECKING:
    from mrop_plugin.imaging.verification import Original

_ENDINGS = (
    "dirty.fits", "psf.fits", "model.fits", "residual.fits", "image.fits", "sources.txt",
    "summary.png", "alpha.fits", "pb.fits", "pbcor.fits", "MFS-pb.fits",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Run:
    """An imaging run whose inputs have all been opened and checked."""

    prefix: Path
    job: Job
    solver: SolverSettings
    workers: Workers
    shelf: Shelf
    primary: PrimaryBeam | None
    original: "Original | None"

    def with_gains(self, gains: Gains | None) -> "Run":
        checkpoints = self.job.checkpoints.with_gains(gains)
        return replace(self, job=replace(self.job, gains=gains, checkpoints=checkpoints))

    def write(
        self,
        images: Sequence[BandImages],
        sky: SpectralSky | None,
        resumed: int | None,
        paint: Painter,
    ) -> ImageResult:
        """`resumed` counts the cycles that checkpoints gave, if --resume asked for them."""
        job, joined, checks = self.job, self.job.joined, None
        if self.original:
            threads = self.workers.own_threads
            checks = self.original.check(images, sky, joined.grid, job.gains, threads)
        weighting = " + ".join(dict.fromkeys(view.weighting for view in joined.views))
        count = len(sky.spectrum) if sky else 0
        products = Products(joined.metadata, weighting, count, self.primary, self.shelf)
        result = write_products(
            self.prefix, job, self.solver, products, images, sky, checks, resumed, paint
        )
        if result.converged:
            job.checkpoints.clear()
        return result


def make_images(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
    paint: Painter = paint_here,
) -> ImageResult:
    with prepared(paths, asked, solver, choices, machine) as run:
        resumed = run.job.checkpoints.cycles_done() if asked.resume else None
        return run.write(*image_bands(run.job, run.workers, run.shelf), resumed, paint)


@contextmanager
def prepared(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
) -> Iterator[Run]:
    prefix, against = as_path(asked.out), as_paths(asked.against or [])
    solving = not asked.dirty_only
    Wishes.of(choices, asked.taper)  # refuses a slip before any long work
    mask = Mask.read(as_path(asked.mask)) if asked.mask else None
    beam_file = None if asked.primary_beam in (None, "auto") else as_path(asked.primary_beam or "")
    gains = GainFile.read(as_path(asked.gains)).gains if asked.gains else None
    inputs = [*paths, *against, *filter(None, [mask.path if mask else None, beam_file])]
    for ending in _ENDINGS:
        check_writable(Path(f"{prefix}-{ending}"), inputs=inputs)

    with (
        start_workers(machine) as workers,
        as_archives(paths, prefix, choices, solving, workers) as (archives, unmet),
        closing(Shelf(prefix)) as shelf,
    ):
        check_alike(archives)
        if against and len(archives) > 1:
            raise OptionError("--against checks one archive: image each alone with its own set.")
        wishes, original = Wishes.of(unmet, asked.taper), None
        grid = image_grid(archives, wishes.grid)
        joined = join(views_of(archives, grid, wishes, workers), grid)
        if against:
            # Imported only here: imaging an archive need not wait for dask-ms to load.
            from mrop_plugin.imaging.verification import Original

            original = Original(against, joined.views[0], workers)
        allowed = mask.on(joined.grid, joined.metadata.observation.centre) if mask else None
        primary = _primary_beam(beam_file, joined) if asked.primary_beam else None
        terms = (default_terms(joined) if asked.terms is None else asked.terms) if solving else 0
        # One sky has a flux at each frequency, so its bands may be weighted for the least noise.
        joined = joined if terms == 0 else joined.by_noise()
        checkpoints = Checkpoints(prefix, joined, solver, terms, allowed)
        if solving and not asked.resume:
            checkpoints.clear()
        job = Job(joined, solver if solving else None, terms, allowed, checkpoints)
        run = Run(prefix, job, solver, workers, shelf, primary, original)
        yield run.with_gains(gains)


def default_terms(joined: Joined) -> int | None:
    """As `Job.terms`."""
    record = joined.record
    return 0 if record.high - record.low <= WIDE * record.frequency else None


def _primary_beam(path: Path | None, joined: Joined) -> PrimaryBeam:
    observation, record = joined.metadata.observation, joined.record
    if path:
        return read_beam(path, observation.centre, joined.grid, record.low, record.high)
    return telescope_beam(
        observation.telescope,
        observation.diameters,
        record.low,
        record.high,
        observation.start_time,
    )
