"""Images and archives whose centre is not the phase centre. astropy says where the sources are."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError, OptionError
from tests import sets

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

# Near the pole, north turns by degrees within the field.
CENTRE, WIDE = (1.2, 1.5), 192
SOURCES = ((-44, 70, 2.0), (-36, 62, 1.0))  # in the pixels of the usual image


def on_the_sky(x, y):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---SIN", "DEC--SIN"], np.degrees(CENTRE)
    wcs.wcs.crpix, wcs.wcs.cdelt = [sets.SIZE // 2 + 1] * 2, np.array([-1, 1]) * sets.CELL / 3600
    return np.array(wcs.wcs_pix2world(x, y, 0))


PLACE = "{:.10f} {:.10f}".format(*on_the_sky(-44, 70))
OBSERVING = {"antennas": 12, "interval": 600.0, "width": 2e6, "sources": SOURCES}
SEEN, CLEAN = sets.observe(**OBSERVING), sets.observe(**OBSERVING, noise=0)


@pytest.fixture
def ms(tmp_path):
    return sets.write(tmp_path / "a.ms", SEEN, centre=CENTRE)


def assert_the_sources_are_in_place(found):
    assert found.residual_rms_jy < 1.3 * found.expected_rms_jy and not found.outside
    listed, wcs = Table.read(found.paths["catalogue"]), WCS(fits.getheader(found.paths["image"]))
    for (x, y, flux), row in zip(SOURCES, listed, strict=False):
        true, fitted = (
            wcs.celestial.wcs_world2pix(*place, 0)
            for place in (on_the_sky(x, y), (row["ra"], row["dec"]))
        )
        assert np.array(fitted) == pytest.approx(np.array(true), abs=0.02)
        assert row["flux"] == pytest.approx(flux, rel=0.01)


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


@pytest.mark.parametrize("sensing", ["averaged", "classical", "mrop"])
def test_any_part_of_an_archives_field_can_be_imaged(sensing, ms, tmp_path):
    sized = {"measurements": 20_000} if sensing == "mrop" else {}
    options = {"size": WIDE, "cell": sets.CELL, "sensing": sensing, **sized}
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **options).path
    found = mrop_plugin.image(archive, out=tmp_path / "a", size=32, centre=PLACE, against=ms)
    assert_the_sources_are_in_place(found)
    assert found.against_rms_jy < 1.5 * found.against_expected_rms_jy

    mrop_plugin.predict(ms, model=tmp_path / "a")
    assert sets.difference(column(ms, "MODEL_DATA")[..., 0], CLEAN.data) < 0.01
    left = mrop_plugin.image(archive, out=tmp_path / "b", subtract=tmp_path / "a", dirty_only=True)
    assert abs(left.dirty).max() < 6 * left.expected_rms_jy


def test_an_archive_may_keep_a_field_that_is_not_at_the_phase_centre(ms, tmp_path):
    made = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", centre=PLACE, **sets.IMAGE)
    found = mrop_plugin.image(made.path, out=tmp_path / "a", against=ms)
    assert_the_sources_are_in_place(found)
    assert found.against_rms_jy < 1.5 * found.against_expected_rms_jy
    assert mrop_plugin.check([made.path, ms], model=tmp_path / "a", stokes="I").safe
    mrop_plugin.predict(ms, model=tmp_path / "a")
    assert sets.difference(column(ms, "MODEL_DATA")[..., 0], CLEAN.data) < 0.01

    again = mrop_plugin.export(made.path, out=tmp_path / "b.ms", model=tmp_path / "a").path
    assert column(again / "FIELD", "DELAY_DIR").ravel() == pytest.approx(CENTRE)
    assert_the_sources_are_in_place(mrop_plugin.image(again, out=tmp_path / "b", **sets.IMAGE))


def test_the_primary_beam_stays_where_the_dishes_pointed(ms, tmp_path):
    with sets.edit(ms, "ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", np.full(12, 12.0))
    options = {"cell": sets.CELL, "dirty_only": True, "primary_beam": "auto"}
    whole = mrop_plugin.image(ms, out=tmp_path / "a", size=WIDE, **options)
    part = mrop_plugin.image(ms, out=tmp_path / "b", size=32, centre=PLACE, **options)
    assert part.pb[16, 16] == pytest.approx(whole.pb[70 + 80, -44 + 80], abs=1e-3)
    assert 0.1 < part.pb[16, 16] < 0.7


def test_a_centre_that_cannot_be_meant_is_refused(ms, tmp_path):
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **sets.IMAGE).path
    with pytest.raises(OptionError, match=r"--centre is 35.9 deg from there"):
        mrop_plugin.image(archive, out=tmp_path / "a", centre="68.75 50")
    with pytest.raises(OptionError, match=r"--centre is .* from the phase centre"):
        mrop_plugin.compress(ms, out=tmp_path / "b.mrop", centre="68.75 -50", **sets.IMAGE)
    dirty = mrop_plugin.compress(ms, out=tmp_path / "c.mrop", sensing="dirty", **sets.IMAGE).path
    with pytest.raises(OptionError, match="only a dirty image"):
        mrop_plugin.image(dirty, out=tmp_path / "a", centre=PLACE)


def test_a_model_of_another_pointing_is_still_refused(ms, tmp_path):
    mrop_plugin.image(ms, out=tmp_path / "a", centre=PLACE, **sets.IMAGE)
    other = sets.write(tmp_path / "b.ms", SEEN, centre=(1.25, 1.5))
    with pytest.raises(DataError, match="give a model of this field"):
        mrop_plugin.predict(other, model=tmp_path / "a")
