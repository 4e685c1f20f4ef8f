from dataclasses import replace

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.core.gains import Gains
from mrop_plugin.operators.bins import BaselineSubset
from mrop_plugin.operators.chunk import ChunkMaker
from mrop_plugin.operators.cutting import Cut
from mrop_plugin.operators.nodes import Interpolation
from mrop_plugin.operators.opening import open_band
from mrop_plugin.operators.uv_points import Patch
from mrop_plugin.runtime.start import local_workers
from tests import sets
from tests.sets import IMAGE, difference


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_a_source_in_the_corner_keeps_its_flux(sensing, tmp_path):
    seen = sets.observe(12, 120, 12, interval=120, noise=0.02, sources=[(0, 0, 1.0)])
    ms = sets.write(tmp_path / "a.ms", seen)
    whole = mrop_plugin.image(ms, out=tmp_path / "a", **IMAGE)
    found = mrop_plugin.image(ms, out=tmp_path / "a", sensing=sensing, **IMAGE)
    assert found.archive.measurements < whole.archive.measurements / 20
    assert found.flux_jy == pytest.approx(whole.flux_jy, rel=0.01)
    assert found.flux_jy == pytest.approx(1, rel=0.01)
    if sensing == "averaged":
        assert found.image[0, 0] == pytest.approx(whole.image[0, 0], rel=0.01)
        # With even noise, the source's dirty peak shows the sensitivity that is lost there.
        assert found.dirty[0, 0] < 0.9
        lost = found.archive.corner_noise_factor / found.archive.noise_factor
        assert 1 / found.dirty[0, 0] == pytest.approx(lost, rel=0.02)


def gaps(seen, rng):
    return seen.rows((seen.time - 5e9) % 900 < 500)


def jitter(seen, rng):
    return replace(seen, uvw=seen.uvw * rng.normal(1, 1e-3, seen.uvw.shape))


def flagged_channels(seen, rng):
    return replace(seen, flag=seen.flag | (rng.random(seen.flag.shape[1]) < 0.4))


def repeated_times(seen, rng):
    return replace(seen, time=seen.time - (seen.time - 5e9) % 60)


def rough_gains(seen, rng):
    times = np.unique(seen.time)
    logs = 0.3 * rng.normal(size=(len(times), len(seen.names), 2, 2)).view(complex)[..., 0]
    return Gains(seen.names, times, 20.0, 1.4e9, logs)


@pytest.mark.parametrize(
    "change", [None, gaps, jitter, flagged_channels, repeated_times, rough_gains]
)
def test_nodes_stand_in_for_the_visibilities_of_a_wide_field(change, tmp_path):
    rng, out = np.random.default_rng(2), tmp_path / "x.mrop"
    seen = sets.observe(antennas=5, times=300, channels=40, interval=20, width=1e6)
    seen = replace(seen, uvw=seen.uvw / 100)
    gains = change(seen, rng) if change is rough_gains else None
    ms = sets.write(tmp_path / "a.ms", change(seen, rng) if change and not gains else seen)
    mrop_plugin.compress(ms, out=out, sensing="averaged", size=32, cell=2000, memory="20MB")

    band = open_band(read_contents(out), 0, local_workers(1, "1GB")).calibrated(gains)
    whole = Cut([BaselineSubset.whole(band.sampling, n) for n in range(len(band.partitions))])
    exact = ChunkMaker(band.sampling, spectrum=band.passband.polynomials(3))
    quick = replace(exact, interpolation=Interpolation(band.sampling.coverage.fov, 1e-5))
    expected, found = exact.make(whole, room=1e9), quick.make(whole, room=1e9)
    fewer = expected.points[0].labels.size / found.points[0].labels.size
    assert fewer > (2 if change in (jitter, repeated_times) else 6)
    patch = Patch(dict.fromkeys(range(3), mrop_plugin.WGridder((32, 32), 2000 * sets.ARCSEC, 1e-9)))
    for y, x in ((0, 0), (0, 31), (31, 0), (31, 31), (9, 20)):
        image = np.zeros((3, 32, 32))
        image[:, y, x] = 1, 0.5, -0.3
        assert difference(found.forward(patch, image), expected.forward(patch, image)) < 1e-4
