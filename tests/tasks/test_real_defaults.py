"""`compress` and `image` with their defaults, on real sets, beside WSClean."""

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin

# Pixels a side, their size in arcsec, and the range of the model's flux in Jy.
CASES = {
    "meerkat-j1939": (1024, 2, (13, 17)),
    "vla-3c286": (256, 1, (13, 17)),
    "alma-co65": (256, 0.04, (0.6, 2.5)),
    "vlba-3c279-pol": (256, 4e-5, (20, 25)),
    "vla-3c273": (128, 0.6, (32, 36.5)),
    "vla-74mhz": (1024, 25, (75, 110)),
}
CALIBRATORS = "meerkat-j1939", "vla-3c286"
CLEAN = """-weight briggs 0 -use-wgridder -multiscale -niter 1000000 -mgain 0.8 -auto-mask 4
    -auto-threshold 1 -no-update-model-required -j 1"""


@pytest.fixture(scope="module", params=CASES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def result(name, real_set, tmp_path_factory):
    folder, (size, cell, _) = tmp_path_factory.mktemp(name), CASES[name]
    archive = mrop_plugin.compress(real_set(name), out=folder / "x.mrop", size=size, cell=cell)
    return mrop_plugin.image(archive.path, out=folder / "x", threads=1)


def robust_rms(image):
    return np.median(abs(image - np.median(image)))


def test_the_model_has_the_flux_of_the_sky(name, result):
    least, most = CASES[name][2]
    assert result.converged and least <= result.flux_jy <= most
    assert "negative" not in " ".join(result.warnings)


def test_only_the_faint_source_is_limited_by_noise(name, result):
    by_errors = name != "alma-co65"
    assert result.limited_by_errors == by_errors
    assert ("limited by errors and not by noise" in " ".join(result.warnings)) == by_errors


def test_the_restored_image_is_as_clean_as_wscleans(name, result, real_set, wsclean, tmp_path):
    size, cell, _ = CASES[name]
    grid = "-size", size, size, "-scale", f"{cell}asec", "-temp-dir", tmp_path
    wsclean(*CLEAN.split(), *grid, "-name", tmp_path / "peer", real_set(name))
    peer = fits.getdata(tmp_path / "peer-image.fits")[0, 0]
    assert robust_rms(result.image) <= 1.15 * robust_rms(peer)
    assert result.image.min() >= 1.3 * peer.min()
    worst = abs(fits.getdata(tmp_path / "peer-residual.fits")).max()
    assert abs(result.residual).max() <= 1.3 * worst
    if name in CALIBRATORS:
        assert result.peak_jy == pytest.approx(peer.max(), rel=0.03)
