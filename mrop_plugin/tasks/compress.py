"""`mrop compress`: Measurement Sets to one archive."""

from dataclasses import replace
from typing import Annotated

from mrop_plugin.tasks import options
from mrop_plugin.tasks.declaration import Option, PathLike, as_path, as_paths, command, pick
from mrop_plugin.tasks.info import ArchiveInfo, describe


@command
def compress(
    ms: options.MeasurementSets,
    *,
    out: Annotated[PathLike, Option("path", "The archive to write, such as obs.mrop.")],
    size: options.Size = None,
    cell: options.Cell = None,
    sensing: options.Sensing = None,
    measurements: options.Measurements = None,
    max_noise: options.MaxNoise = None,
    projections: options.Projections = None,
    modulations: options.Modulations = None,
    modulation: options.Modulation = None,
    average: options.Average = None,
    normalise_batches: options.NormaliseBatches = False,
    seed: options.Seed = None,
    weighting: options.WeightingScheme = None,
    robust: options.Robust = None,
    weight_grid: options.WeightGrid = None,
    data_column: options.DataColumn = None,
    field: options.Field = None,
    spw: options.Spw = None,
    scan: options.Scan = None,
    uvrange: options.UvRange = None,
    clip: options.Clip = None,
    bands: options.Bands = None,
    threads: options.Threads = None,
    memory: options.Memory = "2GB",
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> ArchiveInfo:
    """Compress Measurement Sets into one archive, which is enough to image them.

    The field of view, weights, flags and calibration are fixed for good, and only Stokes I is
    kept. Check the archive with `image --against` before deleting anything.
    """
    given = dict(locals())
    from mrop_plugin import files
    from mrop_plugin.archive.contents import read_contents
    from mrop_plugin.ms.dataset import open_dataset
    from mrop_plugin.ms.selection import Selection
    from mrop_plugin.pipeline.compression import write_archive
    from mrop_plugin.pipeline.recipe import Recipe
    from mrop_plugin.pipeline.workers import start_workers

    paths, archive = as_paths(ms), as_path(out)
    recipe = Recipe.of(**pick(given, Recipe.of))
    selection = Selection.of(**pick(given, Selection))
    files.check_writable(archive, overwrite, inputs=paths)
    with start_workers(threads, memory, scheduler) as workers, files.atomic(archive) as temporary:
        write_archive(temporary, open_dataset(paths, selection), recipe, workers)
        # Read back from the disk: the archive gets its name only if it opens.
        result = describe(read_contents(temporary))
        files.check_writable(archive, overwrite)
    return replace(result, path=archive)
