"""Sources beyond the image. The visibilities are direct sums."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.archive.described import widest_image
from mrop_plugin.core import progress
from tests import sets
from tests.calibration.drifting import drifting

OBSERVING = {"antennas": 16, "times": 40, "interval": 400.0, "channels": 16, "width": 20e6}
SEEN, CLEAN = (sets.observe(**OBSERVING, noise=noise) for noise in (0.1, 0))
GRID = {"size": 48, "cell": 15}
# In the pixels of the usual image: a double with a null in its spectrum, and a far point.
DOUBLE, FAR = ((52, 9, 1.0), (55.5, 11, 0.6)), (-40, 62, 0.8)
NULL = 3 * np.cos(np.linspace(0.4, 2.6, 16)) ** 2


def beyond(seen):
    x, y, flux = np.transpose(DOUBLE)
    return seen.fringes(x, y) @ flux * NULL + seen.fringes(*FAR[:2])[..., 0] * FAR[2]


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    seen = replace(SEEN, data=SEEN.data + beyond(SEEN))
    return sets.write(tmp_path_factory.mktemp("outside") / "a.ms", seen)


@pytest.fixture(scope="module")
def archive(ms):
    return mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), bands=4, **GRID).path


@pytest.fixture(scope="module")
def found(archive):
    return mrop_plugin.image(archive, out=archive.with_suffix(""))


def prefix(found):
    return str(found.paths["outside"]).removesuffix("-outside.fits")


def pixel_of(source):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---SIN", "DEC--SIN"], np.degrees(sets.CENTRE)
    wcs.wcs.crpix, wcs.wcs.cdelt = [17, 17], np.array([-1, 1]) * sets.CELL / 3600
    return np.array(wcs.wcs_world2pix(source.ra_deg, source.dec_deg, 0))


def data_of(path, name="DATA"):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name).mean(axis=2), ~table.getcol("FLAG")[..., 0]


def test_they_are_named_and_leave_the_image_at_the_noise(found):
    assert found.residual_rms_jy < 1.15 * found.expected_rms_jy and not found.limited_by_errors
    assert found.flux_jy == pytest.approx(3.5, rel=0.01)
    double, far = found.outside
    assert pixel_of(double) == pytest.approx([53.3, 9.75], abs=0.4)
    assert pixel_of(far) == pytest.approx(FAR[:2], abs=0.1)
    assert [double.flux_jy, far.flux_jy] == pytest.approx([1.6 * NULL.mean(), 0.8], rel=0.05)
    assert str(found).count("from the centre") == 2
    assert json.loads(json.dumps(found.to_dict()))["outside"][1]["flux_jy"] == far.flux_jy


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_their_file_has_an_image_and_a_spectrum_of_each(found):
    with fits.open(found.paths["outside"]) as hdus:
        image, spectrum = hdus["SOURCE1"], hdus["SPECTRUM1"].data
        y, x = np.unravel_index(image.data[0].argmax(), image.shape[1:])
        peak = WCS(image.header).celestial.pixel_to_world(x, y)
        flux = image.data.sum() * np.interp(SEEN.frequencies, *(spectrum.field(n) for n in (0, 1)))
    listed = SkyCoord(found.outside[0].ra_deg, found.outside[0].dec_deg, unit="deg", frame="fk5")
    assert peak.separation(listed).arcsec < 3 * sets.CELL
    assert flux == pytest.approx(1.6 * NULL, abs=0.03 * 1.6 * NULL.max())


def test_they_can_be_left_alone(archive, found, tmp_path):
    (tmp_path / "a-outside.fits").write_bytes(found.paths["outside"].read_bytes())
    plain = mrop_plugin.image(archive, out=tmp_path / "a", no_outside=True, max_cycles=3)
    assert not plain.outside and plain.residual_rms_jy > 5 * plain.expected_rms_jy
    assert sets.difference(plain.dirty, found.dirty) < 1e-6
    assert any("a-outside.fits is from an earlier run" in text for text in plain.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"sensing": "mrop", "measurements": 12_000},
        {"sensing": "classical", "bands": 2, "terms": 0},
    ],
    ids=["projected", "each band alone"],
)
def test_other_archives_have_them_too(options, ms, tmp_path):
    found = mrop_plugin.image(ms, out=tmp_path / "a", **GRID, **options)
    assert found.residual_rms_jy < 1.3 * found.expected_rms_jy
    assert [pixel_of(source)[0] for source in found.outside] == pytest.approx([53, -40], abs=1)
    left = mrop_plugin.image(
        ms, out=tmp_path / "b", subtract=tmp_path / "a", dirty_only=True, **GRID
    )
    assert left.dirty.std() < 1.5 * left.expected_rms_jy


def test_predict_includes_them(found, tmp_path):
    ms = sets.write(tmp_path / "b.ms", CLEAN)
    mrop_plugin.predict(ms, model=prefix(found))
    assert (
        np.std(data_of(ms, "MODEL_DATA")[0] - CLEAN.data - beyond(CLEAN))
        < 0.02 * beyond(CLEAN).std()
    )


def test_export_subtract_and_against_include_them(ms, archive, found, tmp_path):
    again = mrop_plugin.export(archive, out=tmp_path / "b.ms", model=prefix(found)).path
    values, usable = data_of(again)
    assert np.std((values - CLEAN.data - beyond(CLEAN))[usable]) < 0.06
    left = mrop_plugin.image(archive, out=tmp_path / "b", subtract=prefix(found), dirty_only=True)
    assert left.dirty.std() < 1.15 * left.expected_rms_jy
    checked = mrop_plugin.image(archive, out=tmp_path / "c", against=ms)
    assert checked.against_rms_jy < 1.3 * checked.against_expected_rms_jy


def test_a_model_says_when_their_file_is_missing_or_damaged(found, tmp_path):
    for path in found.paths["outside"].parent.glob("a-*.fits"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    ms, file = sets.write(tmp_path / "b.ms", CLEAN), tmp_path / "a-outside.fits"
    file.write_bytes(file.read_bytes()[:9000])
    with pytest.raises(DataError, match=r"Cannot read .*a-outside.fits"):
        mrop_plugin.predict(ms, model=tmp_path / "a")
    file.unlink()
    assert "lacks its 2 source(s)" in mrop_plugin.predict(ms, model=tmp_path / "a").warnings[0]


def test_a_resumed_run_keeps_them(archive, found, tmp_path):
    def interrupt(*_):
        for path in tmp_path.glob("*checkpoint.npz"):
            with np.load(path) as arrays:
                if "outside0_pixels" in arrays:
                    raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.listening(interrupt):
        mrop_plugin.image(archive, out=tmp_path / "a")
    resumed = mrop_plugin.image(archive, out=tmp_path / "a", resume=True)
    assert resumed.resumed_cycles and resumed.outside == found.outside
    assert sets.difference(resumed.image, found.image) < 1e-5


def test_errors_of_the_gains_are_not_taken_for_a_source_outside(tmp_path):
    ms = sets.write(tmp_path / "a.ms", drifting(0.3, 0.1, antennas=16).observed())
    found = mrop_plugin.image(ms, out=tmp_path / "a", **GRID)
    assert found.limited_by_errors and not found.outside and "outside" not in found.paths


def test_a_tiny_field_keeps_its_uvw_finely_enough_for_the_sidelobes(tmp_path):
    """The source is in the first sidelobe of a 6 m dish, 30 times as far out as the edge."""
    seen = sets.observe(antennas=12, times=60, interval=5.0, channels=2, width=1e5, noise=0)
    exact = replace(seen, data=seen.fringes(16 + 540, 16)[..., 0])
    ms = sets.write(tmp_path / "a.ms", exact)
    with sets.edit(ms, "ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", np.full(12, 6.0))
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **sets.IMAGE).path
    again = mrop_plugin.export(archive, out=tmp_path / "b.ms").path
    with tables.table(str(again), ack=False) as table:
        kept = replace(seen, uvw=table.getcol("UVW"))
    assert abs(kept.fringes(16 + 540, 16)[..., 0] - exact.data).max() < 0.002
    assert widest_image(read_contents(archive)) > 2 * 540 * sets.CELL * sets.ARCSEC
