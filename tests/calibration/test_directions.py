"""Gains by direction. Each source's visibilities get their own errors here, by direct sum."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError, OptionError
from mrop_plugin.products.gain_file import GainFile
from tests import sets
from tests.calibration.drifting import drifting
from tests.calibration.test_selfcal import archived

GRID = {"size": 96, "cell": 15}
# In the pixels of the usual image. The first is the brightest, and has no errors of its own.
CALM, SPOILT = [(16, 16, 3.0), (30, -6, 0.3), (-4, 2, 0.1)], [(-8, 34, 2.0), (40, 37, 1.0)]
OBSERVING = {"antennas": 27, "channels": 2, "width": 1e6}
COMMON = drifting(0.1, sources=CALM, **OBSERVING).without_shift()


def observed(spoilt=SPOILT, errors=0.08):
    data = COMMON.clean.data
    for seed, source in enumerate(spoilt):
        own = drifting(errors, errors, seed=seed + 7, sources=[source], **OBSERVING).without_shift()
        data = data + own.clean.data * own.of_samples()
    return replace(COMMON, clean=replace(COMMON.clean, data=data)).observed()


def flux_at(found, x, y):
    x, y = (round(48 + (pixel - 16) * sets.CELL / GRID["cell"]) for pixel in (x, y))
    return found.model[y - 4 : y + 5, x - 4 : x + 5].sum()


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return archived(tmp_path_factory.mktemp("directions"), observed(), **GRID)


@pytest.fixture(scope="module")
def found(archive):
    return mrop_plugin.selfcal(archive, out=archive.with_suffix(""), amplitude=True, directions=2)


def test_the_sources_that_do_most_harm_get_gains_of_their_own(found):
    assert found.calibrated and found.residual_rms_jy < 1.15 * found.expected_rms_jy
    kept = [direction.flux_jy for direction in found.directions if direction.kept]
    assert kept == pytest.approx([2, 1], rel=0.03)
    for x, y, flux in CALM + SPOILT:
        assert flux_at(found, x, y) == pytest.approx(flux, rel=0.03)
    assert found.rounds[-1].solved == "2 directions" and "direction 2" in str(found)


def test_the_file_has_each_directions_gains(found):
    with np.load(found.paths["gains"]) as arrays:
        assert str(arrays["format"]) == "mrop gains 2"
        assert list(arrays["directions"]) == ["direction 1", "direction 2"]
        own = drifting(0.08, 0.08, seed=7, **OBSERVING)
        assert arrays["direction0_times"] == pytest.approx(own.times)
        missed = arrays["direction0_log_amplitude"] - own.logs.real
    assert missed.std() < 0.3 * own.logs.real.std()


def test_image_and_check_use_them(archive, found, tmp_path):
    gains, ms = found.paths["gains"], archive.with_suffix(".ms")
    again = mrop_plugin.image(archive, out=tmp_path / "a", gains=gains, against=ms, reweight=True)
    assert again.residual_rms_jy < 1.15 * again.expected_rms_jy
    assert sum(culprit.share for culprit in again.reweighted) < 0.01
    assert again.against_rms_jy < 1.3 * again.against_expected_rms_jy
    assert mrop_plugin.check([archive, ms], model=tmp_path / "a", gains=gains, stokes="I").safe


@pytest.mark.parametrize("with_model", [False, True])
def test_an_export_has_those_sources_corrected(with_model, archive, found, tmp_path):
    model = {"model": archive.with_suffix("")} if with_model else {}
    made = mrop_plugin.export(archive, out=tmp_path / "b.ms", gains=found.paths["gains"], **model)
    true = sets.observe(times=40, interval=240.0, noise=0, sources=CALM + SPOILT, **OBSERVING)
    with tables.table(str(made.path), ack=False) as table:
        missed = (table.getcol("DATA")[..., 0] - true.data)[~table.getcol("FLAG")[..., 0]]
    # The errors were 0.35 Jy, and the noise is 0.04.
    assert missed.std() < 0.07


def test_they_are_not_applied_to_another_pointing(found, tmp_path):
    ms = sets.write(tmp_path / "b.ms", COMMON.observed(), centre=(1.21, 0.7))
    other = mrop_plugin.image(ms, out=tmp_path / "b", gains=found.paths["gains"], **GRID)
    assert other.residual_rms_jy < 5 * other.expected_rms_jy


def test_none_is_kept_where_there_are_no_such_errors(tmp_path):
    archive = archived(tmp_path, observed(errors=0), **GRID)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True, directions=3)
    assert found.calibrated and len(found.directions) >= 3
    assert not any(direction.kept for direction in found.directions)
    with np.load(found.paths["gains"]) as arrays:
        assert str(arrays["format"]) == "mrop gains 1"


def test_a_ds9_file_names_them_and_one_may_be_outside(tmp_path):
    spoilt = [SPOILT[0], (80, 0, 1.5)]
    archive = archived(tmp_path, observed(spoilt), **GRID)
    east, north = np.array([16 - 80, 0 - 16]) * sets.CELL * sets.ARCSEC
    ra, dec = np.degrees(np.add(sets.CENTRE, [east / np.cos(sets.CENTRE[1]), north]))
    (file := tmp_path / "a.reg").write_text(
        "# Region file format: DS9 version 4.1\n"
        "image\nbox(17,73,20,20,0) # text={jet}\ncircle(90,5,4)\n"
        f'fk5\ncircle({ra},{dec},120") # text={{far}}\n'
    )
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True, directions=file)
    assert {each.name for each in found.directions if each.kept} == {"jet", "far"}
    assert found.residual_rms_jy < 1.2 * found.expected_rms_jy and len(found.outside) == 1
    assert any("nothing in region 2" in text for text in found.warnings)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "no region"),
        ("fk5\ncircle(1,2)\n", "not a DS9 region file"),
        ("fk5\nblob(1,2,3)\n", "not a DS9 region file"),
        ("\x00\x01", "not a DS9 region file|no region"),
        ("image\nline(1,2,3,4)\n", "has a line"),
        ("image\n-circle(9,9,3)\n", "excludes a region"),
        ("fk5\ncircle(248,-40,0.1)\n", "other side of the sky"),
        (None, "Cannot read"),
    ],
)
def test_a_bad_region_file_is_refused(text, said, archive, tmp_path):
    if text is not None:
        (tmp_path / "a.reg").write_text(text)
    with pytest.raises(DataError, match=said):
        mrop_plugin.selfcal(archive, out=tmp_path / "a", directions=tmp_path / "a.reg")


@pytest.mark.parametrize("value", [-1, 2.5, "1e3", 65, True, ""])
def test_a_bad_number_is_refused(value, archive, tmp_path):
    with pytest.raises(OptionError, match="--directions must be a whole number"):
        mrop_plugin.selfcal(archive, out=tmp_path / "a", directions=value)


def test_directions_of_other_nights_are_carried_over(found):
    given = GainFile.read(found.paths["gains"])
    later = replace(given.gains, times=given.gains.times + 86400, directions=())
    merged = GainFile(later, given.errors).with_the_rest_of(given, later.times[None, [0, -1]])
    assert merged.gains.directions[0].gains.logs == pytest.approx(
        given.gains.directions[0].gains.logs
    )
    anew = GainFile(replace(given.gains, directions=()), given.errors)
    assert not anew.with_the_rest_of(given, given.gains.times[None, [0, -1]]).gains.directions
