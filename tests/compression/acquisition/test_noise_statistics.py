"""The paper's noise statistics, by Monte Carlo over the noise and the random numbers.

With τ² a visibility's variance, CROP's noise is white with variance 2τ²‖w_b‖²/P in batch b, and
MROP's with 2τ²‖w‖²/PM. Our measurements are the paper's over √2, and ‖w‖² = ΣW = 1.
"""

import numpy as np
import pytest

from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.units import ARCSEC, LIGHT_SPEED
from mrop_plugin.sensing.crop import Crop
from mrop_plugin.sensing.layout import Layout, Windows
from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.mrop import Mrop
from mrop_plugin.sensing.streams import Streams

TAU, BATCHES, P, M, TRIALS = 0.7, 6, 4, 3, 2000
SECOND, FIRST = np.tril_indices(9, -1)


def imaging_weights(track, weighting):
    """(batch, baseline), summing to 1."""
    cells = (track[:, FIRST, :2] - track[:, SECOND, :2]) * 1.4e9 / LIGHT_SPEED * 32 * 12 * ARCSEC
    cells = np.floor(cells * np.sign(cells[..., 1:])).reshape(-1, 2)
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    weights = 1 / counts[cell] if weighting == "uniform" else np.ones(len(cells))
    return weights.reshape(len(track), -1) / weights.sum()


def thermal(rng, *shape):
    return TAU / 2**0.5 * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def assert_white(draws, variances):
    scaled, limit = draws / np.sqrt(variances), 4.5 / len(draws) ** 0.5
    assert np.abs(scaled.mean(axis=0)).max() < limit
    assert np.abs(scaled.conj().T @ scaled / len(draws) - np.eye(len(variances))).max() < limit
    assert np.abs(scaled.T @ scaled / len(draws)).max() < limit
    assert np.mean(np.abs(scaled) ** 2) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
@pytest.mark.parametrize("sensing", ["crop", "dense", "sparse"])
def test_projected_noise_is_white_with_the_stated_variance(telescope, sensing, weighting):
    rng, weights = np.random.default_rng(0), imaging_weights(telescope.track(BATCHES)[1], weighting)
    batch, shares = np.arange(BATCHES).repeat(len(FIRST)), weights.sum(axis=1)
    pairs = (np.tile(antenna, BATCHES).astype(np.int16) for antenna in (FIRST, SECOND))
    windows = Windows(*pairs, batch, np.arange(len(batch)))
    draws = []
    for seed in range(TRIALS):
        streams = Streams.of(seed, 0, telescope.array.antenna_names)
        layout = Layout(Geometry(32, 12 * ARCSEC), streams, 0, 0, 0, 1, 1, shares, shares)
        if sensing == "crop":
            model = Crop(layout, SensingSettings(projections=P))
        else:
            model = Mrop(layout, SensingSettings(None, P, M, sensing, 0))
        draws.append(model.forward(windows, np.sqrt(weights).ravel() * thermal(rng, len(batch))))
    in_slots = {"crop": shares, "dense": np.full(M, 1 / M), "sparse": shares.reshape(-1, M).sum(0)}
    assert_white(np.array(draws), (TAU**2 * in_slots[sensing] / P).repeat(P))


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
@pytest.mark.parametrize("modulation", ["sparse", "dense"])
def test_receiver_noise_reaches_the_archive_with_that_variance(telescope, modulation, weighting):
    rng, (times, track) = np.random.default_rng(1), telescope.track(240)
    options = {"weighting": weighting, "modulation": modulation, "planned_uvw": track}
    with telescope.accumulator(projections=16, modulations=120, **options) as accumulator:
        for time, uvw in zip(times, track, strict=True):
            accumulator.add_voltages(time, uvw, thermal(rng, 9, 50))
    variance, measurements = TAU**4 / 50, telescope.measurements()
    assert telescope.noise() ** 2 == pytest.approx(variance, rel=0.03)
    assert np.sum(np.abs(measurements) ** 2) == pytest.approx(variance, rel=0.1)
    slots = measurements.reshape(120, 16)
    for neighbours in (np.roll(slots, 1, axis=0), np.roll(slots, 1, axis=1)):
        assert abs(np.vdot(slots, neighbours)) < 0.1 * variance
