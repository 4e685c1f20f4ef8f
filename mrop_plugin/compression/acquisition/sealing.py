"""Ending an acquisition: the measurements and the metadata that make it an ordinary archive."""

from dataclasses import replace

import numpy as np

from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import finish
from mrop_plugin.archive.metadata import Metadata, Observation
from mrop_plugin.compression.acquisition.instrument import Instrument
from mrop_plugin.compression.acquisition.ledger import Ledger
from mrop_plugin.compression.acquisition.recorder import Recorder
from mrop_plugin.compression.acquisition.settings import Settings
from mrop_plugin.compression.sealing import (
    SOFTWARE,
    band_record,
    noise_warnings,
    outlier_warnings,
    write_band,
)
from mrop_plugin.compression.sizing import advice
from mrop_plugin.execution.workers import local_workers
from mrop_plugin.operators.sampling import Coverage, analyse
from mrop_plugin.sensing.mrop import Mrop
from mrop_plugin.sensing.registry import provider
from mrop_plugin.sensing.streams import Streams


def seal(
    writer: Writer,
    settings: Settings,
    instrument: Instrument,
    recorder: Recorder,
    ledger: Ledger,
    factors: np.ndarray | None,
    model: Mrop,
    slots: np.ndarray,
) -> None:
    """`slots` hold the modulated projections of √W·v, with W not yet scaled to sum to 1."""
    recipe, geometry, band = settings.recipe, settings.geometry, instrument.band
    recorder.flush()
    streams = Streams.of(recipe.seed, 0, instrument.names)
    sampled = streams, band.frequencies, recorder.blocks, factors
    sampling = analyse(Coverage(geometry, recipe.weighting, 0, *sampled), local_workers(1, "2GB"))
    model = Mrop(sampling.layout, model.settings)
    write_band(writer, 0, band, model.flatten(slots) / np.sqrt(sampling.imaging_total))
    if factors is not None:
        writer.add("band0/gains", factors, deflate=True)

    noise = ledger.noise(recorder.scatter.noise()) if settings.noise is None else settings.noise
    record = band_record(band, sampling, model, ledger.usable, noise)
    record = replace(record, outliers=recorder.outliers.count)
    warnings = ledger.warnings(settings.rank) + _empty_slots(model)
    warnings += advice(model, sampling, record.noise_factor) + noise_warnings(record)
    warnings += outlier_warnings(record, recorder.outliers, "flag them as they arrive")
    observation = Observation(
        centre=settings.centre,
        field=settings.field,
        telescope=settings.telescope,
        start_time=recorder.start_time,
        spectral_frame=None,
        antennas=instrument.names,
        positions=((0.0, 0.0, 0.0),) * len(instrument.names),
    )
    sensing = "mrop", provider("mrop"), "acquired batch by batch", recipe.seed
    observed = geometry, recipe.weighting, observation, ledger.origin()
    finish(writer, Metadata(SOFTWARE, *sensing, *observed, (record,), tuple(warnings)))


def _empty_slots(model: Mrop) -> list[str]:
    (slots, projections), batches = model.shape, model.layout.batches
    if batches >= slots:
        return []
    return [
        f"Only {batches:,} batches came for {slots:,} modulations, so at most "
        f"{batches * projections:,} of the {model.measurements:,} measurements are independent: "
        f"give `planned_uvw`, or `modulations` of at most {batches:,}."
    ]
