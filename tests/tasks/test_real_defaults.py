"""`compress` and `image` with their defaults, on real sets, beside WSClean."""

import numpy as np
import pytest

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
# WSClean 3.1's restored peak, robust rms and deepest hole, and its worst residual, in Jy/beam. It
# ran as in benchmarks/real.py.
WSCLEAN = {
    "meerkat-j1939": (14.88, 0.001982, -0.01875, 0.01708),
    "vla-3c286": (13.19, 0.03943, -0.3212, 0.2523),
    "alma-co65": (0.4667, 0.05297, -0.2824, 0.3353),
    "vlba-3c279-pol": (7.806, 0.06292, -0.3827, 1.068),
    "vla-3c273": (29.9, 0.001507, -0.02033, 0.01456),
    "vla-74mhz": (6.343, 0.1273, -0.9225, 0.8848),
}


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


def test_the_restored_image_is_as_clean_as_wscleans(name, result):
    peak, rms, hole, worst = WSCLEAN[name]
    assert robust_rms(result.image) <= 1.15 * rms
    assert result.image.min() >= 1.3 * hole
    assert abs(result.residual).max() <= 1.3 * worst
    if name in CALIBRATORS:
        assert result.peak_jy == pytest.approx(peak, rel=0.03)
