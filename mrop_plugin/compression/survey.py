"""What the pass over an observation found: each band's partitions, its noise and its weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mrop_plugin.archive.container import Entry, open_container
from mrop_plugin.archive.metadata import parse
from mrop_plugin.archive.partition import Partition, partition_folder
from mrop_plugin.compression.averaging import Averager, StretchRecord
from mrop_plugin.compression.floor import Floor
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.scatter import Scatter
from mrop_plugin.compression.scope import Scope, require_data
from mrop_plugin.io.ms.exports import noise_at
from mrop_plugin.io.tally import Tally
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.sampling import Sampling, Summary
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers


@dataclass(frozen=True, eq=False)
class SurveyedBand:
    """The partitions, weights and noise that were found for one band of one Stokes plane.

    Planes with one coverage share its sampling and summary.
    """

    sampling: Sampling
    summary: Summary
    partitions: list[Partition]
    deviations: dict[int, Entry]  # of the bins of each partition, by its number, for unit noise
    noise: float | None  # None if it could not be measured; the weights are then taken as 1/σ²
    sure_noise: float  # what may be rounded to, as `Floor.under` gives it
    all_zero: bool = False


@dataclass(frozen=True, eq=False)
class Survey:
    """What the pass over the data found in one Stokes plane.

    A band is None if it has nothing usable.
    """

    stokes: str
    tally: Tally
    bands: list[SurveyedBand | None]


def all_bands(planes: Sequence[Survey]) -> list[SurveyedBand | None]:
    """Those of each plane in turn."""
    return [band for plane in planes for band in plane.bands]


def survey(
    scope: Scope,
    recipe: Recipe,
    paths: Sequence[Path],
    workers: Workers,
    disk_cache: DiskCache,
    with_data: bool = True,
) -> list[Survey]:
    """Write a container to each of the `paths` that has none, and gather what they all hold.

    Without the data, a value that is zero or not finite passes for usable.
    """
    averager, tasks = Averager.of(scope, recipe, workers, with_data), enumerate(scope.stretches)
    wanted = [(n, ranges, paths[n]) for n, ranges in tasks if not paths[n].exists()]
    averager.write_all(wanted, workers, scope.width(workers))

    stretches, stokes = [_opened(path) for path in paths], scope.reader.stokes
    each_plane = zip(*(record.tallies for record, _ in stretches), strict=True)
    tallies = [sum(counts[1:], counts[0]) for counts in each_plane]
    require_data(scope, tallies)
    analysed: dict[tuple, tuple[Sampling, Summary]] = {}

    def surveyed(plane: int, band: int) -> SurveyedBand | None:
        partitions, deviations, scatter, floor = [], {}, Scatter(), Floor()
        for record, named in stretches:
            if listed := record.partitions[plane][band]:
                entries = named[stokes[plane] * bool(plane)]
                coder, folder = averager.coder(band), partition_folder(band, listed.number)
                partitions.append(Partition.of(entries, band, listed, coder, averager.antennas))
                if listed.bins:
                    deviations[listed.number] = entries[f"{folder}/deviations"]
                scatter += Scatter(entries[f"{folder}/scatter"].read())
                floor += Floor(entries[f"{folder}/floor"].read())
        if not partitions:
            return None
        if (key := tuple(partition.coverage for partition in partitions)) not in analysed:
            channels, names = scope.reader.bands[band].frequencies, scope.dataset.antennas
            coverage = recipe.coverage(scope.geometry.fov, band, names, channels, partitions)
            sampling, summary = analyse(coverage, scope.geometry, workers)
            analysed[key] = sampling.cached(disk_cache), summary
        zero = all(record.all_zero[plane][band] for record, _ in stretches)
        noises = scatter.noise(), floor.under(scatter)
        if scope.dataset.states_noise:
            noises = (noise_at(scope.dataset.exports, scope.reader.bands[band].frequencies),) * 2
        return SurveyedBand(*analysed[key], partitions, deviations, *noises, zero)

    return [
        Survey(letter, tallies[plane], [surveyed(plane, n) for n in range(len(scope.reader.bands))])
        for plane, letter in enumerate(stokes)
    ]


def _opened(path: Path) -> tuple[StretchRecord, dict[str, dict[str, Entry]]]:
    """Its entries are by the folder of their Stokes plane."""
    meta, entries = open_container(path)
    planes: dict[str, dict[str, Entry]] = {}
    for name, entry in entries.items():
        folder, rest = ("", name) if name.startswith("band") else name.split("/", 1)
        planes.setdefault(folder, {})[rest] = entry
    return parse(StretchRecord, meta), planes
