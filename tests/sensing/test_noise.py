"""What an archive says of its noise, against what an empty sky shows."""

import numpy as np
import pytest

import mrop_plugin
from tests import sets

# Thousands of uv cells count, so that one draw of the noise gives its rms to a few percent.
IMAGE = {"size": 256, "cell": 16.0}


@pytest.fixture(scope="module", params=[1, 8], ids=["one channel", "many"])
def empty_sky(request, tmp_path_factory):
    channels = request.param
    times, width = (360, 1e6) if channels == 1 else (120, 3e6)
    seen = sets.observe(20, times, channels, 21600 / times, width, noise=0.7, sources=())
    return sets.write(tmp_path_factory.mktemp("empty") / "empty.ms", seen)


def rms(image):
    return float(np.sqrt(np.mean(image**2)))


@pytest.mark.parametrize("weighting", ["natural", "uniform", "briggs"])
def test_noise_factor_is_what_an_empty_sky_shows(weighting, empty_sky, tmp_path):
    def image(**options):
        out = tmp_path / "x"
        options |= {"weighting": weighting, "dirty_only": True, **IMAGE}
        return mrop_plugin.image(empty_sky, out=out, **options)

    whole = image()
    assert whole.noise_factor == 1
    assert rms(whole.dirty) == pytest.approx(whole.expected_rms_jy, rel=0.1)
    # A bin has one imaging weight, which spares it the noise that uneven ones within it would add.
    binned = image(sensing="averaged")
    assert rms(binned.dirty) == pytest.approx(binned.expected_rms_jy, rel=0.1)
    assert binned.expected_rms_jy <= 1.001 * binned.noise_factor * whole.expected_rms_jy
    assert binned.beam_major_arcsec == pytest.approx(whole.beam_major_arcsec, rel=1e-3)
    assert rms(binned.psf) < 1.02 * rms(whole.psf)
    for options in (
        {"sensing": "mrop", "measurements": 4000},
        {"sensing": "mrop", "measurements": 4000, "average": 0},
        {"sensing": "mrop", "measurements": 4000, "average": 0, "modulation": "dense"},
        {"sensing": "crop", "measurements": 4000},
    ):
        found = image(**options)
        unprojected = rms(
            (whole if "average" in options or "crop" in options.values() else binned).dirty
        )
        assert rms(found.dirty) / unprojected == pytest.approx(found.noise_factor, rel=0.1)
        assert rms(found.dirty) == pytest.approx(found.expected_rms_jy, rel=0.1)


@pytest.mark.parametrize("sensing", ["irop", "gaussian", "subsampled", "bda", "dirty"])
def test_every_other_model_knows_its_noise(sensing, tmp_path):
    seen = sets.observe(antennas=16, times=60, channels=1, interval=360, noise=0.7, sources=())
    ms = sets.write(tmp_path / "a.ms", seen)
    options = {} if sensing in ("bda", "dirty") else {"measurements": 1500}
    found = mrop_plugin.image(
        ms, out=tmp_path / "x", sensing=sensing, max_cycles=2, **IMAGE, **options
    )
    whole = mrop_plugin.image(ms, out=tmp_path / "x", dirty_only=True, **IMAGE)
    assert rms(found.dirty) == pytest.approx(found.expected_rms_jy, rel=0.1)
    assert rms(found.dirty) / rms(whole.dirty) == pytest.approx(found.noise_factor, rel=0.1)
    assert found.reduced_chi2 == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("times", "channels"), [(200, 1), (1, 200)])
def test_noise_is_measured_under_a_bright_sky_and_false_weights(times, channels, tmp_path):
    bright = [(20, 13, 30.0)]
    seen = sets.observe(10, times, channels, interval=20, width=5e5, noise=0.2, sources=bright)
    usable = np.where(seen.flag, 0, seen.weight)
    ms = sets.write(tmp_path / "a.ms", sets.replace(seen, weight=seen.weight / 700))
    result = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", weighting="natural", **sets.IMAGE)
    assert result.bands[0].image_noise_jy == pytest.approx(
        0.2 / np.sqrt(2 * usable.sum()), rel=0.04
    )


@pytest.mark.parametrize("correlations", [(9, 12), (5, 6, 7, 8), (9, 12, 10, 11)], ids=str)
def test_the_hands_difference_gives_the_noise_under_a_sky_that_changes_fast(correlations, tmp_path):
    seen = sets.observe(10, 100, 2, interval=300, noise=0, sources=[(30, 3, 100.0)])
    ms = sets.write(tmp_path / "a.ms", seen, correlations=correlations)
    shape = (*seen.data.shape, len(correlations))
    noise = np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]
    with sets.edit(ms) as main:
        main.putcol("DATA", seen.data[..., None] + 0.2 * noise / np.sqrt(seen.weight[..., None]))
    result = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", weighting="natural", **sets.IMAGE)
    assert np.median(abs(np.diff(seen.data.reshape(100, -1), 2, axis=0))) > 1
    assert result.bands[0].image_noise_jy == pytest.approx(
        0.2 / np.sqrt(2 * seen.weight[~seen.flag].sum()), rel=0.04
    )


def test_noise_that_cannot_be_measured_is_said(tmp_path):
    ms = sets.write(tmp_path / "a.ms", sets.observe(times=1, channels=1))
    result = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **sets.IMAGE)
    assert "1/σ²" in " ".join(result.warnings)
