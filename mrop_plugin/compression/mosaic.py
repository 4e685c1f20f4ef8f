"""An archive of several pointings. Each is compressed alone, and then copied in."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from mrop_plugin.archive.container import Writer, open_container
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.scope import NothingUsable, main_lobe_in, make_scope
from mrop_plugin.compression.workspace import digest, resumable_workspace
from mrop_plugin.core import files
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.overlap import require_overlap
from mrop_plugin.core.progress import track
from mrop_plugin.core.publishing import atomic
from mrop_plugin.core.warnings import across_pointings
from mrop_plugin.io.ms.dataset import Dataset
from mrop_plugin.runtime.workers import Workers


def write_mosaic(
    path: Path,
    pointings: Sequence[Dataset],
    recipe: Recipe,
    write_one: Callable[[Path, Dataset], Sequence[str]],
    workers: Workers,
    out: Path | None,
    resume: bool,
) -> tuple[int, tuple[str, ...]]:
    """As `write_archive`. `write_one` makes one pointing's archive, and returns its warnings."""
    require_one_mosaic(pointings, recipe)
    sets = list(dict.fromkeys(path for dataset in pointings for path in dataset.paths))
    with resumable_workspace(out or path, digest(sets, recipe), len(pointings), resume) as waiting:
        warnings: dict[str, Sequence[str]] = {}
        blank: list[str] = []
        for number in track(range(len(pointings)), "Pointings", len(pointings)):
            dataset = pointings[number]
            try:
                if number in waiting.resumed:
                    warnings[label(dataset)] = make_scope(dataset, recipe, workers).warnings
                else:
                    with atomic(waiting.paths[number]) as hidden:
                        warnings[label(dataset)] = write_one(hidden, dataset)
            except NothingUsable:
                if len(blank) == len(pointings) - 1:
                    raise
                blank.append(f"{label(dataset)} has no usable visibilities: it is left out.")
        with files.writing(out or path):
            _join(path, [part for part in waiting.paths if part.exists()])
        taken_up = (read_contents(waiting.paths[number]).metadata for number in waiting.resumed)
        resumed = sum(len(band.partitions) for metadata in taken_up for band in metadata.bands)
    return resumed, (*blank, *across_pointings(warnings))


def require_one_mosaic(pointings: Sequence[Dataset], recipe: Recipe) -> None:
    """Where the primary beam is not known, the fields of view must overlap, if those are."""
    if recipe.centre:
        raise OptionError(
            f"There are {len(pointings)} pointings, and each keeps its own centre: give --centre "
            "to image."
        )
    widths = []
    for dataset in pointings:
        widths.append(recipe.size * recipe.cell if recipe.cell else float("inf"))
        with suppress(OptionError):
            widths[-1] = main_lobe_in(dataset, dataset.bands(1)[0].low)
    names, aims = list(map(label, pointings)), [dataset.aims[0] for dataset in pointings]
    require_overlap(names, aims, widths, "leave that out of --field")


def label(dataset: Dataset) -> str:
    """A pointing's number and name in its first set."""
    return f"Field {dataset.runs[0].field[0]} {dataset.field}".strip()


def _join(path: Path, parts: Sequence[Path]) -> None:
    if len(parts) == 1:
        shutil.copyfile(parts[0], path)
        return
    with Writer(path) as writer:
        indices = []
        for number, part in enumerate(parts):
            meta, entries = open_container(part)
            writer.add_pointing(number, entries)
            indices.append({key: value for key, value in meta.items() if key != "entries"})
        writer.finish({"pointings": indices})
