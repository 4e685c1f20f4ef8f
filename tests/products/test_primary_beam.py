"""Primary beams, against published widths, other programs' values and closed forms."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.products.fits import ImageHeader, write_image
from mrop_plugin.products.primary_beam import CUT_OFF, beam_image, read_beam, telescope_beam

pytestmark = pytest.mark.filterwarnings("error")

ARCMIN = math.radians(1 / 60)
CENTRE = Direction(math.radians(0.1), math.radians(-60))
GRID = Geometry(64, ARCMIN)
YEAR_1995, YEAR_2020 = 49718 * 86400.0, 58849 * 86400.0


def cut(beam, frequency, arcmin):
    return beam.at(0.6 * ARCMIN * np.asarray(arcmin), -0.8 * ARCMIN * np.asarray(arcmin), frequency)


def at_one_frequency(telescope, frequency, **options):
    return telescope_beam(telescope, [25.0], frequency, frequency, **options)


def half_power_width(beam, frequency):
    """In arcminutes."""
    radii = np.linspace(100e9 / frequency, 0, 4000)
    return 2 * np.interp(0.5, cut(beam, frequency, radii), radii)


def test_meerkat_in_l_band_follows_mauchs_formula():
    beam = telescope_beam("MeerKAT", (), 856e6, 1712e6)
    assert not beam.warnings
    for frequency in (0.9e9, 1.285e9, 1.67e9):
        width = 57.5 * 1.5e9 / frequency
        x = 1.189 * np.array([0, 0.3, 0.5, 0.8])
        expected = (np.cos(np.pi * x) / (1 - 4 * x**2)) ** 2
        assert cut(beam, frequency, x / 1.189 * width) == pytest.approx(expected, abs=1e-4)
    assert cut(beam, 1.5e9, 57.5 / 2 / 1.18896) == pytest.approx(np.pi**2 / 16)


# katbeam's half-power widths in arcminutes, along both axes for both hands.
@pytest.mark.parametrize(
    ("band", "frequency", "widths", "tolerance"),
    [
        ((544e6, 1088e6), 600e6, (147.75, 153.60, 146.55, 155.25), 0.002),
        ((544e6, 1088e6), 1050e6, (86.10, 85.16, 82.32, 88.15), 0.002),
        ((856e6, 1712e6), 1300e6, (64.20, 67.18, 64.30, 67.11), 0.011),
        ((856e6, 1712e6), 1650e6, (55.22, 53.52, 51.58, 56.90), 0.04),
        ((1750e6, 2625e6), 2100e6, (45.72, 47.18, 45.68, 47.29), 0.002),
        ((2625e6, 3500e6), 2850e6, (33.66, 34.68, 33.59, 34.65), 0.002),
    ],
)
def test_meerkat_has_katbeams_widths(band, frequency, widths, tolerance):
    found = half_power_width(telescope_beam("MEERKAT", (), *band), frequency)
    assert found == pytest.approx(np.mean(widths), rel=tolerance)


# From AIPS's PBCALC, which has one fit for each band above 18 GHz.
@pytest.mark.parametrize(
    ("megahertz", "a", "b", "c", "d", "tolerance"),
    [
        (344, -0.974, 4.09, -0.76, 0.53, 1e-9),
        (1488, -1.455, 7.92, -1.63, 0, 1e-9),
        (3116, (-1.467 - 1.497) / 2, (8.05 + 8.38) / 2, (-1.70 - 1.80) / 2, 0, 1e-9),
        (6052, -1.445, 7.68, -1.50, 0, 1e-9),
        (10052, -1.421, 7.46, -1.45, 0, 1e-9),
        (15052, -1.402, 7.38, -1.48, 0, 1e-9),
        (22000, -1.434, 7.56, -1.52, 0, 0.02),
        (33000, -1.430, 7.52, -1.45, 0, 0.02),
        (45000, -1.442, 7.59, -1.46, 0, 0.02),
    ],
)
def test_the_vla_agrees_with_aips(megahertz, a, b, c, d, tolerance):
    radii, frequency = np.array([0, 10, 20, 30]), megahertz * 1e6
    expected = np.polyval([d * 1e-14, c * 1e-10, b * 1e-7, a * 1e-3, 1], radii**2)
    beam = at_one_frequency("EVLA", frequency)
    assert cut(beam, frequency, radii * 1e9 / frequency) == pytest.approx(expected, abs=tolerance)
    assert not beam.warnings


def test_the_vlas_width_is_near_42_arcmin_at_1_ghz_in_every_band():
    beam = telescope_beam("jvla", (), 1e9, 50e9)
    for frequency in np.r_[1e9:50e9:64e6]:
        assert half_power_width(beam, frequency) * frequency / 1e9 == pytest.approx(42, rel=0.05)


def test_the_datas_range_picks_the_receiver_where_two_overlap():
    l_band, s_band = (telescope_beam("EVLA", (), *band) for band in ((1e9, 2.03e9), (1.97e9, 4e9)))
    assert cut(l_band, 2e9, 10) == pytest.approx(1 - 1.508 * 0.4 + 0.831 * 0.16 - 0.168 * 0.064)
    assert cut(s_band, 2e9, 10) == pytest.approx(1 - 1.429 * 0.4 + 0.752 * 0.16 - 0.147 * 0.064)


def test_the_vla_before_its_upgrade_has_its_own_beam():
    old, new = (at_one_frequency("VLA", 1.25e9, start_time=t) for t in (YEAR_1995, YEAR_2020))
    assert cut(old, 1.25e9, 16) == pytest.approx(1 - 1.343 * 0.4 + 0.6579 * 0.16 - 0.1186 * 0.064)
    assert cut(new, 1.25e9, 16) == cut(at_one_frequency("EVLA", 1.25e9), 1.25e9, 16)


def test_the_vla_at_74_mhz_comes_with_a_warning():
    (warning,) = at_one_frequency("VLA", 74e6).warnings
    assert "poorly known" in warning


@pytest.mark.parametrize("telescope", ["MeerKAT", "EVLA", "VLA", "other"])
def test_a_model_falls_from_1_to_0_and_never_rises(telescope):
    for frequency in np.r_[74e6, np.geomspace(200e6, 50e9, 300)]:
        beam = at_one_frequency(telescope, frequency, start_time=YEAR_1995)
        power = cut(beam, frequency, np.linspace(0, 300e9 / frequency, 1500))
        assert power[0] == pytest.approx(1) and power[-1] == 0
        # The VLA's fit at 344 MHz levels off above the cut-off.
        assert (np.diff(power) <= 0).all() and power[power > 0].min() < 1.4 * CUT_OFF
        assert beam.name.isascii()


@pytest.mark.parametrize(("telescope", "frequency"), [("VLBA", 5e9), ("EVLA", 0.7e9), ("", 1e9)])
def test_an_unknown_beam_is_an_airy_pattern_with_a_warning(telescope, frequency):
    beam = telescope_beam(telescope, [25, 0, math.nan, 25], frequency, frequency)
    expected = 1.029 * 299792458 / frequency / 25 / ARCMIN
    assert half_power_width(beam, frequency) == pytest.approx(expected, rel=1e-3)
    assert len(beam.warnings) == 1 and "Airy" in beam.warnings[0]


@pytest.mark.parametrize(("diameter", "disc"), [(12, 10.7), (7, 6.25)])
def test_alma_has_the_pattern_of_a_disc_with_a_hole(diameter, disc):
    """By summing over the aperture."""
    beam, arcmin = telescope_beam("ALMA", [diameter], 1e11, 1e11), np.array([0, 0.2, 0.5, 0.8])
    x, y = np.meshgrid(*[np.linspace(-0.5, 0.5, 801) * disc] * 2)
    lit = x[(np.hypot(x, y) < disc / 2) & (np.hypot(x, y) > 0.75 / 2)]
    voltage = np.cos(2 * np.pi * 1e11 / 299792458 * np.outer(arcmin * ARCMIN, lit)).mean(axis=1)
    assert cut(beam, 1e11, arcmin) == pytest.approx(voltage**2, abs=3e-4)
    assert not beam.warnings


def test_mixed_dishes_get_their_mean_and_a_warning():
    beam = telescope_beam("ALMA", [7, 12, 12], 1e11, 1e11)
    small, large = (cut(telescope_beam("ALMA", [own], 1e11, 1e11), 1e11, 0.5) for own in (7, 12))
    assert cut(beam, 1e11, 0.5) == pytest.approx((small + 2 * large) / 3)
    assert "12 m" in beam.name and "7 to 12 m" in beam.warnings[0]


@pytest.mark.parametrize("diameters", [(), (0, 0), (math.nan,)])
def test_an_unknown_telescope_needs_diameters(diameters):
    with pytest.raises(OptionError, match=r"no dish diameter.*FITS.*compress again"):
        telescope_beam("ALMA", diameters, 1e11, 1e11)


@pytest.mark.parametrize("telescope", ["LOFAR", "mwa", "OVRO-LWA", "LWASV", "SKA1-LOW"])
def test_an_aperture_array_is_refused(telescope):
    with pytest.raises(OptionError, match=r"aperture array.*FITS"):
        at_one_frequency(telescope, 1e8)


class Lopsided:
    """A Gaussian that is off the centre and not round, so that a mirror or a turn shows."""

    def __init__(self, blank=0.0):
        self.blank = blank

    def at(self, east, north, frequency):
        x, y = (east / ARCMIN - 3) * frequency / 30e9, (north / ARCMIN + 2) * frequency / 40e9
        power = np.exp(-(x**2) - y**2)
        return np.where(power > self.blank, power, 0)


def each_pixel(beam, grid, frequency):
    offsets = (np.arange(grid.size) - grid.size // 2) * grid.cell
    return beam.at(-offsets, offsets[:, None], frequency)


@pytest.mark.parametrize("size", [32, 1030, 1538])
@pytest.mark.parametrize("beam", [Lopsided(), Lopsided(0.2), at_one_frequency("MeerKAT", 1e9)])
def test_the_image_is_the_weighted_mean_at_every_pixel(beam, size):
    grid = Geometry(size, 200 * ARCMIN / size)
    image = beam_image(beam, grid, [1e9, 1.5e9], [0.25, 0.75])
    expected = 0.25 * each_pixel(beam, grid, 1e9) + 0.75 * each_pixel(beam, grid, 1.5e9)
    assert image.dtype == np.float32 and abs(image - expected).max() < 1.5e-4


def test_a_large_image_needs_little_more_memory_than_itself():
    tracemalloc.start()
    image = beam_image(at_one_frequency("MeerKAT", 1e9), Geometry(4096, ARCMIN / 40), [1e9], [1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * image.nbytes and image[2048, 2048] == 1


def save(folder, pixels, *axes, **cards):
    """`axes` are the (type, first value, step) of those after the first two."""
    hdu = fits.PrimaryHDU(np.asarray(pixels, np.float32))
    for number, (kind, first, step) in enumerate(axes, 3):
        keys = (f"{key}{number}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT"))
        hdu.header.update(zip(keys, (kind, 1, first, step), strict=True))
    hdu.header.update(cards)
    hdu.writeto(folder / "beam.fits")
    return folder / "beam.fits"


def ours(folder, pixels, centre=CENTRE):
    write_image(folder / "a-pb.fits", pixels, ImageHeader(GRID.cell, centre, 1e9, 1e7), "")
    return folder / "a-pb.fits"


PLANE = each_pixel(Lopsided(), GRID, 1e9)


@pytest.mark.parametrize("store", [ours, save])
def test_a_file_on_the_images_grid_is_taken_pixel_for_pixel(store, tmp_path):
    pixels = np.where(PLANE > 0.3, PLANE, np.nan)
    beam = read_beam(store(tmp_path, pixels), CENTRE, GRID, 0.99e9, 1.01e9)
    image = beam_image(pickle.loads(pickle.dumps(beam)), GRID, [1e9], [1])
    assert image == pytest.approx(np.nan_to_num(pixels), abs=1e-6) and not beam.warnings
    assert beam.at(np.array([0.1, 2.0]), 0.0, 1e9).tolist() == [0, 0]


def test_blanks_and_zeros_are_not_smeared_into_the_beam(tmp_path):
    beam = read_beam(ours(tmp_path, np.where(PLANE > 0.5, PLANE, 0)), CENTRE, GRID)
    image = beam_image(beam, Geometry(600, ARCMIN / 9), [1e9], [1])
    assert image[image > 0].min() > 0.5


@pytest.mark.parametrize(
    ("frame", "axes"),
    [("fk5", ("RA---TAN", "DEC--TAN")), ("fk4", ("RA---SIN", "DEC--SIN")),
     ("galactic", ("GLON-CAR", "GLAT-CAR")), ("icrs", ("DEC--TAN", "RA---TAN"))],
)  # fmt: skip
def test_a_file_on_another_grid_is_placed_by_its_coordinates(frame, axes, tmp_path):
    centre = SkyCoord(CENTRE.ra, CENTRE.dec, unit="rad", frame="fk5")
    there = centre.transform_to(frame).spherical
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = axes, (-0.012, 0.011), (80, 75)
    wcs.wcs.crval = [there.lon.deg + 0.05, there.lat.deg][:: -1 if "DEC" in axes[0] else 1]
    wcs.wcs.radesys = "" if frame == "galactic" else frame.upper()
    sky = wcs.pixel_to_world(*np.indices((160, 170))[::-1])
    _, east, north = sky.frame.transform_to(centre.skyoffset_frame()).cartesian.xyz.value
    beam = read_beam(
        save(tmp_path, Lopsided().at(east, north, 1e9), **wcs.to_header()), CENTRE, GRID
    )
    assert beam_image(beam, GRID, [1e9], [1]) == pytest.approx(PLANE, abs=1e-3)


@pytest.mark.parametrize("stokes_first", [True, False])
def test_a_cube_gives_stokes_i_between_its_planes(stokes_first, tmp_path):
    high, middle, low = (each_pixel(Lopsided(), GRID, f) for f in (1.3e9, 1.2e9, 1e9))
    cube = np.array([[0.01 * plane, plane] for plane in (high, middle, np.nan * low, low)])
    axes = [("STOKES", 2, -1), ("FREQ", 1300, -100)]
    if stokes_first:
        path = save(tmp_path, cube, *axes, CUNIT4="MHz")
    else:
        path = save(tmp_path, cube.swapaxes(0, 1), *axes[::-1], CUNIT3="MHz")
    beam = read_beam(path, CENTRE, GRID, 1e9, 1.3e9)
    assert not beam.warnings
    for frequency, expected in ((1.05e9, 0.75 * low + 0.25 * middle), (0.5e9, low), (2e9, high)):
        assert each_pixel(beam, GRID, frequency) == pytest.approx(expected, abs=1e-6)
    assert "1000 to 1300 MHz" in read_beam(path, CENTRE, GRID, 1e9, 1.5e9).warnings[0]


@pytest.mark.parametrize("store", [ours, save])
def test_one_plane_for_a_wide_band_is_used_as_it_is_with_a_warning(store, tmp_path):
    beam = read_beam(store(tmp_path, PLANE), CENTRE, GRID, 0.9e9, 1.6e9)
    assert each_pixel(beam, GRID, 1.6e9) == pytest.approx(PLANE, abs=1e-6)
    assert "one plane" in beam.warnings[0]


def test_a_beam_that_points_aside_comes_with_a_warning(tmp_path):
    path = ours(tmp_path, PLANE, CENTRE.offset(15 * ARCMIN, 0))
    assert "pointed elsewhere" in read_beam(path, CENTRE, GRID, 1e9, 1e9).warnings[0]


def cut_short(folder):
    path = ours(folder, PLANE)
    path.write_bytes(path.read_bytes()[:9000])
    return path


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda folder: folder / "none.fits", "No such file"),
        (lambda folder: folder, "exportfits"),
        (cut_short, "cut short"),
        (lambda folder: save(folder, PLANE[0]), "no image"),
        (lambda folder: save(folder, 100 * PLANE), "peaks at 100"),
        (lambda folder: save(folder, 0.5 * PLANE), "peaks at 0.5"),
        (lambda folder: save(folder, 0 * PLANE), "blank at the phase centre"),
        (lambda folder: ours(folder, PLANE, Direction(1, 0)), "elsewhere on the sky"),
        (lambda folder: ours(folder, PLANE, Direction(CENTRE.ra + np.pi, -CENTRE.dec)), "elsewh"),
        (lambda folder: ours(folder, PLANE**9, CENTRE.offset(20 * ARCMIN, 0)), "points elsewhere"),
        (lambda folder: save(folder, PLANE[1:]), "no sky coordinates"),
        (lambda folder: save(folder, PLANE, CTYPE1="X", CDELT1=0.1), "no sky coordinates"),
        (lambda folder: save(folder, PLANE, CTYPE1="RA---XYZ", CTYPE2="DEC--XYZ"), "not valid"),
        (lambda folder: save(folder, [PLANE] * 2), "unnamed"),
        (lambda folder: save(folder, [PLANE] * 2, ("STOKES", -5, -1)), "holds I"),
        (lambda folder: save(folder, [PLANE] * 2, ("FREQ", 1e9, 0)), "frequencies"),
        (lambda folder: save(folder, [PLANE] * 2, ("FREQ", "L band", 1)), "Axis 3"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(make, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read_beam(make(tmp_path), CENTRE, GRID)
