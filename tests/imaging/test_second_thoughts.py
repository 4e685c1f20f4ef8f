"""Dropping bins, weighting down bad data and subtracting a model, beside direct sums."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError, OptionError
from tests import sets

PINNED = Path(__file__).parents[1] / "archive"
SEEN = sets.observe(10, 40, 8, interval=400, noise=0.05)
STEP = np.searchsorted(np.unique(SEEN.time), SEEN.time)
NATURAL = sets.IMAGE | {"weighting": "natural"}


def has(*antennas):
    return np.isin([SEEN.antenna1, SEEN.antenna2], antennas)


# The first integration is at 08:53:20, and the second scan starts with the 26th.
SELECTIONS = {
    "not one": ({"antenna": "!ant03"}, SEEN.rows(~has(3).any(0))),
    "by number": ({"antenna": "1~2,ant07"}, SEEN.rows(has(1, 2, 7).any(0))),
    "among": ({"antenna": "ant0{0,1,2,3}&"}, SEEN.rows(has(0, 1, 2, 3).all(0))),
    "not two": ({"antenna": "!0&1;!9"}, SEEN.rows(~has(0, 1).all(0) & ~has(9).any(0))),
    "clock": ({"timerange": "09:00:00~10:00:00"}, SEEN.rows((STEP >= 1) & (STEP <= 10))),
    "date": ({"timerange": ">2017/04/27/12:00:00"}, SEEN.rows(STEP >= 28)),
    "length": ({"timerange": "!09:00:00+00:20:00"}, SEEN.rows((STEP < 1) | (STEP > 4))),
    "one time": ({"timerange": "09:01:00"}, SEEN.rows(STEP == 1)),
    "scan": ({"scan": 2}, SEEN.rows(STEP >= 25)),
    "channels": ({"spw": "0:2~4"}, SEEN.channels(slice(2, 5))),
    "hertz": ({"spw": "1.43~1.5GHz", "scan": 1}, SEEN.channels(slice(4, 8)).rows(STEP < 25)),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The set, and its archives by name."""
    ms = sets.write(tmp_path_factory.mktemp("thoughts") / "x.ms", SEEN)
    ways = {"fine": {"sensing": "averaged", "average": 0, "quantise": 0}, "averaged": {}}
    ways |= {"mrop": {"sensing": "mrop"}, "classical": {"sensing": "classical"}}
    return {"set": ms} | {
        name: mrop_plugin.compress(ms, out=ms.with_name(f"{name}.mrop"), **NATURAL, **how).path
        for name, how in ways.items()
    }


def exported(path):
    with tables.table(str(path), ack=False) as main:
        names = "TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "WEIGHT_SPECTRUM", "FLAG"
        cells = [main.getcol(name) for name in names]
    return sets.Observed((), (), SEEN.frequencies, *cells[:4], *(c[..., 0] for c in cells[4:]))


@pytest.mark.parametrize("name", SELECTIONS)
def test_a_selection_picks_the_same_of_a_set_and_of_an_archive(name, files, dirty):
    options, seen = SELECTIONS[name]
    assert sets.difference(dirty(files["set"], **NATURAL, **options), seen.dirty()) < 1e-3
    assert sets.difference(dirty(files["fine"], **options), seen.dirty()) < 1e-3


@pytest.mark.parametrize("archive", ["classical", "fine"])
def test_an_export_holds_only_what_was_chosen(archive, files, tmp_path):
    made = mrop_plugin.export(files[archive], out=tmp_path / "x.ms", antenna="!3", spw="0:2~4")
    seen = SEEN.rows(~has(3).any(0)).channels(slice(2, 5))
    assert made.visibilities == np.sum(~seen.flag) and made.rows == len(seen.time)
    assert sets.difference(exported(made.path).dirty(), seen.dirty()) < 1e-3


def test_a_bin_that_is_partly_dropped_goes_wholly_and_that_is_told(tmp_path):
    spoilt = replace(SEEN, data=SEEN.data + 1e3 * (STEP == 20)[:, None])
    ms = sets.write(tmp_path / "x.ms", spoilt)
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **NATURAL).path
    found = mrop_plugin.image(archive, out=tmp_path / "x", timerange="!11:06:40")
    assert found.model.sum() == pytest.approx(3.5, rel=0.01)
    made = mrop_plugin.export(archive, out=tmp_path / "again.ms", timerange="!11:06:40")
    lost = np.sum(~SEEN.flag[STEP != 20]) - made.visibilities
    assert lost > 0 and all(f"has cost {lost:,} of" in str(r.warnings) for r in (found, made))


def test_the_image_of_some_channels_is_for_their_frequency(files, tmp_path):
    found = mrop_plugin.image(files["fine"], out=tmp_path / "x", spw="0:0~1", dirty_only=True)
    assert found.frequency_hz == pytest.approx(1.404e9)


@pytest.mark.parametrize("version", [1, 2])
def test_older_formats_take_a_selection_and_say_what_is_guessed(version, dirty, tmp_path):
    archive = PINNED / f"version{version}/averaged.mrop"
    again = mrop_plugin.export(archive, out=tmp_path / "all.ms").path
    with tables.table(str(again), ack=False) as main, sets.edit(again, "ANTENNA") as antennas:
        rest = (main.getcol("ANTENNA1") != 0) & ~main.getcol("FLAG")[..., 0].T
        name = antennas.getcell("NAME", 0)
    some = mrop_plugin.export(archive, out=tmp_path / "x.ms", antenna=f"!{name}", spw="0~99")
    assert some.visibilities == rest.sum() and "counted from 0" in str(some.warnings)
    assert sets.difference(dirty(archive, antenna=f"!{name}"), dirty(archive)) > 0.01


