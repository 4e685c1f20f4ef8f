"""What an archive says of the Measurement Sets that it came from."""

import dataclasses

import numpy as np

from mrop_plugin.archive.metadata import Observation, Origin
from mrop_plugin.compression.losses import reading_warnings
from mrop_plugin.compression.scope import Scope
from mrop_plugin.compression.sealing import Provenance
from mrop_plugin.compression.sizing import Choice
from mrop_plugin.compression.survey import Survey
from mrop_plugin.io.ms.dataset import Dataset
from mrop_plugin.io.ms.describing import read_details, read_fingerprints, read_subtables
from mrop_plugin.io.outliers import SIGMAS
from mrop_plugin.io.tally import Tally


def provenance(scope: Scope, found: list[Survey], choice: Choice) -> Provenance:
    dataset, tally = scope.dataset, found[0].tally
    origin = Origin(
        tuple(map(str, dataset.paths)),
        tuple({source.path: source.column for source in dataset.sources}.values()),
        dataclasses.asdict(dataset.selection),
        dataset.samples,
        dataset.data_bytes,
        tally.not_finite,
        tally.beyond_grid,
        tally.zeros,
        tally.zero_uvw,
        scope.reader.keep_placeholders,
        scope.reader.clip,
        any(plane.tally.cross_hands_dropped for plane in found),
        read_fingerprints(dataset),
        dataset.stored_centre,
        any(source.resampled for source in dataset.sources),
    )
    observed = scope.geometry, observation_record(dataset, tally), origin
    remedy = f"flag them, or add --clip {SIGMAS:g}"
    said = reading_warnings(scope, found), remedy
    described = read_details(dataset), read_subtables(dataset)
    return Provenance(choice.name, choice.reason, *observed, *said, *described)


def observation_record(dataset: Dataset, tally: Tally) -> Observation:
    setups = [source.setup for source in dataset.used(tally)]
    frames = {source.spectral_frame for source in dataset.used(tally)}
    channels = (setup.frequencies[np.isfinite(setup.frequencies)] for setup in setups)
    return Observation(
        dataset.centre,
        dataset.field,
        dataset.telescope,
        tally.start_time,
        frames.pop() if len(frames) == 1 else None,
        tuple(dataset.antennas),
        (),  # the subtables have the positions and the diameters
        (),
        dataset.motion,
        () if dataset.aims == [dataset.centre] else tuple(dataset.aims),
        tuple(sorted({(float(channel.min()), float(channel.max())) for channel in channels})),
    )
