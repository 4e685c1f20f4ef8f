"""The misfit's derivatives, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.calibration import skies
from mrop_plugin.calibration.misfit import HELD_OUT, Misfit
from mrop_plugin.core.gains import Gains
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.operators.opening import open_band
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.start import local_workers
from tests import sets
from tests.calibration.drifting import drifting

TRUTH = drifting(antennas=7, times=30, width=60e6)


def posed(sensing, folder):
    """The misfit of the true sky, and some gains at every fourth time."""
    ms, workers = sets.write(folder / "a.ms", TRUTH.observed()), local_workers(2, "1GB")
    made = mrop_plugin.compress(ms, out=folder / "a.mrop", sensing=sensing, **sets.IMAGE)
    contents = read_contents(made.path)
    band = open_band(contents, 0, workers)
    bands = [ArchiveBand(band, contents.metadata.geometry, workers, DiskCache())]
    sky, gains = np.zeros((1, 32, 32)), Gains.unit(TRUTH.clean.names, 1.5e9).every(960, TRUTH.times)
    for x, y, flux in sets.SOURCES:
        sky[0, y, x] = flux
    gains = replace(gains, logs=0.1 * drawn(gains, 0))
    problem = JointBands(bands, [1], DiskCache())
    whole = skies.as_one(skies.imaged(problem, sky))
    return Misfit(problem, bands, whole, gains, DiskCache()), gains


def drawn(gains, seed):
    return np.random.default_rng(seed).normal(size=(*gains.logs.shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("sensing", ["classical", "averaged", "mrop", "crop"])
def test_the_pull_is_the_gradient(sensing, tmp_path):
    misfit, gains = posed(sensing, tmp_path)
    here = misfit.of(gains)
    # A step that is only random may be so near level that rounding shows.
    step = 1e-3 * (drawn(gains, 1) + here.pull / here.pull.std())
    up, down = (misfit.of(replace(gains, logs=gains.logs + own)) for own in (step, -step))
    assert up.fitted - down.fitted == pytest.approx(-4 * np.vdot(here.pull, step).real, rel=5e-3)
    assert 0.3 < here.held_out / here.fitted * (HELD_OUT - 1) < 3


@pytest.mark.parametrize("sensing", ["classical", "averaged"])
def test_the_curvature_is_the_diagonal_of_the_jacobians_square(sensing, tmp_path):
    misfit, gains = posed(sensing, tmp_path)
    diagonal = misfit.curvature(misfit.of(gains)).diagonal / (1 - 1 / HELD_OUT)
    operator = misfit._bands[0].operator

    def measured(logs):
        moved = replace(gains, logs=logs)
        return operator.total(lambda chunk: [chunk.sum(lambda points: points.measurements(moved))])

    for place in [(0, 0, 0), (3, 2, 0), (3, 2, 1), (7, 6, 1), (8, 4, 0)]:
        step = np.zeros_like(gains.logs)
        step[place] = 0.01j
        up, down = (np.concatenate(measured(gains.logs + way * step)) for way in (1, -1))
        assert diagonal[place] == pytest.approx(np.sum(abs((up - down) / 0.02) ** 2), rel=5e-3)
