"""Finishing a band of an archive: its last entries, and its record with the noise and the probe."""

import math

import numpy as np

from mrop_plugin import __version__
from mrop_plugin.archive.blocks import CodedBlock
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.coverage.band import Band
from mrop_plugin.coverage.outliers import Outliers
from mrop_plugin.errors import DataError
from mrop_plugin.operators.probe import probe
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.model import Model

SOFTWARE = f"mrop-plugin {__version__}"

# A rise in the noise by less is not worth a warning: it is 4% of the observing time.
_WORTH_CLIPPING = 1.02


def write_band(writer: Writer, number: int, band: Band, measurements: np.ndarray | None) -> None:
    writer.add(f"band{number}/frequencies", band.frequencies, deflate=True)
    if measurements is not None:
        with np.errstate(over="ignore"):
            single = measurements.astype("<c8" if np.iscomplexobj(measurements) else "<f4")
        if not np.isfinite(single).all():
            raise DataError("The measurements overflow: flag the data's absurdly large values.")
        writer.add(f"band{number}/measurements", single)


def band_record(
    band: Band,
    sampling: Sampling,
    model: Model,
    visibilities: int,
    noise: float | None,
    noise_factor: float | None = None,
) -> BandRecord:
    """`noise` is None if it could not be measured; the weights are then taken to be 1/σ²."""
    layout, first = sampling.layout, sampling.coverage.blocks[0]
    noise_factor = noise_factor or model.noise_factor()
    response = sampling.response.worst(layout.geometry) if sampling.response else 1
    return BandRecord(
        band.low,
        band.high,
        blocks=tuple(tuple(map(int, block.shape)) for block in sampling.coverage.blocks),
        uvw_step=tuple(map(float, first.coder.step)) if isinstance(first, CodedBlock) else None,
        settings=model.settings,
        visibilities=visibilities,
        occupied_cells=sampling.occupied_cells,
        noise=1.0 if noise is None else noise,
        noise_measured=noise is not None,
        noise_factor=noise_factor,
        corner_noise_factor=noise_factor / math.sqrt(response),
        image_noise=(1.0 if noise is None else noise)
        * math.sqrt((layout.image_power + model.folded_power()) / 2),
        weight=sampling.imaging_total,
        probe=probe(sampling, model),
    )


def noise_warnings(record: BandRecord) -> list[str]:
    if record.noise_measured:
        return []
    return [
        "Too few non-zero samples have neighbours in time or frequency to measure the noise, so "
        "the weights are taken to be 1/σ². If they are lower, the model will stop short of faint "
        "sources: then lower --reg-scale when imaging."
    ]


def outlier_warnings(record: BandRecord, outliers: Outliers, remedy: str) -> list[str]:
    """For outliers that are in the measurements."""
    if not record.noise_measured:
        return []
    factor = outliers.noise_factor(record.noise, record.visibilities)
    if factor < _WORTH_CLIPPING:
        return []
    return [
        f"Outliers, such as interference leaves, raise the image's noise about "
        f"{factor:,.2f} times ({outliers.count:,} of {record.visibilities:,} samples). An archive "
        f"keeps them for good: {remedy}."
    ]


def dropped_warnings(not_finite: int, zeros: int = 0, zero_uvw: int = 0) -> list[str]:
    """For unflagged samples that held no measurement."""
    counted = (
        (zeros, "were exactly zero, as from a dead antenna or a drop-out"),
        (zero_uvw, "had a UVW of zero, as placeholders for lost integrations do"),
        (not_finite, "were not finite (NaN)"),
    )
    return [f"{n:,} unflagged samples {cause}, and were dropped." for n, cause in counted if n]
