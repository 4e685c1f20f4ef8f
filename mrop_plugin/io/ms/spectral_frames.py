"""Putting the channels of Measurement Sets in another frame."""

from dataclasses import replace

import numpy as np

from mrop_plugin.core.doppler import KNOWN_FRAMES, Doppler
from mrop_plugin.core.errors import DataError
from mrop_plugin.io.ms.dataset import Dataset, NewChannels, StoredWindow
from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.resampling import new_channels, new_width

# Channels are even if their spacings agree to this part.
_EVEN = 0.01
# Metres from the Earth's centre, between which a telescope lies.
_ON_EARTH = 6.3e6, 6.45e6


def in_frame(dataset: Dataset, frame: str) -> Dataset:
    """`frame` is as SPECSYS spells it. Windows that are in it already are left as they are."""
    if all(source.setup.spectral_frame == frame for source in dataset.sources):
        return dataset
    if dataset.motion:
        raise DataError(f"{dataset.label} follows {dataset.motion}: leave out --frame.")
    pairs = zip(dataset.sources, dataset.runs, strict=True)
    return replace(dataset, sources=[_resampled(dataset, *pair, frame) for pair in pairs])


def _resampled(dataset: Dataset, source: StoredWindow, runs: RowRanges, frame: str) -> StoredWindow:
    setup, where = source.setup, f"Window {source.setup.window} of {source.path}"
    if (stored := setup.spectral_frame or "an unknown frame") not in KNOWN_FRAMES:
        raise DataError(
            f"{where} is in {stored}, which cannot be converted: leave out --frame, or use CASA's "
            "mstransform."
        )
    steps = np.diff(np.sort(setup.frequencies))
    if not (len(steps) and steps.min() > (1 - _EVEN) * steps.max()):
        raise DataError(
            f"{where} does not have several evenly spaced channels, which --frame needs: leave it "
            "out with --spw."
        )
    radii = np.linalg.norm(dataset.positions, axis=1)
    placed = dataset.positions[(_ON_EARTH[0] < radii) & (radii < _ON_EARTH[1])]
    if stored == "TOPOCENT" and not len(placed):
        raise DataError(
            f"--frame needs the antennas' ITRF positions, and {source.path} lacks them."
        )
    position = tuple(np.median(placed, axis=0).tolist()) if len(placed) else (0.0, 0.0, 0.0)
    doppler = Doppler(stored, frame, dataset.aims[0], position)
    width, factors = new_width(setup.frequencies), doppler.factors(np.unique(runs.time))
    new = NewChannels(new_channels(source.frequencies, width, factors), width, doppler)
    return replace(source, resampled=new)
