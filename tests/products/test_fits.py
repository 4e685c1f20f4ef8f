import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.products.beam import Beam
from mrop_plugin.products.fits import ImageHeader, read_image, write_image

HEADER = ImageHeader(
    1e-5, Direction(-1.0, 0.5), 1.4e9, 2e6, "3C286", "VLA", 51544.5 * 86400, "LSRK"
)
IMAGE = np.arange(256.0).reshape(16, 16)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(("frame", "name"), [("J2000", "fk5"), ("ICRS", "icrs"), ("B1950", "fk4")])
def test_astropy_finds_the_centre_with_east_to_the_left(tmp_path, frame, name):
    header = replace(HEADER, centre=Direction(-1.0, 0.5, frame))
    write_image(tmp_path / "a.fits", IMAGE, header, "JY/PIXEL")
    wcs = WCS(fits.getheader(tmp_path / "a.fits"))
    centre, left, up = wcs.celestial.pixel_to_world([8, 7, 8], [8, 8, 9])
    assert centre.frame.name == name
    assert centre.separation(SkyCoord(-1, 0.5, unit="rad", frame=name)).rad < 1e-12
    assert centre.position_angle(left).deg == pytest.approx(90)
    assert up.dec.rad - centre.dec.rad == pytest.approx(1e-5)
    assert wcs.wcs_pix2world([[8, 8, 0, 0]], 0)[0, 2:] == pytest.approx([1.4e9, 1])


def test_pixels_beam_and_date_are_stored(tmp_path):
    beam = Beam(math.radians(2), math.radians(1), math.radians(-30))
    write_image(tmp_path / "a.fits", IMAGE, HEADER, "JY/BEAM", beam)
    data, header = fits.getdata(tmp_path / "a.fits", header=True)
    assert data.shape == (1, 1, 16, 16) and header["BITPIX"] == -32
    assert [header[key] for key in ("BMAJ", "BMIN", "BPA")] == pytest.approx([2, 1, -30])
    assert header["DATE-OBS"] == "2000-01-01T12:00:00.000"
    image = read_image(tmp_path / "a.fits")
    assert image.unit == "JY/BEAM" and np.array_equal(image.pixels, IMAGE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["", "Ωmega\n\x1b[2J", "'" * 200, "x" * 67 + "'", "\udcff&"])
def test_any_name_gives_a_valid_header(tmp_path, name):
    cards = (("NOTE", name, name), ("NOISE", math.nan, ""), ("HISTORY", name, ""))
    header = replace(HEADER, field=name, telescope=name, start_time=1e300, cards=cards)
    write_image(tmp_path / "a.fits", IMAGE, header, "JY/PIXEL")
    with fits.open(tmp_path / "a.fits") as hdus:
        hdus.verify("exception")
        assert "NOISE" not in hdus[0].header
    assert b"CONTINUE" not in (tmp_path / "a.fits").read_bytes()


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_an_image_in_an_extension_is_found(tmp_path, name):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(IMAGE[None])]).writeto(tmp_path / name)
    assert np.array_equal(read_image(tmp_path / name).pixels, IMAGE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.mkdir(), "folder"),
        (lambda path: path.write_text("hello"), "not FITS"),
        (lambda path: path.touch(), "not FITS"),
        (lambda path: fits.writeto(path, np.ones(5)), "no image"),
        (lambda path: fits.writeto(path, np.ones((3, 4, 4))), "cube of 4 × 4 × 3"),
        (lambda p: (fits.writeto(p, IMAGE), p.write_bytes(p.read_bytes()[:3000])), "cut short"),
    ],
)
def test_what_is_not_one_image_is_refused(tmp_path, make, message):
    make(tmp_path / "a.fits")
    with pytest.raises(DataError, match=message):
        read_image(tmp_path / "a.fits")
