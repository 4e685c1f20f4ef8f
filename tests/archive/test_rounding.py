"""Rounding costs what is said, biases nothing, and is left out where the noise is in doubt."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import convolve1d

import mrop_plugin
from mrop_plugin import OptionError
from mrop_plugin.archive.codecs.rounding import rounded, unrounded
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.sensing.streams import Streams
from tests import reference, sets

NOISE = 0.05


@pytest.fixture
def compress(tmp_path):
    def run(seen, name="x", **options):
        ms = tmp_path / "x.ms"
        ms = ms if seen is None else sets.write(ms, seen)
        return mrop_plugin.compress(ms, out=tmp_path / f"{name}.mrop", **sets.IMAGE | options)

    return run


def operator(archive):
    return mrop_plugin.open_archive(archive.path).operator()


def sure_noise(archive):
    record = read_contents(archive.path).metadata.bands[0]
    return record.step / record.quantise


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
@pytest.mark.parametrize(
    "model",
    [
        {"sensing": "averaged"},
        {"sensing": "averaged", "average": 0},
        {"sensing": "mrop", "measurements": 3000},
        {"sensing": "crop", "measurements": 4000},
        {"sensing": "dirty"},
    ],
    ids=str,
)
def test_the_image_gains_the_noise_that_is_reported(model, weighting, compress, dirty):
    seen = sets.observe(antennas=20, times=40, interval=400, sources=())
    options = {"weighting": weighting, "size": 128, "cell": 10, **model}
    exact, coarse = (
        compress(seen, quantise=0, **options),
        compress(None, "y", quantise=2, **options),
    )
    added = np.var(dirty(coarse.path) - dirty(exact.path))
    said = coarse.bands[0].image_noise_jy ** 2 - exact.bands[0].image_noise_jy ** 2
    assert added == pytest.approx(said, rel=0.15)
    ratio = coarse.bands[0].image_noise_jy / exact.bands[0].image_noise_jy
    assert coarse.noise_factor / exact.noise_factor == pytest.approx(ratio)
    assert (exact.quantise, coarse.quantise) == (0, 2 / 32 if model["sensing"] == "dirty" else 2)


def test_the_default_costs_one_percent_and_saves_nine_tenths(compress):
    made = compress(sets.observe(antennas=20, times=40, sources=()), sensing="averaged", average=0)
    assert made.noise_factor == pytest.approx((1 + 1 / 48) ** 0.5)
    assert sure_noise(made) == pytest.approx(NOISE, rel=0.03)
    # The entropy of a Gaussian in steps of half its deviation is 3.05 bits.
    assert 8 * made.measurement_bytes / made.measurements == pytest.approx(6.1, abs=0.25)


@pytest.mark.parametrize("value", [0.02, 0.2, 1e4 + 0.3])
@pytest.mark.parametrize("noise", [0, 0.25, 2])
def test_no_value_is_biased_however_coarse_the_step(value, noise):
    count, streams = 2**21 + 5, Streams.of(0, 0, ())
    values = (value + noise * np.random.default_rng(0).normal(size=count)).astype(np.float32)
    errors = unrounded(rounded(values, 1.0, streams), count, "<f4", 1.0, streams) - values
    assert abs(errors.mean(dtype=float)) < 2.5e-3
    assert errors.var() == pytest.approx(1 / 12, rel=0.01) and abs(errors).max() < 0.502


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_a_source_far_under_the_noise_survives_beside_one_far_above_it(sensing, compress, tmp_path):
    """The same noise and bright source, with and without the faint one, at several seeds."""
    seen = sets.observe(antennas=30, times=60, channels=16, sources=[(16, 16, 1e4 * NOISE)])
    faint = replace(seen, data=seen.data + 1e-3 * NOISE * seen.fringes(22, 9)[..., 0])
    sources = [sets.write(tmp_path / f"{n}.ms", own) for n, own in enumerate((seen, faint))]
    options = {"sensing": sensing, "average": 0, "weighting": "natural", **sets.IMAGE}
    options |= {"measurements": 400_000} if sensing == "mrop" else {}
    made = [mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), **options) for ms in sources]
    assert all(own.quantise for own in made)
    without, within = map(operator, made)
    found = without.dirty(within.measurements.astype(complex) - without.measurements)[9, 22]
    assert found == pytest.approx(1e-3 * NOISE, rel=0.15)


@pytest.mark.parametrize("interval", [30, 1200, 20_000])
@pytest.mark.parametrize("channels", [1, 4, 16])
def test_data_without_noise_keep_their_floats(interval, channels, compress):
    sources = [(3, 4, 5.0), (29, 27, 3.0), (30, 2, 1.0)]
    seen = sets.observe(interval=interval, channels=channels, noise=0, sources=sources)
    made = compress(seen)
    assert (made.quantise, made.noise_factor) == (0, 1) and "Rounding      none" in str(made)


@pytest.mark.parametrize("flux", [1, 30, 1e3, 1e5])
@pytest.mark.parametrize("interval", [120, 1200])
def test_a_bright_sky_is_never_taken_for_noise(flux, interval, compress):
    sources = [(2, 3, flux), (28, 30, flux / 2)]
    made = compress(sets.observe(antennas=12, channels=1, interval=interval, sources=sources))
    assert not made.quantise or sure_noise(made) < 1.3 * NOISE


def test_a_polarised_sky_between_distant_snapshots_is_not_taken_for_noise(tmp_path):
    seen = sets.observe(antennas=14, times=4, channels=1, interval=1800, noise=0)
    with sets.edit(ms := sets.write(tmp_path / "x.ms", seen)) as main:
        noise = np.random.default_rng(0).normal(0, 1e-3, (main.nrows(), 1, 4)).view(complex)
        main.putcol("DATA", main.getcol("DATA") + noise)
    assert mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **sets.IMAGE).quantise == 0


@pytest.mark.parametrize("quiet_share", [0.1, 0.4])
@pytest.mark.parametrize("louder", [4, 30])
@pytest.mark.parametrize("by", ["baseline", "time"])
def test_the_step_follows_the_quiet_data_where_weights_are_wrong(quiet_share, louder, by, compress):
    seen = sets.observe(antennas=20, times=100, sources=())
    key = np.hypot(*seen.uvw.T[:2]) if by == "baseline" else seen.time
    loud = key < np.quantile(key, 1 - quiet_share)
    made = compress(replace(seen, data=seen.data * np.where(loud, louder, 1)[:, None]))
    # Even an image of the quiet data alone then gains under 5% in noise.
    assert sure_noise(made) < 2.2 * NOISE


def test_errors_of_gain_are_not_taken_for_noise(compress):
    seen = sets.observe(antennas=12, channels=16, sources=[(16, 16, 100.0)])
    jitter = np.random.default_rng(0).normal(1, 0.02, (len(seen.time), 1))
    made = compress(replace(seen, data=seen.data * jitter))
    assert sure_noise(made) == pytest.approx(NOISE, rel=0.1)


def test_smoothed_channels_of_a_single_integration_are_still_rounded(compress):
    seen = sets.observe(antennas=20, times=1, channels=64, width=1e5, flagged=0, sources=())
    plain = replace(seen, data=seen.data * seen.weight**0.5, weight=np.ones_like(seen.weight))
    made = compress(replace(plain, data=convolve1d(plain.data, [0.25, 0.5, 0.25], axis=1)))
    assert 0 < sure_noise(made) < NOISE * 0.375**0.5


@pytest.mark.parametrize("limit", [1, 1.004, 1.1])
def test_max_noise_includes_the_price(limit, compress):
    made = compress(sets.observe(), max_noise=limit)
    assert made.noise_factor <= limit
    assert made.noise_factor == pytest.approx(min(limit, (1 + 1 / 48) ** 0.5), abs=1e-5)


def test_a_rounded_dirty_image_gives_the_same_model(tmp_path):
    made = mrop_plugin.simulate(out=tmp_path / "x.ms", size=64, integrations=100, noise=0.3)
    options = {"size": 64, "cell": made.cell_arcsec, "sensing": "dirty", "out": tmp_path / "x"}
    exact, found = (mrop_plugin.image(made.path, quantise=q, **options) for q in (0, 0.5))
    assert found.archive.measurement_bytes < exact.archive.measurement_bytes / 1.5
    assert mrop_plugin.snr(found.model, made.sky) > mrop_plugin.snr(exact.model, made.sky) - 0.2


def test_a_yardstick_is_not_rounded(compress):
    assert compress(sets.observe(), sensing="classical").quantise == 0
    with pytest.raises(OptionError, match="keeps exact visibilities: leave out --quantise"):
        compress(None, "y", sensing="classical", quantise=0.5)


def test_a_coarse_step_is_warned_of(compress):
    assert "lower --quantise" in " ".join(compress(sets.observe(), quantise=3).warnings)


@pytest.mark.parametrize("sensing", ["averaged", "mrop", "dirty"])
def test_a_stranger_reads_rounded_values_and_weights_that_are_products(sensing, compress):
    seen, rng = sets.observe(antennas=13, times=8, channels=6), np.random.default_rng(0)
    antenna, channel = rng.lognormal(0, 0.3, 13), rng.lognormal(0, 0.3, 6)
    weight = np.outer(antenna[seen.antenna1] * antenna[seen.antenna2], channel)
    weight[::7, 2] *= 3
    jitter = rng.uniform(-3, 3, 8).repeat(78)
    made = compress(replace(seen, weight=weight, time=seen.time + jitter), sensing=sensing)
    matrix, measurements = reference.read(made.path)
    ours, image = operator(made), rng.random((sets.SIZE, sets.SIZE))
    assert made.quantise and sets.difference(ours.measurements, measurements) < 1e-6
    assert sets.difference(ours.model(image), matrix @ image.ravel()) < 1e-5
