"""From an archive, or Measurement Sets, to images on the disk."""

from collections.abc import Sequence
from pathlib import Path

from mrop_plugin.execution.start import start_workers
from mrop_plugin.files import as_path, as_paths, check_writable
from mrop_plugin.imaging.bands import Job, image_bands
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.inputs import as_archive
from mrop_plugin.imaging.report import write_products
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.mask import Mask
from mrop_plugin.products.picture import Painter, paint_here
from mrop_plugin.usara import SolverSettings

_ENDINGS = (
    "dirty.fits", "psf.fits", "model.fits", "residual.fits", "image.fits", "sources.txt",
    "summary.png",
)  # fmt: skip


def make_images(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
    paint: Painter = paint_here,
) -> ImageResult:
    prefix, against = as_path(asked.out), as_paths(asked.against or [])
    solving = not asked.dirty_only
    mask = Mask.read(as_path(asked.mask)) if asked.mask else None
    inputs = [*paths, *against, *([mask.path] if mask else [])]
    for ending in _ENDINGS:
        check_writable(Path(f"{prefix}-{ending}"), inputs=inputs)

    with (
        start_workers(machine) as workers,
        as_archive(paths, prefix, choices, solving, workers) as contents,
    ):
        original = None
        if against:
            # Imported only here: imaging an archive need not wait for dask-ms to load.
            from mrop_plugin.imaging.verification import Original

            original = Original(against, contents, workers)
        metadata, grid = contents.metadata, contents.metadata.geometry
        allowed = mask.on(grid, metadata.observation.centre) if mask else None
        checkpoints = Checkpoints(prefix, contents, solver, allowed)
        if solving and not asked.resume:
            checkpoints.clear()
        resumed = checkpoints.cycles_done() if asked.resume else None

        job = Job(contents, grid, solver if solving else None, allowed, checkpoints)
        images = image_bands(job, workers)
        models = [band.model for band in images if band.model is not None]
        checks = original.check(models, grid, workers.own_threads) if original else None
        result = write_products(prefix, job, solver, images, checks, resumed, paint)
    if result.converged:
        checkpoints.clear()
    return result
