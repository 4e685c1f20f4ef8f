"""What `image` works from: the archive that was named, or a temporary one of Measurement Sets."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mrop_plugin import files
from mrop_plugin.archive.contents import Contents, read_contents
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.errors import OptionError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.imaging.bands import check_memory
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import flag
from mrop_plugin.sensing.registry import lossless


@contextmanager
def as_archive(
    paths: Sequence[Path], beside: Path, choices: ArchiveOptions, solving: bool, workers: Workers
) -> Iterator[Contents]:
    archives = [p for p in paths if not p.is_dir() and (p.exists() or p.suffix == ".mrop")]
    if archives:
        if len(paths) > 1:
            raise OptionError(
                f"{archives[0]} is not a Measurement Set, and an archive is imaged alone: "
                "give one archive, or only sets."
            )
        yield _opened(archives[0], choices, solving)
        return

    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.compression.run import write_archive

    # Neither of these two asks for compression.
    if not replace(choices.sensing, seed=None, normalise_batches=False).given():
        choices = replace(choices, sensing=replace(choices.sensing, sensing=lossless(None)))
    recipe = Recipe.of(choices)
    check_memory(recipe.size, recipe.bands, 0, solving)
    with files.scratch(beside) as temporary:
        with files.writing(temporary):
            write_archive(temporary, paths, recipe, workers)
        yield read_contents(temporary)


def _opened(path: Path, choices: ArchiveOptions, solving: bool) -> Contents:
    contents = read_contents(path)
    if given := choices.given():
        raise OptionError(
            f"{flag(given[0])} was fixed when {path} was made: leave it out, or compress the "
            "Measurement Set again."
        )
    metadata = contents.metadata
    held = max((band.measurements for band in metadata.bands if band.uvw_step), default=0)
    check_memory(metadata.geometry.size, len(metadata.bands), held, solving)
    return contents
