import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from scipy.signal import convolve2d

from mrop_plugin.products.beam import Beam, fit_beam, restore
from mrop_plugin.tasks.simulate import simulate

FWHM = math.sqrt(8 * math.log(2))


def gaussian(size, major, minor, degrees):
    """astropy turns from +x, which is west, towards north."""
    y, x = np.indices((size, size)) - size // 2
    return Gaussian2D(1, 0, 0, major / FWHM, minor / FWHM, math.radians(degrees + 90))(x, y)


@pytest.mark.parametrize(
    "shape", [(6, 4, 30), (5, 3, -60), (1.4, 0.9, 20), (60, 2.5, 75), (90, 70, -10)]
)
def test_a_gaussian_is_recovered(shape):
    beam = fit_beam(7 * gaussian(256, *shape), 2.0)
    found = beam.major / 2, beam.minor / 2, math.degrees(beam.angle)
    assert found == pytest.approx(shape, rel=1e-3)


def test_noise_and_grating_lobes_are_ignored():
    lobe = gaussian(128, 8, 5, 40)
    psf = lobe + np.roll(lobe, 20, 0) + np.random.default_rng(0).normal(0, 0.02, lobe.shape)
    beam = fit_beam(psf, 1)
    assert (beam.major, beam.minor) == pytest.approx((8, 5), rel=0.07)


def test_a_lobe_on_a_plateau_keeps_its_own_width():
    beam = fit_beam(0.55 * gaussian(128, 4, 4, 0) + 0.45 * gaussian(128, 90, 90, 0), 1)
    assert 4 < beam.minor <= beam.major < 8


@pytest.mark.parametrize(
    "psf",
    [
        np.zeros((16, 16)),
        np.ones((16, 16)),
        np.full((16, 16), np.nan),
        np.eye(16),
        np.ones((1, 1)),
        np.pad([[1.0]], 8),
        np.pad([[1.0]], 8, constant_values=np.inf),
        np.abs(np.random.default_rng(1).normal(size=(32, 32))),
    ],
)
def test_any_psf_gives_a_usable_beam(psf):
    beam = fit_beam(psf, 1.0)
    assert 0.49 < beam.minor <= beam.major < 33
    assert abs(beam.angle) <= math.pi / 2


def test_the_beam_is_wscleans(wsclean, tmp_path):
    made = simulate(out=tmp_path / "a.ms", sky="point", integrations=30, declination=-15)
    scale = f"{made.cell_arcsec / 2}asec"
    options = ["-size", 256, 256, "-scale", scale, "-weight", "uniform", "-make-psf"]
    wsclean("-name", tmp_path / "w", *options, made.path)
    psf, header = fits.getdata(tmp_path / "w-psf.fits", header=True)
    beam = fit_beam(psf[0, 0], header["CDELT2"])
    assert (beam.major, beam.minor) == pytest.approx((header["BMAJ"], header["BMIN"]), rel=0.1)
    assert abs((math.degrees(beam.angle) - header["BPA"] + 90) % 180 - 90) < 10


@pytest.mark.parametrize("major", [4, 40])
def test_restoring_is_a_convolution_that_does_not_wrap(major):
    model, residual = np.random.default_rng(2).random((2, 24, 24))
    restored = restore(model, residual, Beam(3 * major, 3 * 2.5, math.radians(25)), 3)
    expected = convolve2d(model, gaussian(49, major, 2.5, 25), "same") + residual
    np.testing.assert_allclose(restored, expected, atol=1e-8)
