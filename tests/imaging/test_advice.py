"""Warnings about spectra and frequencies name the true cause, and only when there is one."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from tests import sets
from tests.imaging import wide


def imaged(seen, folder, **options):
    ms = sets.write(folder / "x.ms", seen)
    return mrop_plugin.image(ms, out=folder / "x", threads=1, **wide.IMAGE | options)


def with_a_source(spectrum):
    seen = wide.observe(points=wide.POINTS[:0])
    fringes = seen.fringes(20, 40, wide.SIZE, wide.CELL)[..., 0]
    return replace(seen, data=seen.data + fringes * spectrum(seen.frequencies / wide.CENTRE))


@pytest.mark.parametrize(
    "spectrum", [lambda nu: 0.2 * nu**-5, lambda nu: np.exp(-(((nu - 0.95) / 0.25) ** 2))]
)
def test_a_curved_spectrum_is_no_line_and_the_advice_helps(spectrum, tmp_path):
    found = imaged(with_a_source(spectrum), tmp_path, bands=8)
    (warning,) = [text for text in found.warnings if "--terms 0" in text]
    assert "line" not in warning and "x = 20, y = 40" in warning
    better = mrop_plugin.image(
        tmp_path / "x.ms", out=tmp_path / "y", bands=8, terms=0, **wide.IMAGE
    )
    left = [max(abs(band.residual[40, 20]) for band in own.bands) for own in (found, better)]
    assert left[1] < left[0] / 3


@pytest.mark.parametrize(("channel", "sign"), [(1, 1), (6, 1), (11, -1)])
def test_a_line_on_a_continuum_is_put_in_its_band(channel, sign, tmp_path):
    seen = with_a_source(lambda nu: 0.3 * nu**-0.7 + 0.2 * sign * (np.arange(16) == channel))
    (warning,) = [text for text in imaged(seen, tmp_path, bands=8).warnings if "--terms 0" in text]
    assert warning.startswith(f"Band {channel // 2}:") and "spectral line" in warning


def test_the_sidelobes_of_a_source_outside_are_no_line(tmp_path):
    seen = wide.observe()
    outside = seen.fringes(100, 70, wide.SIZE, wide.CELL)[..., 0] * (np.arange(16) < 2)
    found = imaged(replace(seen, data=seen.data + 0.3 * outside), tmp_path, bands=8)
    assert not any("spectral line" in text for text in found.warnings)


@pytest.mark.parametrize("flagged", [0, 3])
def test_a_band_says_where_its_weight_lies(flagged, tmp_path):
    seen = sets.observe(channels=16, width=4e6, flagged=0)
    seen = replace(seen, flag=seen.flag | (np.arange(16) < flagged))
    found = imaged(seen, tmp_path, bands=4, weighting="natural", dirty_only=True)
    expected = np.average(
        seen.frequencies[:4], weights=(seen.weight * ~seen.flag)[:, :4].sum(axis=0)
    )
    assert found.bands[0].weighted_frequency_hz == pytest.approx(expected, abs=1e3)
    assert fits.getval(found.bands[0].paths["dirty"], "WTFREQ") == pytest.approx(expected, abs=1e3)
    told = [
        text for text in found.warnings if text.startswith("Band 0: The data's weight is centred")
    ]
    assert len(told) == len(found.warnings) == bool(flagged)
