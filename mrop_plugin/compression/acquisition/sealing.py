"""Ending an acquisition: its sums and its ledger, handed over to be sealed as any archive is."""

from dataclasses import replace

import numpy as np

from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.metadata import Observation
from mrop_plugin.compression.acquisition.instrument import Instrument
from mrop_plugin.compression.acquisition.ledger import Ledger
from mrop_plugin.compression.acquisition.recorder import Recorder
from mrop_plugin.compression.acquisition.settings import Settings
from mrop_plugin.compression.price import advice
from mrop_plugin.compression.sealing import Measured, Provenance, seal
from mrop_plugin.compression.survey import SurveyedBand
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.runtime.start import local_workers
from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.mrop import Mrop


def seal_acquisition(
    writer: Writer,
    settings: Settings,
    instrument: Instrument,
    recorder: Recorder,
    ledger: Ledger,
    planned_factors: np.ndarray | None,
    sensing: SensingSettings,
    slots: np.ndarray,
) -> None:
    """`slots` hold the modulated projections of √W·v, with W not yet scaled to sum to 1."""
    recipe, geometry, band = settings.recipe, settings.geometry, instrument.band
    recorder.flush()
    seen = recipe.coverage(geometry.fov, 0, instrument.names, band.frequencies, recorder.partitions)
    coverage = replace(seen, planned_factors=planned_factors)
    sampling, summary = analyse(coverage, geometry, local_workers(1, "2GB"))
    model = Mrop(summary.layout, sensing)
    noise = ledger.noise(recorder.scatter.noise()) if settings.noise is None else settings.noise
    # A noise that was stated, or that comes from the voltages' power, owes nothing to the sky.
    known = settings.noise is not None or ledger.voltage_power > 0
    sure = recorder.floor.under(recorder.scatter, noise if known else None)
    measured = Measured(
        SurveyedBand(sampling, summary, recorder.partitions, {}, noise, sure),
        model,
        model.flatten(slots) / np.sqrt(sampling.imaging_total),
        ledger.usable,
        model.noise_factor(),
        recorder.outliers,
        _empty_slots(model)
        + advice(model, summary, model.noise_factor(), recipe.quantise * bool(sure)),
    )
    observation = Observation(
        centre=settings.centre,
        field=settings.field,
        telescope=settings.telescope,
        start_time=recorder.start_time,
        spectral_frame=None,
        antennas=instrument.names,
        positions=((0.0, 0.0, 0.0),) * len(instrument.names),
    )
    observed = geometry, observation, ledger.origin(), ledger.warnings(settings.rank)
    source = Provenance("mrop", "acquired batch by batch", *observed, "flag them as they arrive")
    seal(writer, recipe, source, [band], [[measured]])


def _empty_slots(model: Mrop) -> list[str]:
    (slots, projections), batches = model.shape, model.layout.batches
    if batches >= slots:
        return []
    return [
        f"Only {batches:,} batches came for {slots:,} modulations, so at most "
        f"{batches * projections:,} of the {model.measurements:,} measurements are independent: "
        f"give `planned_uvw`, or `modulations` of at most {batches:,}."
    ]
