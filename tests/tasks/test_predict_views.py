"""`predict` through reference tables and multi-MSs, and at the pole."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

from mrop_plugin import DataError, OutputError, predict
from mrop_plugin.core import progress
from mrop_plugin.core.geometry import Direction
from mrop_plugin.products.fits import ImageHeader, write_image
from tests import sets

OLD = "MROP_UNFINISHED"


def model(path, flux=1.0, centre=sets.CENTRE):
    pixels = np.zeros((32, 32))
    pixels[9, 22] = flux
    header = ImageHeader(sets.CELL * sets.ARCSEC, Direction(*centre), 1.4e9, 1e8)
    write_image(path, pixels, header, "JY/PIXEL")
    return path


def column(path, name="MODEL_DATA"):
    with tables.table(str(path), ack=False) as main:
        return main.getcol(name)[..., 0] if name in main.colnames() else None


def select(ms, name, condition):
    tables.taql(f"select from {ms} where {condition} giving {ms.parent / name}").close()
    return ms.parent / name


def join(*parts):
    with tables.table([str(part) for part in parts], ack=False) as joined:
        joined.rename(str(path := parts[0].with_name("both.mms")))
    return path


def leave_column(path, rename=None):
    """What the first release did: fill a column under a passing name, and rename it in the view."""
    with sets.edit(path) as main:
        main.addcols(tables.makearrcoldesc(OLD, 0j, shape=[4, 2], valuetype="complex"))
        main.putcol(OLD, np.full((main.nrows(), 4, 2), 7, "c8"))
        if rename:
            main.renamecol(OLD, rename)


@pytest.fixture
def ms(small_set, tmp_path):
    return shutil.copytree(small_set, tmp_path / "a.ms")


@pytest.fixture
def parts(ms):
    return ms, shutil.copytree(ms, ms.with_name("b.ms"))


@pytest.fixture(scope="module")
def fringe(observed):
    return observed.fringes(22, 9)[..., 0]


def test_predictions_through_references_all_survive(ms, observed, fringe, tmp_path):
    late = observed.antenna1 > 1
    one = select(ms, "one.ms", "ANTENNA1 > 1 orderby desc TIME, ANTENNA1, ANTENNA2")
    other = select(ms, "other.ms", "ANTENNA1 == 0")
    predict(one, model=model(tmp_path / "m.fits"))
    predict(one, model=model(tmp_path / "m.fits", 5), column="OTHER_DATA")
    with pytest.raises(OutputError, match="--overwrite"):
        predict(other, model=model(tmp_path / "m.fits", 3))
    predict(other, model=tmp_path / "m.fits", overwrite=True)
    predict(ms, model=tmp_path / "m.fits", column="THIRD_DATA")
    np.testing.assert_allclose(column(one), fringe[late][::-1], atol=1e-5)
    np.testing.assert_allclose(column(one, "OTHER_DATA"), 5 * fringe[late][::-1], atol=1e-4)
    fluxes = late + 3 * (observed.antenna1 == 0)
    np.testing.assert_allclose(column(ms), fluxes[:, None] * fringe, atol=1e-4)
    np.testing.assert_allclose(column(other), 3 * fringe[observed.antenna1 == 0], atol=1e-4)


@pytest.mark.parametrize("selected", [False, True])
def test_a_multi_ms_gets_the_column_in_every_part(selected, parts, observed, fringe, tmp_path):
    view, rows = join(*parts), observed.antenna1 >= selected
    view = select(view, "some.ms", "ANTENNA1 > 0") if selected else view
    for flux in (1, 2):
        predict(view, model=model(tmp_path / "m.fits", flux), overwrite=True)
        np.testing.assert_allclose(column(view), flux * np.tile(fringe[rows], (2, 1)), atol=1e-4)
        np.testing.assert_allclose(column(parts[1]), flux * fringe * rows[:, None], atol=1e-4)


def test_an_interruption_leaves_a_multi_ms_as_it_was(parts, tmp_path):
    ends = []

    def interrupt(label, done, total):
        ends.extend([label] * (done == total))
        if len(ends) == 2:
            raise KeyboardInterrupt

    view = join(*parts)
    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        predict(view, model=model(tmp_path / "m.fits"))
    for path in (view, *parts):
        with tables.table(str(path), ack=False) as main:
            assert not [name for name in main.colnames() if "MROP" in name or "MODEL" in name]


def test_the_first_releases_column_is_cleared_from_a_multi_ms(parts, fringe, tmp_path):
    for part in parts:
        leave_column(part)
    result = predict(view := join(*parts), model=model(tmp_path / "m.fits"))
    assert not result.warnings and [column(part, OLD) for part in parts] == [None, None]
    np.testing.assert_allclose(column(view), np.tile(fringe, (2, 1)), atol=1e-5)


@pytest.mark.parametrize("place", ["part.ms", "elsewhere/part.ms"])
def test_a_column_that_a_reference_uses_is_kept(place, ms, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    leave_column(part := select(ms, place, "ANTENNA1 > 0"), rename="MODEL_DATA")
    for target, name in ((ms, "MODEL_DATA"), (part, "OTHER_DATA")):
        result = predict(target, model=model(tmp_path / "m.fits"), column=name)
        assert OLD in " ".join(result.warnings)
        assert (column(part) == 7).all()


@pytest.mark.parametrize("subtable", ["", "SOURCE"])
def test_a_virtual_model_is_warned_of(subtable, ms, tmp_path):
    with sets.edit(ms) as main, tables.default_ms_subtable("SOURCE", f"{ms}/SOURCE") as source:
        main.putkeyword("SOURCE", source)
        (source if subtable else main).putkeyword("definedmodel_field_0", "model_0")
    assert "delmod" in " ".join(predict(ms, model=model(tmp_path / "m.fits")).warnings)
    assert not predict(ms, model=tmp_path / "m.fits", column="OTHER_DATA").warnings


@pytest.mark.parametrize(
    ("dec", "cards"),
    [
        (90, {"LONPOLE": 0}),
        (90, {"LONPOLE": None}),
        (90, {}),
        (-90, {"LONPOLE": None}),
        (40, {"LONPOLE": 0}),
        (40, {"PC001001": -1.0}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_source_is_where_astropy_says(dec, cards, observed, tmp_path):
    ra0, dec0 = centre = 1.2, np.radians(dec)
    ms, path = sets.write(tmp_path / "a.ms", observed, centre=centre), tmp_path / "m.fits"
    with fits.open(model(path, centre=centre), "update") as hdus:
        for key, value in cards.items():
            hdus[0].header.remove(key) if value is None else hdus[0].header.set(key, value)
    predict(ms, model=path)
    coordinates = WCS(fits.getheader(path), relax=True, fix=False).celestial
    ra, dec = np.radians(coordinates.wcs_pix2world(22, 9, 0))
    east = np.cos(dec) * np.sin(ra - ra0)
    north = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    x, y = 16 + np.array([-east, north]) / (sets.CELL * sets.ARCSEC)
    np.testing.assert_allclose(column(ms), observed.fringes(x, y)[..., 0], atol=1e-4)


def test_a_model_at_the_pole_with_another_north_is_refused(observed, tmp_path):
    ms = sets.write(tmp_path / "a.ms", observed, centre=(1.2, np.pi / 2))
    with pytest.raises(DataError, match="another north"):
        predict(ms, model=model(tmp_path / "m.fits", centre=(0, np.pi / 2)))
