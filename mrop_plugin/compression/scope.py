"""What is to be compressed: an observation, cut into partitions, and the image it is read for."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrop_plugin.compression import cubes
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.core.band import Band
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.geometry import SUPER_RESOLUTION, Direction, Geometry
from mrop_plugin.core.limits import MAX_BANDS
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_angle
from mrop_plugin.io.ms.dataset import Dataset
from mrop_plugin.io.ms.describing import read_diameters
from mrop_plugin.io.ms.spectral_frames import in_frame
from mrop_plugin.io.ms.window import windows_of
from mrop_plugin.io.protocol import WindowReader
from mrop_plugin.io.reader import Reader
from mrop_plugin.io.spelling import parse_uvrange
from mrop_plugin.io.tally import Tally
from mrop_plugin.io.time_ranges import FEW, TimeRange, distinct_times, time_ranges
from mrop_plugin.operators.bin_rule import BinRule
from mrop_plugin.products.main_lobe import covering, main_lobe, narrow_field, sidelobes
from mrop_plugin.runtime.memory import require_memory
from mrop_plugin.runtime.workers import Workers

# Larger blocks are no quicker, and share out worse among threads.
_LARGEST_BLOCK_BYTES = 100e6
# A partition should have at most so many bins, and its stretch of time so many visibilities in all
# bands. But each cut splits the bins that are open, which may add at most this part to them.
_MOST_BINS, _MOST_VISIBILITIES, _MOST_ADDED = 2**20, 2**22, 0.01
# Whatever that adds, a stretch has no more visibilities than this, so that a run can be resumed.
_VISIBILITIES_AT_WORST = 2**28
# Bins are counted on so many rows of each window. A baseline's end moves at about this part of its
# length each second.
_TRIED_ROWS, _SPEED = 256, 5e-5


class NothingUsable(DataError):
    """Every visibility that was selected is flagged, or the like."""


class OnlyZeros(DataError):
    """Nothing is left once the zeros are dropped, as in an empty model."""


@dataclass(frozen=True, eq=False)
class Scope:
    """The observation that is to be compressed, with its image grid and its reader.

    Each of the `stretches` of time gives one partition of each band, or for a cube of some bands.
    """

    dataset: Dataset
    geometry: Geometry
    reader: Reader
    stretches: list[list[TimeRange]]
    sidelobes: float = 0.0  # radians: the width that UVW must be kept finely enough for
    warnings: tuple[str, ...] = ()  # about the options, so the archive does not keep them

    def width(self, workers: Workers) -> int:
        """How many ranges of time may be read at once."""
        return workers.width(max(part.bytes for stretch in self.stretches for part in stretch))


def make_scope(dataset: Dataset, recipe: Recipe, workers: Workers) -> Scope:
    if recipe.centre:
        dataset = dataset.rephased(Direction(*recipe.centre, dataset.centre.frame))
    if recipe.frame:
        dataset = in_frame(dataset, recipe.frame)
    bands, uvrange, stokes = dataset.bands(recipe.bands), dataset.selection.uvrange, dataset.stokes
    # The size of a block owes nothing to the threads, so the archive does not depend on them.
    largest = _LARGEST_BLOCK_BYTES * (MAX_BANDS if recipe.cube else recipe.bands)
    if not recipe.model.fixed_blocks:
        largest = min(largest, workers.memory / 8)

    def cut(bands: Sequence[Band], rule: BinRule | None = None) -> list[list[TimeRange]]:
        return _stretches(dataset, bands, recipe.cube, rule, largest)

    def cube_bands(pixels: int) -> list[Band]:
        whole = dataset.bands(1)[0].frequencies
        return dataset.bands(cubes.band_count(whole, pixels)) if recipe.cube else bands

    bands = cube_bands(recipe.size**2)
    ranges = [part for stretch in cut(bands) for part in stretch]
    peak = max(part.bytes for part in ranges)
    require_memory(peak, "Reading one integration", "select fewer channels with --spw")
    if (cell := recipe.cell) is None:
        reader, width = workers.share(Reader(bands, uvrange, stokes=stokes)), workers.width(peak)
        label = "Finding the resolution"
        tally = workers.total(lambda s, r: r.count(s), ranges, reader, width=width, label=label)
        _require_visibilities(dataset, tally, None)
        if tally.reach == 0:
            raise _without_uvw(dataset)
        cell = 1 / (2 * SUPER_RESOLUTION * tally.reach)
    geometry, lobe = Geometry(recipe.size, cell), partial(main_lobe_in, dataset, bands[0].low)
    warnings = tuple(narrow_field(geometry, lobe)) if recipe.size_from == "default" else ()
    warnings += tuple(_of_the_centre(dataset, lobe))
    if recipe.size_from == "auto":
        geometry = covering(lobe(), cell)
        recipe.check_memory(geometry.size)
        bands = cube_bands(geometry.pixels)
    reader = Reader(bands, uvrange, geometry.fov.reach, clip=recipe.clip, stokes=stokes)
    # An export has no scatter to judge outliers by.
    reader = replace(reader, count_outliers=not dataset.exports)
    if average := recipe.settings.average:
        limits = average, recipe.max_interval, recipe.cube
        stretches = cut(bands, BinRule.of(geometry.fov, np.zeros(0), *limits))
    else:
        stretches = [[part] for stretch in cut(bands) for part in stretch]
    return Scope(dataset, geometry, reader, stretches, sidelobes(lobe), warnings)


def _stretches(
    dataset: Dataset, bands: Sequence[Band], cube: bool, rule: BinRule | None, largest: float
) -> list[list[TimeRange]]:
    """Without a `rule`, time is not cut into stretches. A `cube` is also cut by frequency."""
    windows, sizes = windows_of(dataset), (len(dataset.antennas), len(dataset.stokes), largest)
    whole = [(dict(enumerate(windows)), len(bands))]
    stretches = []
    for some, count in cubes.passes(windows, bands, *sizes) if cube else whole:
        read = list(some.values())
        cut = time_ranges(read, *sizes, _partitions(read, rule, count) if rule else 1)
        stretches += cubes.renumbered(cut, list(some))
    return stretches


def main_lobe_in(dataset: Dataset, frequency: float) -> float:
    observation = dataset.telescope, read_diameters(dataset), frequency
    start = min(float(runs.time[0]) for runs in dataset.runs)
    return main_lobe(*observation, start, max(map(dataset.centre.separation, dataset.aims)))


def _of_the_centre(dataset: Dataset, lobe: Callable[[], float]) -> Iterator[str]:
    """A slip in --centre would keep only noise."""
    with suppress(OptionError):
        apart = min(map(dataset.centre.separation, dataset.aims))
        if dataset.stored_centre and apart > lobe() / 4:
            yield (
                f"--centre is {format_angle(apart, 3)} from where the dishes pointed, which is "
                "beyond the primary beam's first null: check it."
            )


def _partitions(windows: Sequence[WindowReader], rule: BinRule, bands: int) -> int:
    """How many each band should have, from a rough count of its bins.

    It is a power of 2, so that the same data seldom give another if they are stored otherwise.
    """
    times, (visibilities, bins, split) = distinct_times(windows), np.zeros(3)
    if len(times) < 2 * FEW:
        return 1
    step = float(np.median(np.diff(times)))
    for window in windows:
        uvw, frequencies = np.nan_to_num(window.some_uvw(_TRIED_ROWS)), window.frequencies
        pitch = np.linalg.norm(uvw.clip(-1e12, 1e12) * rule.scale, axis=1)
        groups = np.minimum(
            np.ptp(frequencies) * pitch.clip(rule.least_pitch) + -(-bands // len(windows)),
            len(frequencies),
        )
        # The part of a run that one integration is.
        runs = np.maximum(_SPEED * step * pitch * frequencies[-1], step / rule.longest)
        runs, rows = runs.clip(1 / len(times), 1), window.rows_at_times()[1].sum()
        visibilities += rows * len(frequencies)
        bins += rows * np.mean(groups * runs)
        split += rows / len(times) * np.mean(groups * (1 - runs)) / 2
    wanted = 2 ** math.ceil(
        math.log2(max(bins / bands / _MOST_BINS, visibilities / _MOST_VISIBILITIES))
    )
    allowed = max(_MOST_ADDED * bins / max(split, 1e-9), 2 * visibilities / _VISIBILITIES_AT_WORST)
    return 2 ** int(math.log2(max(min(wanted, allowed, len(times) / FEW), 1)))


def require_data(scope: Scope, tallies: list[Tally]) -> None:
    """Refuse, with the cause, unless the `tallies` of all the Stokes planes show some."""
    dataset, whole = scope.dataset, sum(tallies[1:], tallies[0])
    if whole.zeros and not any(whole.usable) and not scope.reader.keep_placeholders:
        if "I" in dataset.stokes:
            raise OnlyZeros(f"All the unflagged visibilities of {dataset.label} are zero.")
    elif not any(whole.usable) or all(any(tally.usable) for tally in tallies):
        return _require_visibilities(dataset, tallies[0], scope.geometry)
    empty = {
        p: tally for p, tally in zip(dataset.stokes, tallies, strict=True) if not any(tally.usable)
    }
    fault = "exactly zero" if any(tally.zeros for tally in empty.values()) else "not finite"
    raise DataError(
        f"{dataset.label} cannot give Stokes {named(empty)}: in every selected sample, a hand that "
        f"is needed is flagged, of zero weight or {fault}. Choose other --stokes."
    )


def _without_uvw(dataset: Dataset) -> DataError:
    return DataError(f"All UVW in {dataset.label} are zero: compute them, as fixvis does.")


def _require_visibilities(dataset: Dataset, tally: Tally, geometry: Geometry | None) -> None:
    for number, item in enumerate(parse_uvrange(dataset.selection.uvrange)):
        if any(tally.usable) and number not in tally.ranges:
            raise DataError(
                f"--uvrange {item.text} selects nothing: no baseline of {dataset.label} has such a "
                "length. Correct it, or leave it out."
            )
    if any(tally.usable):
        return
    if tally.zero_uvw and not (tally.beyond_grid or dataset.selection.uvrange):
        raise _without_uvw(dataset)
    if tally.beyond_grid and geometry:
        raise DataError(
            f"All {tally.beyond_grid:,} usable visibilities of {dataset.label} lie beyond the uv "
            f"grid of {format_angle(geometry.cell)} pixels: use a smaller --cell, or leave it out."
        )
    planes = f" in Stokes {named(dataset.stokes)}" * (dataset.stokes != "I")
    causes = "flagged, of zero weight, an autocorrelation"
    causes += ", not finite" * bool(tally.not_finite)
    causes += ", left out by --antenna" * bool(dataset.selection.antenna)
    causes += ", outside --uvrange" * bool(dataset.selection.uvrange)
    raise NothingUsable(
        f"{dataset.label} has no usable visibilities{planes}: every selected one is "
        f"{' or '.join(causes.rsplit(', ', 1))}. Check its flags and the selection."
    )
