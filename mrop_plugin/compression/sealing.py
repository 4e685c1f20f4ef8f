"""Finishing an archive, whoever made its bins: its partitions, measurements and index."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from mrop_plugin import __version__
from mrop_plugin.archive.codecs.rounding import rounded
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import plane_writers
from mrop_plugin.archive.metadata import BandRecord, Metadata, Observation, Origin, PartitionRecord
from mrop_plugin.archive.partition import CodedBlock, partition_folder, values_name
from mrop_plugin.compression.losses import COPIES, noise_warnings, outlier_warnings
from mrop_plugin.compression.price import rounding_power
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.survey import SurveyedBand
from mrop_plugin.core.band import Band
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.warnings import across_bands, across_planes
from mrop_plugin.io.details import Details, Subtables
from mrop_plugin.io.outliers import Outliers
from mrop_plugin.operators.cadence import Cadence, shortest_interval
from mrop_plugin.operators.probe import probe
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.registry import provider


@dataclass(frozen=True, eq=False)
class Provenance:
    """Where an archive's data came from, and how they were taken."""

    sensing: str
    reason: str
    geometry: Geometry
    observation: Observation
    origin: Origin
    warnings: Sequence[str]
    outlier_remedy: str
    details: Details | None = None
    subtables: tuple[Subtables, ...] = ()


@dataclass(frozen=True, eq=False)
class Measured:
    """A band that held data, once they have all been seen."""

    band: SurveyedBand
    model: Model
    measurements: np.ndarray | None  # None where the partitions hold the data
    visibilities: int
    noise_factor: float  # before rounding
    outliers: Outliers
    advice: Sequence[str]


def seal(
    writer: Writer,
    recipe: Recipe,
    source: Provenance,
    bands: Sequence[Band],
    planes: Iterable[Iterable[Measured | None]],
    threads: int = 1,
) -> None:
    """`planes` has the `bands` of each Stokes plane. Each is written before the next is taken."""
    records, warnings, cadences = [], {}, list[tuple[Cadence, Model]]()
    writers = plane_writers(writer, recipe.stokes)
    for within, stokes, plane in zip(writers, recipe.stokes, planes, strict=True):
        written, each_band = [], []
        for number, (band, found) in enumerate(zip(bands, plane, strict=True)):
            within.add(f"band{number}/frequencies", band.frequencies, deflate=True)
            record = BandRecord(band.low, band.high)
            if found:
                record = _write_band(within, number, record, found, recipe.quantise, threads)
                cadences += [(found.band.summary.cadence, found.model)] * (stokes == "I")
            written.append(record)
            each_band.append(_warnings(found, record, recipe, source, stokes) if found else [])
        records.append(tuple(written))
        warnings[stokes] = across_bands(each_band)
    metadata = Metadata(
        software=f"mrop-plugin {__version__}",
        sensing=source.sensing,
        provider=provider(source.sensing),
        reason=source.reason,
        seed=recipe.seed,
        geometry=source.geometry,
        weighting=recipe.weighting,
        observation=source.observation,
        origin=source.origin,
        bands=records[0],
        warnings=(*source.warnings, *across_planes(warnings)),
        quantise=recipe.quantise,
        details=source.details,
        max_interval=recipe.max_interval,
        shortest_interval=shortest_interval(cadences),
        stokes=recipe.stokes,
        planes=tuple(records[1:]),
        subtables=source.subtables,
        cube=recipe.cube,
        rest_frequency=recipe.rest_frequency,
    )
    writer.finish(asdict(metadata))


def _warnings(
    found: Measured, record: BandRecord, recipe: Recipe, source: Provenance, stokes: str
) -> list[str]:
    copies = found.band.all_zero and stokes != "I"
    warnings = [COPIES] if copies else [*found.advice, *noise_warnings(record)]
    if recipe.clip:
        return warnings
    return warnings + outlier_warnings(record, found.outliers, source.outlier_remedy)


def _write_band(
    writer: Writer, number: int, record: BandRecord, found: Measured, quantise: float, threads: int
) -> BandRecord:
    band, model, layout = found.band, found.model, found.model.layout
    coverage, response, first = band.sampling.coverage, band.summary.response, band.partitions[0]
    partitions = tuple(_write_partitions(writer, number, found, quantise * band.sure_noise))
    step = max(partition.step for partition in partitions)
    if found.measurements is not None:
        with np.errstate(over="ignore"):
            values = found.measurements.astype(model.dtype)
        steps = quantise * band.sure_noise, model.variance() ** 0.5
        step = _write_values(writer, f"band{number}", values, *steps, model)
    if coverage.planned_factors is not None:
        writer.add(f"band{number}/gains", coverage.planned_factors, deflate=True)

    noise, quantise = 1.0 if band.noise is None else band.noise, quantise * bool(step)
    added, block = rounding_power(model, quantise), first.blocks[0]
    factor = math.sqrt(found.noise_factor**2 + added / layout.image_power)
    return replace(
        record,
        partitions=partitions,
        uvw_step=tuple(map(float, block.coder.step)) if isinstance(block, CodedBlock) else None,
        settings=model.settings,
        visibilities=found.visibilities,
        occupied_cells=band.summary.occupied_cells,
        noise=noise,
        noise_measured=band.noise is not None,
        noise_factor=factor,
        corner_noise_factor=factor / math.sqrt(response.worst(coverage.fov) if response else 1),
        image_noise=noise * math.sqrt((layout.image_power + model.folded_power() + added) / 2),
        weight=band.sampling.imaging_total,
        probe=probe(band.sampling, model, threads),
        outliers=found.outliers.count,
        quantise=quantise,
        step=step,
    )


def _write_partitions(
    writer: Writer, number: int, found: Measured, step: float
) -> Iterable[PartitionRecord]:
    first = 0
    for partition in found.band.partitions:
        record = partition.record
        partition.copy_blocks(writer, number)
        if found.model.stores != "bins":
            yield replace(record, bins=0)
            continue
        assert partition.means is not None
        deviations = found.band.deviations[record.number]
        folder, scales = partition_folder(number, record.number), deviations.read() * 0.5**0.5
        used = _write_values(
            writer, folder, partition.means.read(), step, scales, found.model, first
        )
        yield replace(record, step=used, first_bin=first)
        first += record.bins


def _write_values(
    writer: Writer,
    folder: str,
    values: np.ndarray,
    step: float,
    deviations: np.ndarray | float,
    model: Model,
    first: int = 0,
) -> float:
    """Round them to `step` times the `deviations` of their real numbers. Returns it, or else 0."""
    if not np.isfinite(values).all():
        raise DataError("The measurements overflow: flag the data's absurdly large values.")
    steps = step * np.asarray(deviations, float)
    packed = rounded(values, steps, model.layout.streams, first) if step else None
    step = 0.0 if packed is None else step
    writer.add(f"{folder}/{values_name(step)}", values if packed is None else packed)
    return step
