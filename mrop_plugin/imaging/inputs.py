"""What `image` works from: the archives that were named, or a temporary one of Measurement Sets."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mrop_plugin.archive.contents import Contents, is_archive, read_pointings
from mrop_plugin.archive.selecting import CHOOSERS
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.core import files
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.stokes import PLANES, in_order
from mrop_plugin.core.text import named
from mrop_plugin.imaging.job import check_memory
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import flag
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.registry import lossless


@contextmanager
def as_archives(
    paths: Sequence[Path], asked: ImageOptions, choices: ArchiveOptions, workers: Workers
) -> Iterator[tuple[list[Contents], ArchiveOptions]]:
    """Also gives those of the `choices` that are still to be met."""
    archives = list(filter(is_archive, paths))
    if archives:
        if sets := [path for path in paths if path not in archives]:
            raise OptionError(
                f"{archives[0]} is not a Measurement Set, and {sets[0]} is not an archive: give "
                "only archives, or only sets. `mrop compress` makes an archive of a set."
            )
        yield [c for path in archives for c in _opened(path, choices, asked.skip_damaged)], choices
        return

    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.compression.run import write_archive
    from mrop_plugin.io.ms.dataset import open_pointings

    # None of these asks for compression.
    rounding = choices.sensing.quantise or None
    if not replace(choices.sensing, seed=None, normalise_batches=False, quantise=rounding).given():
        choices = replace(choices, sensing=replace(choices.sensing, sensing=lossless(None)))
    recipe = Recipe.of(choices)
    check_memory(recipe.size, int(not asked.dirty_only), 0)
    pointings, unmet = open_pointings(paths, recipe.selection, recipe.stokes), ArchiveOptions()
    if len(pointings) > 1:  # --size and --centre are then the mosaic's
        unmet = replace(unmet, grid=replace(choices.grid, cell=None))
        whole_beam = recipe.size_from == "default" and asked.primary_beam in (None, "auto")
        recipe = replace(recipe, centre=None, size_from="auto" * whole_beam)
    with files.scratch(files.as_path(asked.out)) as temporary:
        with files.writing(temporary):
            write_archive(temporary, pointings, recipe, workers)
        yield read_pointings(temporary), unmet


def chosen_planes(archives: Sequence[Contents], asked: str) -> tuple[str, list[str]]:
    """The Stokes planes to image, and warnings of any that only some of the archives keep."""
    kept = {archive.path: archive.metadata.stokes for archive in archives}
    common = "".join(p for p in PLANES if all(p in planes for planes in kept.values()))
    wanted = asked or in_order("".join(kept.values()))
    lacking = {path: named(p for p in wanted if p not in planes) for path, planes in kept.items()}
    said = [f"{path} has no Stokes {absent}" for path, absent in lacking.items() if absent]
    if said and (asked or not common):
        remedy = f"use --stokes {common}, or " * bool(common)
        raise OptionError(f"{said[0]}: {remedy}compress the set again with --stokes {wanted}.")
    return asked or common, [f"{text}, so only {named(common)} is imaged." for text in said[:1]]


def _opened(path: Path, choices: ArchiveOptions, skip_damaged: bool) -> list[Contents]:
    pointings = read_pointings(path, skip_damaged)
    if given := [
        *choices.sensing.given(),
        *(name for name in choices.data.given() if name not in (*CHOOSERS, "uvrange", "stokes")),
    ]:
        raise OptionError(
            f"{flag(given[0])} was fixed when {path} was made: leave it out, or compress the "
            "Measurement Set again."
        )
    return pointings
