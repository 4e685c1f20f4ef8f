"""An archive's bins in xarray, against the visibilities that they were made from."""

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin import OptionError
from tests import sets

SEEN = sets.observe(times=60, interval=10.0, channels=8, width=1e6)


def bins_of(folder, **options):
    ms = sets.write(folder / "a.ms", SEEN)
    made = mrop_plugin.compress(ms, out=folder / "a.mrop", bands=2, **sets.IMAGE, **options)
    return mrop_plugin.open_archive(made.path).to_xarray()


def test_each_bin_is_the_sky_at_its_own_uvw_and_frequency(tmp_path):
    lazy = bins_of(tmp_path, average=0.05)
    assert len(lazy.VISIBILITY.chunks[0]) == 2 and lazy.polarization == "I"
    bins = lazy.compute()
    assert bins.sizes["bin"] < SEEN.data.size / 5
    x, y, flux = np.transpose(sets.SOURCES)
    metres = sets.Observed.metres(type("Bins", (), {"uvw": bins.UVW.values}), x, y, **sets.IMAGE)
    sky = np.exp(2j * np.pi * metres * bins.frequency.values[:, None] / sets.C) @ flux
    chi2 = np.mean(abs(bins.VISIBILITY - sky) ** 2 * bins.WEIGHT) / 2
    assert float(chi2) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("sensing", ["classical", "averaged"])
def test_with_no_averaging_the_bins_are_the_visibilities(sensing, tmp_path):
    exact = {"average": 0, "quantise": 0} if sensing == "averaged" else {}
    bins = bins_of(tmp_path, sensing=sensing, **exact).compute()
    first, second = bins.baseline_antenna1_name, bins.baseline_antenna2_name
    one = bins.isel(
        bin=(first == "ant01") & (second == "ant04") & (abs(bins.frequency - 1.405e9) < 1)
    )
    rows = (SEEN.antenna1 == 1) & (SEEN.antenna2 == 4) & ~SEEN.flag[:, 5]
    assert one.time.values + 3506716800 == pytest.approx(SEEN.time[rows], abs=1e-3)
    assert one.VISIBILITY.values == pytest.approx(SEEN.data[rows, 5], abs=1e-5)
    # So small a field needs w only roughly.
    assert (abs(one.UVW.values - SEEN.uvw[rows]) < [0.01, 0.01, 1]).all()
    assert set(one.band.values) == {1}


def test_a_projection_has_no_bins(tmp_path):
    with pytest.raises(OptionError, match="keeps no bins"):
        bins_of(tmp_path, sensing="mrop")