@pytest.mark.parametrize("source", ["set", "averaged"])
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"antenna": "!ant3"}, DataError, "matches no antenna: choose among ant00, ant01"),
        ({"antenna": "1&&&"}, OptionError, "Cannot read --antenna"),
        ({"antenna": "!*"}, DataError, "--antenna"),
        ({"timerange": "03:00:00~04:00:00"}, DataError, "within 2017/04/27/08:53:20~13:13:20"),
        ({"timerange": "9h"}, OptionError, "Cannot read --timerange"),
        ({"timerange": "2017/13/01/09:00:00"}, OptionError, "Cannot read --timerange"),
        ({"scan": 7}, DataError, "scans 1, 2"),
        ({"spw": "3"}, DataError, "windows 0:0~7"),
    ],
)
def test_a_slip_is_refused(source, options, error, words, files, dirty):
    with pytest.raises(error, match=words):
        dirty(files[source], **options)


def test_a_clock_time_after_midnight_is_on_the_second_day(dirty, tmp_path):
    late = replace(SEEN, time=SEEN.time + 13 * 3600)  # from 21:53:20
    ms = sets.write(tmp_path / "x.ms", late)
    for text, rows in (("23:59:00~00:10:00", [19, 20]), (">02:00:00", [37, 38, 39])):
        expected = late.rows(np.isin(STEP, rows)).dirty()
        assert sets.difference(dirty(ms, timerange=text, **NATURAL), expected) < 1e-3


@pytest.mark.parametrize("option", [{"antenna": "!3"}, {"reweight": True}])
def test_a_projection_has_no_bins_to_choose(option, files, tmp_path):
    with pytest.raises(OptionError, match="--sensing averaged keeps"):
        mrop_plugin.image(files["mrop"], out=tmp_path / "x", **option)


def test_reweighting_names_bad_data_and_restores_the_noise(files, tmp_path):
    random, data = np.random.default_rng(0), SEEN.data.copy()
    broken = has(4).any(0) & (STEP < 10)
    data[broken] *= np.exp(2j * np.pi * random.random((broken.sum(), 1)))
    data[STEP >= 34, 6:] += 0.5 * np.exp(2j * np.pi * random.random((np.sum(STEP >= 34), 1)))
    ms = sets.write(tmp_path / "x.ms", replace(SEEN, data=data))
    fine = {"max_interval": "400s", "bands": 4}
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **NATURAL, **fine).path
    plain, found = (
        mrop_plugin.image(archive, out=tmp_path / "x", reweight=r) for r in (False, True)
    )
    clean = mrop_plugin.image(
        files["set"], out=tmp_path / "clean", **NATURAL, **fine, reweight=True
    )
    assert clean.reweighted == () and plain.reweighted is None
    assert plain.residual_rms_jy > 5 * clean.residual_rms_jy
    assert found.residual_rms_jy < 1.2 * clean.residual_rms_jy
    antenna, interference = found.reweighted
    assert (antenna.antennas, antenna.timerange) == (("ant04",), "2017/04/27/08:53:20~09:53:20")
    assert (interference.spw, interference.timerange[11:]) == ("1448~1456MHz", "12:40:00~13:13:20")
    assert "antenna ant04" in str(found.warnings)
    assert not list(tmp_path.glob("*checkpoint*"))


@pytest.fixture(scope="module")
def two_points(files):
    """A model with the first two of the sources."""
    made = mrop_plugin.image(files["set"], out=files["set"].with_name("all"), **NATURAL)
    pixels, header = fits.getdata(made.paths["model"], header=True)
    pixels[:] = 0
    for x, y, flux in sets.SOURCES[:2]:
        pixels[..., y, x] = flux
    fits.writeto(path := files["set"].with_name("two-model.fits"), pixels, header)
    return path


@pytest.mark.parametrize("name", ["averaged", "classical", "mrop"])
def test_what_is_subtracted_is_not_imaged(name, files, two_points, tmp_path):
    found = mrop_plugin.image(files[name], out=tmp_path / "x", subtract=two_points)
    assert found.flux_jy == pytest.approx(0.5, rel=0.02) == found.image[20, 7]
    assert found.reduced_chi2 < 1.3


@pytest.mark.parametrize("model", ["whole", "rest", None])
def test_an_export_lacks_what_is_subtracted(model, files, two_points, tmp_path):
    """Whether its model is of the whole sky, or of what the other leaves."""
    if model:
        less = two_points if model == "rest" else None
        mrop_plugin.image(files["averaged"], out=tmp_path / model, subtract=less)
    how = {"subtract": two_points, "model": model and tmp_path / model}
    made = mrop_plugin.export(files["averaged"], out=tmp_path / "x.ms", **how)
    rest = replace(SEEN, data=SEEN.data - SEEN.fringes([16, 22], [16, 9]) @ [2.0, 1.0])
    assert sets.difference(exported(made.path).dirty(), rest.dirty()) < (0.005 if model else 0.1)


def test_a_model_that_is_subtracted_is_never_replaced(files, two_points):
    with pytest.raises(mrop_plugin.OutputError, match="would change the input"):
        mrop_plugin.image(files["fine"], out=two_points.with_name("two"), subtract=two_points)


def test_selfcal_on_a_given_sky_recovers_phases_that_are_lost(two_points, tmp_path):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(10))
    factors = (phases[SEEN.antenna1] * phases[SEEN.antenna2].conj())[:, None]
    ms = sets.write(tmp_path / "x.ms", replace(SEEN, data=SEEN.data * factors))
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", max_interval="400s", **sets.IMAGE)
    found = mrop_plugin.selfcal(archive.path, out=tmp_path / "x", model=two_points)
    assert found.calibrated
    for x, y, flux in sets.SOURCES:
        assert found.image[y, x] == pytest.approx(flux, rel=0.03)
