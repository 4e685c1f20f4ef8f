"""`predict` takes the latest run's models, whatever earlier runs have left under its prefix."""

import os

import pytest
from astropy.io import fits

import mrop_plugin
from mrop_plugin import DataError


@pytest.fixture
def run(tmp_path):
    grid = {"size": 16, "cell": 1}
    band = {"channels": 8, "channel_width": "50MHz", "polarised": True}
    ms = mrop_plugin.simulate(
        out=tmp_path / "a.ms", sky="point", integrations=2, **grid, **band
    ).path

    def image(**options):
        for path in tmp_path.glob("*.fits"):
            os.utime(path, (0, path.stat().st_mtime - 10))
        mrop_plugin.image(ms, out=tmp_path / "sky", threads=1, **grid, **options)

    return image, lambda model=tmp_path / "sky": mrop_plugin.predict(
        ms, model=model, overwrite=True
    )


@pytest.mark.parametrize("recorded", [True, False])
def test_the_further_bands_of_an_earlier_run_are_left_out(recorded, run, tmp_path):
    image, predict = run
    image(bands=8)
    image(bands=4)
    for path in sorted(tmp_path.glob("*-model.fits")) if not recorded else ():
        modified = path.stat().st_mtime
        fits.delval(path, "NBANDS")
        os.utime(path, (0, modified))
    for done in (predict(), predict(sorted(tmp_path.glob("sky-*-model.fits")))):
        assert [path.name for path in done.models] == [f"sky-000{n}-model.fits" for n in range(4)]
        assert done.terms > 1 and "sky-0004-model.fits and 3 more" in done.warnings[0]


def test_planes_from_runs_with_different_bands_are_warned_of(run):
    image, predict = run
    image(bands=4, stokes="QU")
    image(bands=2, stokes="IV")
    assert any("runs with different bands" in text for text in predict().warnings)


def test_the_further_planes_of_an_earlier_run_with_more_bands_are_left_out(run):
    image, predict = run
    image(bands=4, stokes="IQUV")
    image(bands=2, stokes="IV")
    done = predict()
    assert done.stokes == "IV" and len(done.models) == 4


@pytest.mark.parametrize("later", [{"bands": 1}, {"bands": 2, "stokes": "IV"}])
def test_runs_whose_names_differ_are_not_chosen_between(later, run):
    image, predict = run
    image(bands=4)
    image(**later)
    with pytest.raises(DataError, match="give --model the files that you mean"):
        predict()
