"""What `image` lets the sky be, and the files that hold its points."""

import shutil

import astropy.units as u
import numpy as np
import pytest
from africanus.model.wsclean.file_model import load
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from numpy.testing import assert_allclose

import mrop_plugin
from mrop_plugin.core.errors import DataError, OptionError
from tests import sets

IMAGE = {"size": 64, "cell": 20.0}
# (x, y, flux) on that image.
POINTS = np.array([(31.4, 33.7, 2.0), (46.5, 17.5, 1.0), (15.2, 44.9, 0.5)])


def observe(points=POINTS):
    seen = sets.observe(16, 24, 2, interval=1200.0, noise=0.03, sources=())
    sky = seen.fringes(points[:, 0], points[:, 1], **IMAGE) @ points[:, 2]
    return sets.replace(seen, data=seen.data + sky), sky


def archive_of(folder, seen, **given):
    ms = sets.write(folder / "x.ms", seen, **given)
    return mrop_plugin.compress(ms, out=folder / "x.mrop", quantise=0, **IMAGE).path


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return archive_of(tmp_path_factory.mktemp("points"), observe()[0])


@pytest.fixture(scope="module")
def result(archive):
    return mrop_plugin.image(archive, out=archive.with_name("sky"))


def write_mask(path, result, pixels, **changes):
    header = fits.getheader(result.paths["dirty"])
    header.update(changes)
    fits.writeto(path, np.float32(pixels)[None, None], header)
    return path


def test_a_clean_field_is_limited_by_noise(result):
    assert (result.points, result.limited_by_errors, result.warnings) == (3, False, ())
    assert result.error_level_jy == pytest.approx(result.expected_rms_jy)
    assert abs(result.residual).max() < 5 * result.expected_rms_jy
    assert "limited by noise" in str(result)


@pytest.mark.parametrize("centre", [sets.CENTRE, (-1e-4, -2e-4), (4.0, -1.2)])
def test_the_source_list_is_read_by_africanus_and_agrees_with_the_fits(centre, tmp_path):
    result = mrop_plugin.image(
        archive_of(tmp_path, observe()[0], centre=centre), out=tmp_path / "x"
    )
    table = dict(load(str(result.paths["sources"])))
    coordinates = WCS(fits.getheader(result.paths["model"])).celestial
    x, y = coordinates.wcs_world2pix(np.degrees(table["Ra"]), np.degrees(table["Dec"]), 0)
    assert_allclose(np.column_stack([x, y, table["I"]]), POINTS, atol=0.01)
    assert table["Type"] == ["POINT"] * 3
    assert table["ReferenceFrequency"][0] == pytest.approx(result.frequency_hz)


@pytest.mark.parametrize("predictor", ["mrop", "wsclean"])
def test_the_model_predicts_points_between_its_pixels(
    predictor, archive, result, tmp_path, request
):
    ms = shutil.copytree(archive.with_suffix(".ms"), tmp_path / "x.ms")
    if predictor == "mrop":
        mrop_plugin.predict(ms, model=result.paths["model"])
    else:
        grid = "-use-wgridder", "-no-small-inversion"
        request.getfixturevalue("wsclean")("-predict", *grid, "-name", archive.with_name("sky"), ms)
    with tables.table(str(ms), ack=False) as main:
        predicted = main.getcol("MODEL_DATA")[..., 0]
    assert sets.difference(predicted, observe()[1]) < 2e-3


def test_plain_has_pixels_only_and_empties_an_older_source_list(archive, tmp_path):
    listed = mrop_plugin.image(archive, out=tmp_path / "x").paths["sources"]
    plain = mrop_plugin.image(archive, out=tmp_path / "x", plain=True, max_cycles=3)
    assert plain.model.min() >= 0 and (plain.points, plain.error_level_jy) == (0, None)
    assert len(listed.read_text().splitlines()) == 1


def test_negative_emission_is_named_and_signed_models_it(tmp_path):
    archive = archive_of(tmp_path, observe(np.array([(31.4, 33.7, 1.0), (46, 17, -0.5)]))[0])
    default = mrop_plugin.image(archive, out=tmp_path / "x")
    (warning,) = [text for text in default.warnings if "negative" in text]
    assert "x = 46, y = 17" in warning and "--signed" in warning
    assert default.flux_jy < 1.2 and default.image[17, 46] == pytest.approx(-0.5, abs=0.05)
    signed = mrop_plugin.image(archive, out=tmp_path / "x", signed=True)
    assert signed.flux_jy == pytest.approx(0.5, abs=0.01) and not signed.warnings


