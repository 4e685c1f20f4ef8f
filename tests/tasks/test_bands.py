import shutil

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from tests import sets

KINDS = ("dirty", "psf", "model", "residual", "image")


@pytest.fixture(scope="module")
def l_band(tmp_path_factory):
    return mrop_plugin.simulate(
        out=tmp_path_factory.mktemp("bands") / "l.ms",
        array="meerkat-like",
        sky="point",
        size=64,
        integrations=12,
        integration_time=600,
        frequency="910MHz",
        channels=8,
        channel_width="107MHz",
        spectral_index=-0.8,
        noise=0.05,
    )


def test_bands_that_are_solved_alone_give_back_the_spectral_index(l_band, tmp_path):
    options = {"size": 64, "cell": l_band.cell_arcsec, "sensing": "mrop"}
    archive = mrop_plugin.compress(l_band.path, out=tmp_path / "x.mrop", bands=4, **options)
    assert "wide" not in " ".join(archive.warnings)
    mrop_plugin.image(archive.path, out=tmp_path / "x", terms=0)
    names = {
        f"x-{part}-{kind}.fits"
        for part in ("0000", "0001", "0002", "0003", "MFS")
        for kind in KINDS
    }
    assert {path.name for path in tmp_path.glob("*.fits")} == names | {"x-MFS-noise.fits"}
    models = [fits.getdata(tmp_path / f"x-{band:04d}-model.fits", header=True) for band in range(4)]
    frequency, flux = np.log(
        [(header["CRVAL3"], model[0, 0, 30:35, 30:35].sum()) for model, header in models]
    ).T
    assert np.polyfit(frequency, flux, 1)[0] == pytest.approx(-0.8, abs=0.05)

    whole = mrop_plugin.compress(l_band.path, out=tmp_path / "whole.mrop", **options)
    assert "only a smooth spectrum" in " ".join(whole.warnings)
    assert "times the --bands" in " ".join(mrop_plugin.plan(l_band.path, **options).warnings)


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_bands_are_cut_and_combined_as_wsclean_does(weighting, real_set, wsclean, tmp_path):
    ms = shutil.copytree(real_set("vla-3c286"), tmp_path / "a.ms")
    options = {"size": 64, "cell": 1, "weighting": weighting}
    mrop_plugin.image(ms, out=tmp_path / "ours", bands=3, dirty_only=True, **options)
    like_us = "-padding 1 -weighting-rank-filter 0 -no-small-inversion -reorder -use-wgridder"
    settings = f"{like_us} -size 64 64 -scale 1asec -channels-out 3 -weight {weighting}".split()
    wsclean(*settings, "-no-mf-weighting", "-name", tmp_path / "theirs", ms)
    for part in ("0000", "0001", "0002", "MFS"):
        ours, theirs = (
            fits.getdata(tmp_path / f"{who}-{part}-dirty.fits", header=True)
            for who in ("ours", "theirs")
        )
        assert sets.difference(ours[0], theirs[0]) < 1e-4
        assert ours[1]["CRVAL3"] == pytest.approx(theirs[1]["CRVAL3"])


@pytest.mark.parametrize("sensing", ["mrop", "classical", "dirty"])
def test_a_flagged_band_is_blank_and_spoils_nothing(sensing, observed, tmp_path):
    flag = observed.flag | (np.arange(4) < 2)
    seen = sets.replace(observed, flag=flag, data=np.where(flag, np.nan, observed.data))
    ms = sets.write(tmp_path / "a.ms", seen)
    result = mrop_plugin.image(
        ms, out=tmp_path / "x", bands=2, sensing=sensing, against=ms, **sets.IMAGE
    )
    assert "Band 0: Everything in it is flagged" in " ".join(result.warnings)
    for kind in (*KINDS, "against"):
        assert not fits.getdata(tmp_path / f"x-0000-{kind}.fits").any()
        assert np.array_equal(
            *(fits.getdata(tmp_path / f"x-{p}-{kind}.fits") for p in ("MFS", "0001"))
        )
    assert result.flux_jy == pytest.approx(3.5, rel=0.05)


def test_bands_left_by_an_earlier_run_are_pointed_out(small_set, tmp_path):
    options = {"out": tmp_path / "x", "dirty_only": True, **sets.IMAGE}
    assert not mrop_plugin.image(small_set, bands=4, **options).warnings
    assert "x-0002-dirty.fits" in mrop_plugin.image(small_set, bands=2, **options).warnings[0]
