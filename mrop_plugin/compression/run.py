"""From Measurement Sets to an archive."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import plane_writers, read_pointings
from mrop_plugin.compression.description import ArchiveInfo, describe_whole
from mrop_plugin.compression.forecast import Forecast
from mrop_plugin.compression.measuring import measure
from mrop_plugin.compression.mosaic import write_mosaic
from mrop_plugin.compression.provenance import provenance
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.scope import OnlyZeros, Scope, make_scope
from mrop_plugin.compression.sealing import seal
from mrop_plugin.compression.sizing import choose
from mrop_plugin.compression.survey import all_bands, survey
from mrop_plugin.compression.workspace import (
    Workspace,
    resumable_workspace,
    stretches_key,
    temporary_workspace,
)
from mrop_plugin.core import files
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.io.ms.dataset import Dataset, open_pointings
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.start import start_workers
from mrop_plugin.runtime.workers import Workers


def compress_sets(
    sets: Sequence[Path],
    out: Path,
    choices: ArchiveOptions,
    machine: MachineOptions,
    overwrite: bool,
    resume: bool = False,
) -> ArchiveInfo:
    recipe = Recipe.of(choices)
    with Outputs(sets) as outputs:
        outputs.claim(out, overwrite)
        with start_workers(**vars(machine)) as workers, outputs.new(out) as hidden:
            pointings = open_pointings(sets, recipe.selection, recipe.stokes)
            resumed, advice = write_archive(hidden, pointings, recipe, workers, out, resume)
            # Read back from the disk: the archive gets its name only if all of it is sound.
            for contents in (written := read_pointings(hidden)):
                contents.verify()
            result = describe_whole(written)
    afresh = ["There was nothing to resume from, so it started afresh."] * (resume and not resumed)
    warnings = (*result.warnings, *advice, *afresh)
    return replace(result, path=out, resumed_partitions=resumed, warnings=warnings)


def write_archive(
    path: Path,
    pointings: Sequence[Dataset],
    recipe: Recipe,
    workers: Workers,
    out: Path | None = None,
    resume: bool = False,
) -> tuple[int, tuple[str, ...]]:
    """Write straight to `path`, which should be a temporary name.

    A run that names its `out` can be resumed. Returns the partitions that an earlier run had made,
    and the warnings that the archive does not keep.
    """
    if len(pointings) > 1:

        def write_one(path: Path, dataset: Dataset) -> tuple[str, ...]:
            return write_archive(path, [dataset], recipe, workers)[1]

        return write_mosaic(path, pointings, recipe, write_one, workers, out, resume)
    scope = make_scope(pointings[0], recipe, workers)

    def attempt(scope: Scope) -> int:
        workspace = temporary_workspace(path, scope)
        if out and (resume or len(scope.stretches) > 1):
            workspace = resumable_workspace(
                out, stretches_key(scope, recipe), len(scope.stretches), resume
            )
        with workspace as opened, files.writing(out or path):
            return _write(path, scope, recipe, opened, workers)

    try:
        return attempt(scope), scope.warnings
    except OnlyZeros:
        with_zeros = replace(scope, reader=replace(scope.reader, keep_placeholders=True))
        return attempt(with_zeros), scope.warnings


def _write(path: Path, scope: Scope, recipe: Recipe, workspace: Workspace, workers: Workers) -> int:
    with closing(DiskCache(path, workers.cache_bytes)) as disk_cache, Writer(path) as writer:
        planes = survey(scope, recipe, workspace.paths, workers, disk_cache)
        summaries = [band.summary if band else None for band in all_bands(planes)]
        choice = choose(recipe, summaries, Forecast(lambda: planes, workers).bytes)
        recipe, models = replace(recipe, quantise=choice.quantise), iter(choice.models)
        tally = sum((plane.tally for plane in planes[1:]), planes[0].tally)
        bands = [scope.dataset.as_used(band, n, tally) for n, band in enumerate(scope.reader.bands)]
        measured = (
            (
                measure(plane, n, next(models), recipe.quantise, within, workers)
                for n in range(len(bands))
            )
            for plane, within in zip(planes, plane_writers(writer, recipe.stokes), strict=True)
        )
        seal(
            writer,
            recipe,
            provenance(scope, planes, choice),
            bands,
            measured,
            workers.local_threads,
        )
    partitions = (p for band in planes[0].bands if band for p in band.partitions)
    return sum(partition.record.number in workspace.resumed for partition in partitions)
