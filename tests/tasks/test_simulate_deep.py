"""Points, spectra, the primary beam and gains, against direct sums and closed forms."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import table
from click.testing import CliRunner

import mrop_plugin
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.cli import cli
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.units import ARCSEC, LIGHT_SPEED
from mrop_plugin.products.primary_beam import telescope_beam
from mrop_plugin.simulation import observation
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.tasks.simulate import simulate

BAND = {"frequency": "1.5GHz", "channels": 3, "channel_width": "300MHz", "spectral_index": -0.7}


def read(path, column):
    with table(str(path), ack=False) as opened:
        return opened.getcol(column)


def column(made, name):
    return np.array([getattr(source, name) for source in made.sources])


@pytest.fixture
def run(tmp_path):
    def small(**options):
        usual = {"array": "vla-d", "size": 32, "integrations": 3, "noise": 0, "overwrite": True}
        return simulate(out=tmp_path / "a.ms", **usual | options)

    return small


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index_spread": 0.4},
        {"primary_beam": "auto"},
        {"primary_beam": "auto", "sky": "empty"},
        {"primary_beam": "auto", "index_spread": 0.4, "sky": "field", "sky_size": 16},
    ],
)
def test_data_are_the_direct_sum_of_the_apparent_sky(run, monkeypatch, options):
    # Blocks then end within integrations.
    monkeypatch.setattr(observation, "_BLOCK_ROWS", 500)
    made = run(sources=20, cell=60, integration_time="2h", threads=2, **BAND, **options)
    rows, columns = np.indices((32, 32)).reshape(2, -1)
    x, y = (
        (np.concatenate([pixels, column(made, name)]) - 16) * 60 * ARCSEC
        for pixels, name in ((columns, "x"), (rows, "y"))
    )
    delays = read(made.path, "UVW") @ [-x, y, np.sqrt(1 - x * x - y * y) - 1] / LIGHT_SPEED
    data = read(made.path, "DATA")
    for channel, frequency in enumerate((1.2e9, 1.5e9, 1.8e9)):
        fluxes = np.append(*made.sky_at(frequency, apparent=True))
        expected = np.exp(2j * np.pi * frequency * delays) @ fluxes
        assert np.abs(data[:, channel] - expected[:, None]).max() < 1e-6 * made.flux_jy


def test_sources_follow_the_counts_and_have_their_own_spectra(run):
    made = run(sky="empty", sources=1000, brightest=0.1, index_spread=0.3, **BAND)
    fluxes, indices = column(made, "flux_jy"), column(made, "spectral_index")
    assert fluxes[0] == fluxes.max() == 0.1 and made.flux_jy == pytest.approx(fluxes.sum())
    assert (fluxes > 2e-5).sum() / (fluxes > 2e-4).sum() == pytest.approx(10**0.9, rel=0.02)
    assert (indices.mean(), indices.std()) == pytest.approx((-0.7, 0.3), abs=0.03)
    np.testing.assert_allclose(made.sky_at("3GHz")[1], fluxes * 2**indices)
    for axis in (column(made, "x"), column(made, "y")):
        assert 1 < axis.min() < 2 and 30 < axis.max() < 31
        assert (axis % 1).std() == pytest.approx(12**-0.5, rel=0.1)


def test_another_night_has_the_same_sources(run):
    first = run(sources=5, cell=10, index_spread=0.3)
    second = run(sources=9, cell=10, index_spread=0.3, seed=1, array="vla-c")
    assert first.sources == second.sources[:5]


def test_json_places_the_sources_on_the_sky(tmp_path):
    options = "--size 32 --cell 1deg --integrations 1 --sources 4 --right-ascension 0 --json"
    done = CliRunner().invoke(cli, ["simulate", "--out", str(tmp_path / "a.ms"), *options.split()])
    sources = json.loads(done.stdout)["sources"]
    axes = WCS(naxis=2)
    axes.wcs.ctype, axes.wcs.crval = ["RA---SIN", "DEC--SIN"], [0, 40]
    axes.wcs.crpix, axes.wcs.cdelt = [17, 17], [-1, 1]
    pixels = [(source["x"], source["y"]) for source in sources]
    places = [(source["ra_deg"], source["dec_deg"]) for source in sources]
    assert len(sources) == 4
    np.testing.assert_allclose(axes.wcs_pix2world(pixels, 0), places, atol=1e-9)


def test_a_small_sky_has_its_flux_and_is_steeper_where_it_is_faint(run):
    made = run(size=64, sky_size=32, sky_flux=0.2, index_spread=0.3, **BAND)
    assert made.sky.shape == (64, 64) and made.sky[16:48, 16:48].sum() == pytest.approx(0.2)
    assert made.flux_jy == pytest.approx(0.2)
    lit = made.sky > 0
    indices = np.log2(made.sky_at("3GHz")[0][lit] / made.sky[lit])
    np.testing.assert_allclose(indices, -1 + 0.6 * np.sqrt(made.sky[lit] / made.sky.max()))


@pytest.mark.parametrize(("array", "arcmin_at_1ghz"), [("vla-d", 42), ("meerkat-like", 86)])
def test_the_beam_is_the_telescopes_and_shrinks_with_frequency(run, array, arcmin_at_1ghz):
    made = run(array=array, sky="empty", sources=2000, cell=150, primary_beam="auto", **BAND)
    assert not any("beam" in warning for warning in made.warnings)
    assert made.primary_beam in str(made)
    arcmin = 2.5 * np.hypot(column(made, "x") - 16, column(made, "y") - 16)
    for gigahertz in (1.2, 1.6):
        apparent, true = (made.sky_at(gigahertz * 1e9, apparent=a)[1] for a in (True, False))
        width = 2 * arcmin[apparent > true / 2].max()
        assert width == pytest.approx(arcmin_at_1ghz / gigahertz, rel=0.08)


@pytest.mark.parametrize(
    ("name", "beam"),
    [("vla-b", "VLA polynomial"), ("vla", "VLA polynomial, before 2010"), ("x", "Airy, 25 m dish")],
)
def test_a_tables_name_decides_the_beam_for_its_archive_too(run, tmp_path, name, beam):
    np.savetxt(positions := tmp_path / f"{name}.txt", load_array("vla-d").positions)
    made = run(array=positions, primary_beam="auto")
    archive = mrop_plugin.compress(made.path, out=tmp_path / "a.mrop", size=32)
    seen = read_contents(archive.path).metadata.observation
    found = telescope_beam(seen.telescope, seen.diameters, 1399.5e6, 1400.5e6, seen.start_time)
    assert made.primary_beam == found.name == beam
    assert made.warnings == found.warnings


def test_a_fits_beam_multiplies_the_sky_pixel_for_pixel(run, tmp_path):
    y, x = np.indices((32, 32))
    power = np.exp(-((x - 18) ** 2 + (y - 15) ** 2) / 200)
    fits.writeto(tmp_path / "beam.fits", power)
    made = run(sky_size=16, primary_beam=tmp_path / "beam.fits")
    np.testing.assert_allclose(made.sky_at("1.4GHz", apparent=True)[0], made.sky * power)


def test_gains_multiply_the_sky_and_leave_the_noise(run):
    usual = {"sky": "point", "noise": 0.1, "integrations": 5, "integration_time": "10min"}
    plain = run(**usual)
    noise = read(plain.path, "DATA") - 1
    made = run(phase_error=20, amplitude_error=0.1, **usual)
    time = np.arange(5).repeat(351)
    first, second = (made.gains[time, read(made.path, f"ANTENNA{n}")] for n in (1, 2))
    expected = (first * second.conj())[:, None, None] + noise
    assert plain.gains is None
    np.testing.assert_allclose(read(made.path, "DATA"), expected, atol=1e-5)


def test_gains_drift_by_their_rms_over_a_quarter_of_an_hour(run):
    errors = {"phase_error": "5deg", "amplitude_error": 0.03}
    logs = np.log(run(sky="empty", integrations=100, integration_time="5min", **errors).gains)
    for drift in (logs.real / 0.03, logs.imag / np.radians(5)):
        assert drift.std() == pytest.approx(1, rel=0.1)
        for lag in (1, 3, 12):
            correlation = np.mean(drift[lag:] * drift[:-lag]) / np.mean(drift**2)
            assert correlation == pytest.approx(np.exp(-((lag / 3) ** 2) / 2), abs=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": -1}, "--sources must be at least 0"),
        ({"brightest": 2}, "add some with --sources"),
        ({"sources": 1, "brightest": 0}, "--brightest must be at least"),
        ({"sky": "empty", "sky_flux": 1}, "positive sum"),
        ({"sky_size": 17}, "--sky-size must be even"),
        ({"sky_size": 64}, "must fit"),
        ({"sky_size": 16, "size": None}, "must fit"),
        ({"index_spread": -0.1}, "--index-spread"),
        ({"primary_beam": True}, "--primary-beam must be a name or a path"),
        ({"phase_error": -5}, "from 0 to 180"),
        ({"phase_error": "5%"}, "--phase-error"),
        ({"amplitude_error": 3}, "at most 0.5"),
    ],
)
def test_bad_values_are_refused_and_leave_nothing(run, tmp_path, options, message):
    with pytest.raises(OptionError, match=message):
        run(**options)
    assert not list(tmp_path.iterdir())
