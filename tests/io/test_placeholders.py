"""Zeros that stand for lost data, and outliers."""

from dataclasses import replace

import numpy as np
import pytest

import mrop_plugin
from tests import sets
from tests.sets import IMAGE, difference, write

NATURAL = {"weighting": "natural", "overwrite": True, **IMAGE}


def compress(seen, folder, **options):
    return mrop_plugin.compress(
        write(folder / "a.ms", seen), out=folder / "x.mrop", **NATURAL | options
    )


def dirty_of(archive):
    return mrop_plugin.open_archive(archive.path).operator().dirty()


@pytest.mark.parametrize("memory", ["2GB", "1MB"])
def test_a_dead_antenna_is_left_out_and_counted(memory, tmp_path):
    seen = sets.observe(times=90, channels=9)
    dead = ((seen.antenna1 == 2) | (seen.antenna2 == 2))[:, None] & ~seen.flag
    given = replace(seen, data=seen.data * ~dead)
    archive = compress(given, tmp_path, sensing="classical", memory=memory)
    assert archive.zeros == dead.sum()
    assert difference(dirty_of(archive), replace(seen, flag=seen.flag | dead).dirty()) < 1e-5
    checked = mrop_plugin.image(archive.path, out=tmp_path / "x", against=tmp_path / "a.ms")
    assert checked.warnings[:-1] == archive.warnings and "lacks Stokes Q" in checked.warnings[-1]


@pytest.mark.parametrize("memory", ["2GB", "1MB"])
def test_a_column_of_zeros_images_as_zeros(memory, tmp_path):
    seen = sets.observe(times=90, channels=9)
    archive = compress(replace(seen, data=0 * seen.data), tmp_path, memory=memory)
    result = mrop_plugin.image(archive.path, out=tmp_path / "x", against=tmp_path / "a.ms")
    assert archive.visibilities == np.count_nonzero(~seen.flag)
    assert not result.image.any() and not result.against.any()
    assert "compress the set again" not in " ".join(result.warnings)


@pytest.mark.parametrize("cell", [None, 20])
def test_a_set_whose_uvw_are_all_zero_is_refused(cell, observed, tmp_path):
    with pytest.raises(mrop_plugin.DataError, match="All UVW"):
        compress(replace(observed, uvw=0 * observed.uvw), tmp_path, cell=cell)


def spoilt(seen, pattern):
    """`seen` with interference of 400 times the noise, and where that is."""
    rng, (rows, channels) = np.random.default_rng(3), np.indices(seen.flag.shape)
    moment = rows // 21
    where = {
        "spikes": rng.random(seen.flag.shape) < 0.01,
        "bursts": np.isin(moment, (0, 40, 41)),
        "carrier": channels == 4,
    }[pattern]
    phase = 0 if pattern == "carrier" else rng.random(where.shape)
    return replace(
        seen, data=seen.data + 20 * where * np.exp(2j * np.pi * phase)
    ), where & ~seen.flag


@pytest.mark.parametrize(
    ("channels", "pattern"),
    [(1, "spikes"), (1, "bursts"), (12, "spikes"), (12, "bursts"), (12, "carrier")],
)
def test_interference_is_warned_of_and_clipped(channels, pattern, tmp_path):
    clean = sets.observe(times=120, channels=channels, interval=10, width=1e6)
    seen, bad = spoilt(clean, pattern)
    kept = compress(seen, tmp_path, sensing="classical")
    (warning,) = [text for text in kept.warnings if "--clip" in text]
    power = (seen.weight * abs(seen.data - clean.data) ** 2)[~seen.flag].mean()
    said = float(warning.split(" about ")[1].split()[0])
    assert said == pytest.approx((1 + power / 0.05**2) ** 0.5, rel=0.15)

    clipped = compress(seen, tmp_path, sensing="classical", clip=6)
    assert kept.outliers == clipped.outliers == bad.sum()
    assert clipped.visibilities == kept.visibilities - bad.sum()
    assert difference(dirty_of(clipped), replace(clean, flag=clean.flag | bad).dirty()) < 1e-5


@pytest.mark.parametrize("noise", [0, 1e-3, 0.1, 10])
@pytest.mark.parametrize(("interval", "channels"), [(10, 1), (600, 1), (600, 3), (3000, 12)])
def test_a_bright_sky_is_not_clipped(noise, interval, channels, tmp_path):
    seen = sets.observe(10, 48, channels, interval, noise=noise)
    archive = compress(seen, tmp_path, clip=6)
    assert archive.outliers < 1e-3 * archive.visibilities


@pytest.mark.parametrize(("channels", "bands"), [(16, 1), (16, 4), (32, 8)])
def test_a_sky_that_changes_much_between_channels_is_no_interference(channels, bands, tmp_path):
    """Bright sources at a beam's edge fade by a factor of three from one channel to the next."""
    seen = sets.observe(
        20, 60, channels, interval=30, width=0.8e9 / channels, noise=0.02, sources=()
    )
    steep = 10 * 3.0 ** -np.arange(channels)[:, None] * [1, 0.4, 0] + [0.1, 0.05, 0.2]
    sky = np.sum(seen.fringes(np.array([150, -90, 30]), np.array([60, 120, -40])) * steep, axis=-1)
    archive = compress(replace(seen, data=seen.data + sky), tmp_path, bands=bands)
    assert not any("--clip" in text for text in archive.warnings)


@pytest.mark.parametrize(("flux", "wide"), [(0.01, [4, 5]), (1.0, [4])])
def test_a_carrier_is_still_found_in_coarse_channels(flux, wide, tmp_path):
    seen = sets.observe(times=60, channels=12, interval=10, width=50e6, sources=[(20, 9, flux)])
    bad = np.isin(np.arange(12), wide) & ~seen.flag
    archive = compress(replace(seen, data=seen.data + 20 * bad), tmp_path)
    assert archive.outliers == pytest.approx(bad.sum(), rel=0.05)


def test_a_fringe_that_quickens_at_the_end_of_a_track_is_no_outlier(small_set, tmp_path):
    assert not mrop_plugin.compress(small_set, out=tmp_path / "x.mrop", bands=4, **IMAGE).outliers


def test_plan_a_large_set_and_the_check_clip_alike(tmp_path):
    seen, bad = spoilt(sets.observe(times=120, channels=12, interval=10, width=1e6), "spikes")
    archive, ms = compress(seen, tmp_path, clip=6, memory="1MB"), tmp_path / "a.ms"
    assert archive.outliers == bad.sum()
    assert mrop_plugin.plan(ms, clip=6, **IMAGE).visibilities == archive.visibilities
    result = mrop_plugin.image(archive.path, out=tmp_path / "x", against=ms)
    assert result.against_rms_jy < 1.5 * result.against_expected_rms_jy
    assert result.warnings[:-1] == archive.warnings and "lacks Stokes Q" in result.warnings[-1]
