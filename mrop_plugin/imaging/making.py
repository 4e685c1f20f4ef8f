"""The steps of `mrop image`."""

from collections.abc import Sequence
from pathlib import Path

from mrop_plugin.imaging.bands import image_planes
from mrop_plugin.imaging.cube.run import make_cube
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.run import prepared
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.picture import Painter, paint_here
from mrop_plugin.solvers.settings import SolverSettings


def make_images(
    paths: Sequence[Path],
    asked: ImageOptions,
    solver: SolverSettings,
    choices: ArchiveOptions,
    machine: MachineOptions,
    paint: Painter = paint_here,
) -> ImageResult:
    with prepared(paths, asked, solver, choices, machine, cubes=True) as run:
        if run.maker.cube:
            return make_cube(run, paint)
        resumed = sum(job.checkpoints.cycles_done() for job in run.jobs) if asked.resume else None
        result = run.write(image_planes(run.jobs, run.workers, run.disk_cache), resumed, paint)
        run.publish(result)
    return result
