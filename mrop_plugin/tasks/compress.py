"""`mrop compress`: Measurement Sets to one archive."""

from dataclasses import replace
from typing import Annotated

from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Option, PathLike, as_path, as_paths, command, pick
from mrop_plugin.tasks.info import ArchiveInfo, describe


@command
def compress(
    ms: shared.MeasurementSets,
    *,
    out: Annotated[PathLike, Option("path", "The archive to write, such as obs.mrop.")],
    size: shared.Size = None,
    cell: shared.Cell = None,
    sensing: shared.Sensing = None,
    measurements: shared.Measurements = None,
    max_noise: shared.MaxNoise = None,
    projections: shared.Projections = None,
    modulations: shared.Modulations = None,
    modulation: shared.Modulation = None,
    average: shared.Average = None,
    normalise_batches: shared.NormaliseBatches = False,
    seed: shared.Seed = None,
    weighting: shared.WeightingScheme = None,
    robust: shared.Robust = None,
    weight_grid: shared.WeightGrid = None,
    data_column: shared.DataColumn = None,
    field: shared.Field = None,
    spw: shared.Spw = None,
    scan: shared.Scan = None,
    uvrange: shared.UvRange = None,
    clip: shared.Clip = None,
    bands: shared.Bands = None,
    threads: shared.Threads = None,
    memory: shared.Memory = "2GB",
    scheduler: shared.Scheduler = None,
    overwrite: shared.Overwrite = False,
) -> ArchiveInfo:
    """Compress Measurement Sets into one archive, which is enough to image them.

    The field of view, weights, flags and calibration are fixed for good, and only Stokes I is
    kept. Check the archive with `image --against` before deleting anything.
    """
    given = dict(locals())
    from mrop_plugin import files
    from mrop_plugin.archive.contents import read_contents
    from mrop_plugin.compression.recipe import Recipe
    from mrop_plugin.compression.run import write_archive
    from mrop_plugin.execution.workers import start_workers
    from mrop_plugin.ms.dataset import open_dataset
    from mrop_plugin.ms.selection import Selection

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
