"""Finishing an archive, whoever made its measurements: the last entries, and the metadata."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin import __version__
from mrop_plugin.archive.blocks import CodedBlock
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import finish, plane_writers, write_band
from mrop_plugin.archive.metadata import BandRecord, Metadata, Observation, Origin
from mrop_plugin.archive.rounding import rounded
from mrop_plugin.compression.losses import COPIES, noise_warnings, outlier_warnings
from mrop_plugin.compression.price import rounding_power
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.coverage.band import Band
from mrop_plugin.coverage.outliers import Outliers
from mrop_plugin.errors import DataError
from mrop_plugin.geometry import Geometry
from mrop_plugin.ms.details import Details
from mrop_plugin.operators.cadence import shortest_interval
from mrop_plugin.operators.probe import probe
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.registry import provider
from mrop_plugin.warning_texts import across_bands, across_planes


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


@dataclass(frozen=True, eq=False)
class Measured:
    """A band that held data, once they have all been seen."""

    sampling: Sampling
    model: Model
    measurements: np.ndarray | None  # None where the blocks hold the visibilities
    visibilities: int
    noise: float | None  # None if it could not be measured; the weights are then taken as 1/σ²
    sure_noise: float  # what may be rounded to, as `Floor.under` gives it
    noise_factor: float  # before rounding
    outliers: Outliers
    advice: Sequence[str]
    all_zero: bool = False


def seal(
    writer: Writer,
    recipe: Recipe,
    source: Provenance,
    bands: Sequence[Band],
    planes: Sequence[Sequence[Measured | None]],
) -> None:
    """`planes` has the `bands` of each Stokes plane. `writer` already holds their blocks."""
    writers = plane_writers(writer, recipe.stokes)
    each = zip(writers, recipe.stokes, planes, strict=True)
    sealed = (_seal_plane(own, recipe, source, bands, name, plane) for own, name, plane in each)
    records, warnings = zip(*sealed, strict=True)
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
        warnings=(
            *source.warnings,
            *across_planes(dict(zip(recipe.stokes, warnings, strict=True))),
        ),
        quantise=recipe.quantise,
        details=source.details,
        max_interval=recipe.max_interval,
        shortest_interval=shortest_interval(
            [
                (found.sampling.cadence, found.model)
                for found in planes[0]
                if found and "I" in recipe.stokes
            ]
        ),
        stokes=recipe.stokes,
        planes=records[1:],
    )
    finish(writer, metadata)


def _seal_plane(
    writer: Writer,
    recipe: Recipe,
    source: Provenance,
    bands: Sequence[Band],
    stokes: str,
    measured: Sequence[Measured | None],
) -> tuple[tuple[BandRecord, ...], list[str]]:
    """Its bands' records, and its warnings."""
    records, each_band = [], []
    for number, (band, found) in enumerate(zip(bands, measured, strict=True)):
        planned = found.sampling.coverage.planned_factors if found else None
        record, stored = BandRecord(band.low, band.high), None
        if found:
            stored, quantise = _as_stored(found, recipe.quantise)
            record = _record(band, found, quantise)
        write_band(writer, number, band.frequencies, stored, planned)
        records.append(record)
        each_band.append([*found.advice, *noise_warnings(record)] if found else [])
        if found and found.all_zero and stokes != "I":
            each_band[-1] = [COPIES]
        if found and not recipe.clip:
            each_band[-1] += outlier_warnings(record, found.outliers, source.outlier_remedy)
    return tuple(records), across_bands(each_band)


def _as_stored(found: Measured, quantise: float) -> tuple[np.ndarray | None, float]:
    """The measurements' entry, and the step that they were rounded to in the end."""
    if found.measurements is None:
        return None, 0.0
    with np.errstate(over="ignore"):
        single = found.measurements.astype(found.model.stored_as.dtype)
    if not np.isfinite(single).all():
        raise DataError("The measurements overflow: flag the data's absurdly large values.")
    if step := quantise * found.sure_noise:
        steps = step * np.sqrt(found.sampling.variances(found.model), dtype=float)
        if (packed := rounded(single, steps, found.model.layout.streams)) is not None:
            return packed, quantise
    return single, 0.0


def _record(band: Band, found: Measured, quantise: float) -> BandRecord:
    sampling, model, coverage = found.sampling, found.model, found.sampling.coverage
    noise, first = 1.0 if found.noise is None else found.noise, coverage.blocks[0]
    response = sampling.response.worst(coverage.field) if sampling.response else 1
    added = rounding_power(model, quantise)
    factor = math.sqrt(found.noise_factor**2 + added / sampling.layout.image_power)
    power = sampling.layout.image_power + model.folded_power() + added
    return BandRecord(
        band.low,
        band.high,
        blocks=tuple(tuple(map(int, block.shape)) for block in coverage.blocks),
        uvw_step=tuple(map(float, first.coder.step)) if isinstance(first, CodedBlock) else None,
        settings=model.settings,
        visibilities=found.visibilities,
        occupied_cells=sampling.occupied_cells,
        noise=noise,
        noise_measured=found.noise is not None,
        noise_factor=factor,
        corner_noise_factor=factor / math.sqrt(response),
        image_noise=noise * math.sqrt(power / 2),
        weight=sampling.imaging_total,
        probe=probe(sampling, model),
        outliers=found.outliers.count,
        quantise=quantise,
        step=quantise * found.sure_noise,
    )
