import numpy as np
import pytest
from astropy.io import fits
from scipy.optimize import brentq

from mrop_plugin.core.errors import OptionError
from mrop_plugin.simulation.skies import exponentiate, load_sky


@pytest.mark.parametrize("name", ["galaxy", "field", "point"])
@pytest.mark.parametrize("size", [16, 50, 256])
def test_built_in_skies_are_positive_with_a_peak_of_one(name, size):
    sky = load_sky(name, size)
    assert sky.shape == (size, size) and sky.min() == 0 and sky.max() == 1


@pytest.mark.parametrize("dynamic_range", [30, 1e3, 1e5])
def test_exponentiation_reaches_the_dynamic_range(dynamic_range):
    sky = load_sky("galaxy", 128, dynamic_range)
    assert sky.max() == pytest.approx(1)
    assert 1 / np.percentile(sky[sky > 0], 5) == pytest.approx(dynamic_range, rel=0.01)


def test_exponentiation_is_the_papers_curve():
    sky = np.linspace(0, 1, 1001)
    faint = np.percentile(sky[1:], 5)
    zeta = brentq(lambda z: z - (1 + z * 1e-5) ** (1 / faint), 1e3, 1e6)
    np.testing.assert_allclose(exponentiate(sky, 1e5), (zeta**sky - 1) / zeta, rtol=1e-3)


@pytest.mark.parametrize("name", ["point", "empty"])
def test_a_flat_sky_cannot_be_exponentiated(name):
    with pytest.raises(OptionError, match="--dynamic-range"):
        load_sky(name, 16, 100)


def test_an_image_is_padded_about_its_centre_and_blanks_are_zero(tmp_path):
    image = np.full((21, 30), np.nan)
    image[10, 15] = 3
    fits.writeto(tmp_path / "a.fits", image)
    assert np.array_equal(load_sky(tmp_path / "a.fits"), 3 * load_sky("point", 30))


def test_resampling_bins_and_keeps_the_flux(tmp_path):
    image = np.random.default_rng(0).random((64, 64))
    fits.writeto(tmp_path / "a.fits", image)
    binned = image.reshape(32, 2, 32, 2).sum(axis=(1, 3))
    np.testing.assert_allclose(load_sky(tmp_path / "a.fits", 32), binned)
    assert load_sky(tmp_path / "a.fits", 90).sum() == pytest.approx(image.sum())