def test_one_spike_does_not_become_sky(tmp_path):
    seen, _ = observe(POINTS[:1])
    seen.data[1000, 1], seen.flag[1000, 1] = 200, False
    result = mrop_plugin.image(archive_of(tmp_path, seen), out=tmp_path / "x")
    assert result.limited_by_errors and result.flux_jy == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("closed", [0, np.nan])
def test_a_mask_keeps_the_model_within_it(closed, archive, result, tmp_path):
    pixels = np.ones((64, 64))
    pixels[38:, :24] = closed
    mask = write_mask(tmp_path / "mask.fits", result, pixels)
    masked = mrop_plugin.image(archive, out=tmp_path / "x", mask=mask)
    assert not masked.model[38:, :24].any()
    assert masked.flux_jy == pytest.approx(3, rel=0.1)
    assert masked.image[45, 15] == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("pixels", "changes", "cause"),
    [
        (np.zeros((64, 64)), {}, "zero or blank everywhere"),
        (np.ones((32, 64)), {}, "64 × 32 pixels"),
        (np.ones((64, 64)), {"CRVAL2": 10.0}, "elsewhere on the sky"),
        (np.ones((64, 64)), {"CDELT1": (-30 * u.arcsec).to_value(u.deg)}, "other pixels"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(pixels, changes, cause, archive, result, tmp_path):
    mask = write_mask(tmp_path / "mask.fits", result, pixels, **changes)
    with pytest.raises(DataError, match=cause):
        mrop_plugin.image(archive, out=tmp_path / "x", mask=mask)


def test_a_run_is_not_resumed_with_another_mask(archive, result, tmp_path):
    mrop_plugin.image(archive, out=tmp_path / "x", max_cycles=1)
    mask = write_mask(tmp_path / "mask.fits", result, np.tri(64))
    with pytest.raises(OptionError, match="other solver options"):
        mrop_plugin.image(archive, out=tmp_path / "x", mask=mask, resume=True)


@pytest.mark.parametrize("stokes_axis", [3, 4])
def test_a_mask_from_casa_gives_each_stokes_plane_its_own(stokes_axis, tmp_path):
    grid = {"size": 32, "cell": 1}
    made = mrop_plugin.simulate(out=tmp_path / "a.ms", polarised=True, integrations=10, **grid)
    planes = np.zeros((4, 2, 32, 32), "f4")
    planes[0, 0, :16], planes[0, 1, 16:, :16], planes[1:3, :, :, 16:] = 1, 1, 1
    header = fits.Header({f"CTYPE{stokes_axis}": "STOKES", f"CTYPE{7 - stokes_axis}": "FREQ"})
    fits.writeto(
        tmp_path / "mask.fits", planes if stokes_axis == 4 else planes.swapaxes(0, 1), header
    )
    options = {"mask": tmp_path / "mask.fits", "stokes": "IQ", "plain": True, "max_cycles": 2}
    found = mrop_plugin.image(made.path, out=tmp_path / "x", **options, **grid).planes
    for stokes, allowed in zip("IQ", planes.any(axis=1), strict=False):
        lit = found[stokes].model != 0
        assert not lit[~allowed].any()
        assert lit[:16, 16:].any() and lit[16:, :16].any() == (stokes == "I")


def test_the_source_list_of_a_b1950_field_is_in_j2000(tmp_path):
    """The two positions are those of 3C 286."""
    old = SkyCoord("13h28m49.657s +30d45m58.64s")
    seen, centre = observe(np.array([(32, 32, 1.0)]))[0], (old.ra.rad, old.dec.rad)
    archive = archive_of(tmp_path, seen, frame="B1950", centre=centre)
    path = mrop_plugin.image(archive, out=tmp_path / "x").paths["sources"]
    ra, dec = path.read_text().splitlines()[1].split(",")[2:4]
    listed = SkyCoord(ra, dec.replace(".", ":", 2), unit=("hour", "deg"), frame="fk5")
    assert listed.separation(SkyCoord("13h31m08.288s +30d30m32.96s", frame="fk5")).arcsec < 1


def test_a_source_list_that_lacks_part_of_the_model_says_so(archive, result, tmp_path):
    assert result.points_flux_jy == pytest.approx(3.5, rel=0.01) and not result.warnings
    plain = mrop_plugin.image(archive, out=tmp_path / "x", plain=True, max_cycles=3)
    lacks = f"only the points, with 0 of the model's {plain.flux_jy:.3g} Jy"
    assert plain.points_flux_jy == 0 and any(lacks in text for text in plain.warnings)
