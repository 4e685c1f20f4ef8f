"""The map of the local noise, and the catalogue's errors."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import mrop_plugin
from mrop_plugin.core.noise import robust_scatter
from mrop_plugin.products.noise_map import local_noise


def noise_of(shape, seed=0):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.2)
    return noise / noise.std()


def test_the_map_follows_noise_that_changes_across_the_image():
    true = np.linspace(1, 4, 500) * np.ones((400, 1))
    residual = true * noise_of(true.shape)
    residual[::40, ::40] = 1e3
    ratio = local_noise(residual, np.zeros(true.shape), 4.0, 0.5) / true
    assert np.median(ratio) == pytest.approx(1, abs=0.03) and ratio.std() < 0.08


def test_the_map_is_not_lowered_where_the_model_has_taken_in_the_errors():
    residual, model = 3 * noise_of((400, 400)), np.zeros((400, 400))
    model[120:280, 120:280] = 1
    residual[model > 0] *= 0.1
    assert local_noise(residual, model, 4.0, 1.0)[130:270, 130:270].min() > 2.2


@pytest.mark.parametrize("side", [2, 16, 61])
def test_an_image_smaller_than_a_box_has_a_map(side):
    assert_allclose(local_noise(np.full((side, side), 0.6745), np.zeros((side, side)), 9, 0), 1)


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")
    sky = {"sky": "empty", "sources": 80, "brightest": 0.3, "size": 256, "cell": 9.0}
    track = {"array": "vla-d", "integrations": 40, "integration_time": "5min", "noise": 0.004}
    made = mrop_plugin.simulate(out=folder / "x.ms", primary_beam="auto", **sky, **track)
    options = {"size": 256, "cell": 9.0, "primary_beam": "auto"}
    return made, mrop_plugin.image(made.path, out=folder / "x", **options)


def test_the_noise_image_is_that_of_the_restored_one(field):
    result = field[1]
    noise, header = fits.getdata(result.paths["noise"], header=True)
    assert header["BUNIT"] == "JY/BEAM" and np.array_equal(noise[0, 0], result.noise)
    assert np.median(noise) == pytest.approx(result.expected_rms_jy, rel=0.15)


def test_the_catalogue_errs_by_what_it_says(field):
    made, result = field
    table = Table.read(result.paths["catalogue"])
    assert len(table) == result.points > 40 and table.meta["primary_beam_corrected"]
    found = SkyCoord(table["ra"], table["dec"])
    true = SkyCoord([(source.ra_deg, source.dec_deg) for source in made.sources], unit="deg")
    nearest = found.match_to_catalog_sky(true)[0]
    east, north = true[nearest].spherical_offsets_to(found)
    fluxes = np.array([source.flux_jy for source in made.sources])[nearest]
    assert (table["flux"] / table["apparent_flux"]).max() > 2
    misses = {"ra": east.arcsec, "dec": north.arcsec, "flux": table["flux"].value - fluxes}
    for name, miss in misses.items():
        assert 0.6 < robust_scatter(miss / table[f"{name}_error"].value) < 1.5, name


def test_a_sky_without_points_has_an_empty_catalogue(tmp_path):
    made = mrop_plugin.simulate(
        out=tmp_path / "x.ms", sky="empty", size=32, integrations=5, noise=1
    )
    result = mrop_plugin.image(made.path, out=tmp_path / "x", size=32)
    table = Table.read(result.paths["catalogue"])
    assert len(table) == 0 and table["flux"].unit == "Jy"
