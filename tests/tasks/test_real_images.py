"""The main job on real VLA data, with the solver's defaults."""

import shutil

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mrop_plugin
from mrop_plugin.sensing.registry import model_names

CORE_JY = 29.9


def agreement(model, classical):
    return mrop_plugin.snr(gaussian_filter(model, 1.7), gaussian_filter(classical, 1.7))


def test_3c391_from_its_archive_alone(real_set, tmp_path):
    ms, image = shutil.copytree(real_set("vla-3c391"), tmp_path / "a.ms"), {"size": 256, "cell": 4}
    classical = mrop_plugin.image(ms, out=tmp_path / "classical", **image)
    options = {"sensing": "mrop", "measurements": 18000, "average": 0}
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **image, **options)
    shutil.rmtree(ms)
    result = mrop_plugin.image(archive.path, out=tmp_path / "x")
    assert (archive.visibilities, archive.measurements) == (71_497, 18_000)
    assert archive.bytes <= 300_000
    assert result.converged and 7.5 <= result.flux_jy <= 9.5
    assert agreement(result.model, classical.model) >= 24


@pytest.fixture(scope="module")
def image_3c273(real_set, tmp_path_factory):
    out = tmp_path_factory.mktemp("3c273") / "x"
    return lambda **given: mrop_plugin.image(
        real_set("vla-3c273"), out=out, size=128, cell=0.6, **given
    )


@pytest.fixture(scope="module")
def classical_3c273(image_3c273):
    return image_3c273()


def test_3c273_leaves_a_small_residual(classical_3c273):
    assert classical_3c273.archive.sensing == "classical"
    assert np.sqrt(np.mean(classical_3c273.residual**2)) <= 2e-3


@pytest.mark.parametrize("sensing", ["classical", "averaged"])
def test_3c273_keeps_its_flux_in_a_wider_field(sensing, real_set, tmp_path):
    result = mrop_plugin.image(real_set("vla-3c273"), out=tmp_path / "x", cell=0.6, sensing=sensing)
    assert result.converged and result.cycles <= 15
    assert 32 <= result.flux_jy <= 36.5
    assert result.model[125:132, 125:132].sum() == pytest.approx(CORE_JY, rel=0.04)


@pytest.mark.parametrize("average", [0, 0.5])
def test_3c273_from_2000_measurements(average, image_3c273, classical_3c273):
    result = image_3c273(sensing="mrop", measurements=2000, average=average)
    assert result.archive.bytes <= 100_000
    assert 32 <= result.flux_jy <= 36.5
    assert agreement(result.model, classical_3c273.model) >= 35


@pytest.mark.parametrize("sensing", sorted(set(model_names()) - {"classical", "mrop"}))
def test_every_model_recovers_the_core_of_3c273(sensing, image_3c273):
    size = {} if sensing in ("averaged", "bda", "dirty") else {"measurements": 2000}
    result = image_3c273(sensing=sensing, **size)
    assert result.model[61:68, 61:68].sum() == pytest.approx(CORE_JY, rel=0.04)


def test_errors_that_a_plain_model_absorbs_are_still_warned_of(real_set, tmp_path):
    result = mrop_plugin.image(real_set("vla-3c286"), out=tmp_path / "x", max_cycles=8, plain=True)
    assert result.residual_rms_jy < 10 * result.expected_rms_jy
    assert "leave out --plain" in " ".join(result.warnings)
