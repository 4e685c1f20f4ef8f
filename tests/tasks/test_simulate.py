import math
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import table

from mrop_plugin.core import progress
from mrop_plugin.core.errors import DataError, OptionError, OutputError
from mrop_plugin.core.units import ARCSEC, LIGHT_SPEED
from mrop_plugin.simulation import observation
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.tasks.simulate import simulate


def read(path, column):
    with table(str(path), ack=False) as opened:
        return opened.getcol(column)


@pytest.fixture
def run(tmp_path):
    def small(**options):
        return simulate(**{"out": tmp_path / "a.ms", "size": 16, "integrations": 4, **options})

    return small


def test_data_are_the_direct_sum_across_blocks(run, monkeypatch):
    monkeypatch.setattr(observation, "_BLOCK_ROWS", 500)
    band = {"frequency": "100MHz", "channels": 3, "channel_width": "10MHz", "spectral_index": -0.7}
    made = run(array="vla-d", noise=0, integration_time="1h", **band)
    frequencies = read(made.path / "SPECTRAL_WINDOW", "CHAN_FREQ")[0]
    assert list(frequencies) == [90e6, 100e6, 110e6]
    y, x = (np.indices((16, 16)).reshape(2, -1) - 8) * made.cell_arcsec * ARCSEC
    delays = read(made.path, "UVW") @ [-x, y, np.sqrt(1 - x * x - y * y) - 1] / LIGHT_SPEED
    expected = np.exp(2j * np.pi * delays[:, None] * frequencies[:, None]) @ made.sky.ravel()
    expected *= (frequencies / 100e6) ** -0.7
    assert made.visibilities == expected.size == 4 * 351 * 3
    assert np.abs(read(made.path, "DATA") - expected[..., None]).max() < 1e-6 * made.flux_jy
    assert set(read(made.path, "INTERVAL")) == {3600}
    assert set(read(made.path, "SCAN_NUMBER")) == {1}
    assert set(np.diff(read(made.path, "TIME")).round(3)) == {0, 3600}


def test_wsclean_finds_a_source_where_it_was_put(run, tmp_path, wsclean):
    sky = np.zeros((64, 64))
    sky[40, 20] = 2.5
    fits.writeto(tmp_path / "sky.fits", sky)
    pointing = {"right_ascension": "05:30:00", "declination": "-0d30m"}
    made = run(sky=tmp_path / "sky.fits", size=None, channels=4, flagged=0.3, **pointing)
    options = ["-size", 64, 64, "-scale", f"{made.cell_arcsec}asec", "-weight", "natural"]
    wsclean("-name", tmp_path / "w", *options, "-use-wgridder", made.path)
    dirty, header = fits.getdata(tmp_path / "w-dirty.fits", header=True)
    assert dirty[0, 0, 40, 20] == dirty.max() == pytest.approx(2.5, abs=0.01)
    assert (header["CRVAL1"], header["CRVAL2"]) == pytest.approx((82.5, -0.5))


def test_uvw_has_casas_sign(run):
    made = run(declination=90)
    heights = read(made.path / "ANTENNA", "POSITION")[:, 2]
    first, second = (heights[read(made.path, name)] for name in ("ANTENNA1", "ANTENNA2"))
    np.testing.assert_allclose(read(made.path, "UVW")[:, 2], first - second, atol=1e-6)


def test_noise_is_that_of_stokes_i_and_sigma_that_of_one_part(run):
    made = run(sky="empty", noise=0.4, integrations=100)
    data = read(made.path, "DATA")
    assert data.mean(axis=-1).std() == pytest.approx(0.4, rel=0.01)
    assert data.real.std() == pytest.approx(0.4, rel=0.01)
    np.testing.assert_allclose(read(made.path, "SIGMA"), 0.4, rtol=1e-6)
    np.testing.assert_allclose(read(made.path, "WEIGHT"), 0.4**-2, rtol=1e-6)


def test_uneven_weights_match_the_noise_and_flags_hide_junk(run):
    made = run(sky="empty", noise=2, integrations=30, channels=20, weight_spread=0.5, flagged=0.3)
    data, flags, weights = (read(made.path, c) for c in ("DATA", "FLAG", "WEIGHT_SPECTRUM"))
    assert weights.mean() == pytest.approx(0.25, rel=1e-3) and weights.std() > 0.1
    assert (data.real * np.sqrt(weights))[~flags].std() == pytest.approx(1, rel=0.01)
    assert flags.mean() == pytest.approx(0.3, abs=0.005)
    assert flags.all(axis=(0, 2)).sum() == 2 and read(made.path, "FLAG_ROW").sum() >= 2 * 351
    assert np.isnan(data[flags]).any() and np.nanmedian(np.abs(data[flags])) > 1000


def test_the_seed_alone_decides_the_noise(run):
    first, same, other = (
        read(run(overwrite=True, **options).path, "DATA")
        for options in ({"threads": 1}, {"threads": 2}, {"seed": 1})
    )
    np.testing.assert_allclose(first, same, atol=1e-6)
    assert np.abs(first - other).mean() > 0.1


def test_another_set_lends_its_array(run, tmp_path):
    lender = run(array="meerkat-like").path
    made = run(array=lender, out=tmp_path / "b.ms")
    positions = read(made.path / "ANTENNA", "POSITION")
    assert np.array_equal(positions, load_array("meerkat-like").positions)
    assert read(made.path / "FIELD", "PHASE_DIR")[0, 0, 1] == math.radians(-50)
    with pytest.raises(OutputError, match="change the input"):
        run(array=lender, overwrite=True)


def test_only_a_measurement_set_is_replaced_and_only_when_asked(run, tmp_path):
    run()
    with pytest.raises(OutputError, match="--overwrite"):
        run()
    assert len(read(run(integrations=1, overwrite=True).path, "TIME")) == 351
    with pytest.raises(OutputError, match="not a Measurement Set"):
        run(out=tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.ms"]


def test_an_interruption_leaves_the_old_set(run, tmp_path):
    def interrupt(label, done, total):
        if done:
            raise KeyboardInterrupt

    run(integrations=1)
    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        run(overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.ms"]
    assert len(read(tmp_path / "a.ms", "TIME")) == 351


def test_a_full_disk_is_one_error_and_leaves_nothing(tmp_path):
    script = (
        "import resource, sys; from mrop_plugin.tasks.simulate import simulate\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, 2_000_000))\n"
        "simulate(out=sys.argv[1], sky='empty', integrations=20, channels=64)"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.ms"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 1 and "OutputError" in ended.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_a_setting_source_and_a_coarse_cell_are_warned_of(run):
    horizon, grid = run(declination=0, integration_time="5h", cell="1arcmin").warnings
    assert "2 of 4" in horizon and "--cell" in grid


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"declination": -70}, OptionError, "horizon"),
        ({"declination": 91}, OptionError, "between"),
        ({"declination": "north"}, OptionError, "--declination"),
        ({"frequency": 1.4}, OptionError, "unit"),
        ({"integration_time": 0}, OptionError, "greater than zero"),
        ({"size": 17}, OptionError, "even"),
        ({"cell": "20deg"}, OptionError, "horizon"),
        ({"sky": "galxy"}, DataError, "galaxy"),
        ({"sky": 3}, OptionError, "--sky"),
        ({"array": "vla"}, DataError, "vla-a"),
        ({"integrations": 10**6, "channels": 10**6, "channel_width": 1}, OutputError, "free"),
    ],
)
def test_bad_input_leaves_nothing(run, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
    assert not list(tmp_path.iterdir())
