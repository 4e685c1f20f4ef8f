"""Line cubes. The visibilities are direct sums, and astropy gives the Doppler shifts."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

import mrop_plugin
from mrop_plugin import DataError, OptionError
from mrop_plugin.core.doppler import Doppler
from mrop_plugin.core.geometry import Direction
from tests import sets
from tests.calibration.drifting import drifting
from tests.imaging import test_mosaic as mosaics
from tests.imaging.test_mosaic import column

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

COUNT, WIDTH, REST = 40, 50e3, 1.402e9
OBSERVING = {"antennas": 12, "times": 30, "channels": COUNT, "width": WIDTH}
# The line moves across the sky with frequency, by a pixel in four channels.
PROFILE = 0.2 * np.exp(-0.5 * ((np.arange(COUNT) - 20) / 2.5) ** 2)
PLACES = 12 + np.arange(COUNT) // 4, np.full(COUNT, 24)
TOPO, LSRK = 5, 1


def with_line(seen, profile=PROFILE):
    line = np.einsum("rcc->rc", seen.fringes(*PLACES)) * profile
    return replace(seen, data=seen.data + line)


def write(path, seen, frame=LSRK):
    sets.write(path, seen)
    return in_frame(path, frame)


def in_frame(path, frame):
    with sets.edit(path, "SPECTRAL_WINDOW") as windows:
        windows.putcell("MEAS_FREQ_REF", 0, frame)
        windows.putcell("CHAN_WIDTH", 0, np.full(windows.getcell("NUM_CHAN", 0), WIDTH))
    return path


def compressed(ms, **options):
    options = {"cube": True, "rest_frequency": REST, **sets.IMAGE, **options}
    return mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), overwrite=True, **options).path


def spectrum(found):
    return found.image[np.arange(COUNT), PLACES[1], PLACES[0]]


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return write(tmp_path_factory.mktemp("cube") / "a.ms", with_line(sets.observe(**OBSERVING)))


@pytest.fixture(scope="module")
def archive(ms):
    return compressed(ms)


@pytest.fixture(scope="module")
def found(archive):
    return mrop_plugin.image(archive, out=archive.with_suffix(""), continuum=1)


def test_each_dirty_plane_is_its_channels_direct_sum(tmp_path):
    seen = with_line(sets.observe(**OBSERVING))
    options = {"weighting": "natural", "sensing": "classical", **sets.IMAGE}
    ms = write(tmp_path / "a.ms", seen)
    found = mrop_plugin.image(ms, out=tmp_path / "a", cube=True, dirty_only=True, **options)
    for channel in (0, 20, COUNT - 1):
        assert sets.difference(found.dirty[channel], seen.channels([channel]).dirty()) < 1e-3
    assert any("No rest frequency" in text for text in found.warnings)


def test_the_continuum_is_written_apart_and_the_line_keeps_its_flux(found):
    noise = found.expected_rms_jy
    assert found.converged and found.continuum.flux_jy == pytest.approx(3.5, rel=0.01)
    assert spectrum(found) == pytest.approx(PROFILE, abs=4 * noise)
    assert np.sum(found.model) == pytest.approx(PROFILE.sum(), rel=0.05)
    free = list(found.line_free_channels)
    assert len(free) > 15 and PROFILE[free].max() < 2 * noise
    assert found.image[free].std() == pytest.approx(noise, rel=0.2)
    assert 8 <= found.solved_channels <= 18 and found.line_free in str(found)


def test_each_product_is_one_cube_with_true_velocities(found):
    names = {
        path.name for path in found.paths["image"].parent.glob("a-*") if "cont" not in path.name
    }
    kinds = "dirty", "psf", "model", "residual", "image"
    assert names == {*(f"a-{kind}.fits" for kind in kinds), "a-summary.png"}
    with fits.open(found.paths["image"]) as hdus:
        hdus.verify("exception")
        header = hdus[0].header
        assert np.array_equal(hdus[0].data[0], found.image)
    assert (header["SPECSYS"], header["RESTFRQ"]) == ("LSRK", REST) and header["BMAJ"] > 0
    velocities = WCS(header).spectral
    velocities.wcs.sptr("VRAD")
    true = sets.C * (1 - (1.4e9 + WIDTH * np.arange(COUNT)) / REST)
    assert velocities.wcs_pix2world(np.arange(COUNT), 0)[0] == pytest.approx(true, abs=1)


def test_a_continuum_far_from_the_centre_leaves_nothing(tmp_path):
    """Its fringes turn many times across the band, so no polynomial in the visibilities fits."""
    sky = {"width": 4e6, "sources": ((58, -20, 5.0),)}
    seen = sets.observe(**OBSERVING | sky)
    data = (seen.data - (point := 5 * seen.fringes(58, -20)[..., 0])) + point * np.linspace(
        1.1, 0.9, COUNT
    )
    ms = write(tmp_path / "a.ms", with_line(replace(seen, data=data)))
    found = mrop_plugin.image(compressed(ms, size=96), out=tmp_path / "a", continuum=2)
    assert abs(found.image[:10]).max() < 6 * found.expected_rms_jy
    assert np.sum(found.model) == pytest.approx(PROFILE.sum(), rel=0.1)


def test_absorption_needs_signed(tmp_path):
    seen = sets.observe(**OBSERVING)
    ms = write(tmp_path / "a.ms", replace(seen, data=seen.data - PROFILE))
    plain = mrop_plugin.image(archive := compressed(ms), out=tmp_path / "a", continuum=0)
    assert any("add --signed" in text for text in plain.warnings)
    found = mrop_plugin.image(archive, out=tmp_path / "a", continuum=0, signed=True)
    assert np.sum(found.model) == pytest.approx(-PROFILE.sum(), rel=0.05)


def test_check_export_subtract_and_predict_work_on_it(ms, archive, found, tmp_path):
    model = archive.with_suffix("")
    for given in ({"model": model}, {}):
        assert mrop_plugin.check([archive, ms], stokes="I", out=tmp_path / "a", **given).safe
    left = mrop_plugin.image(archive, out=tmp_path / "b", subtract=model, dirty_only=True)
    assert abs(left.dirty).max() < 6 * left.expected_rms_jy

    true = with_line(sets.observe(**OBSERVING, noise=0)).data
    again = mrop_plugin.export(archive, out=tmp_path / "b.ms", model=model).path
    usable = ~column(again, "FLAG")[..., 0]
    assert np.std((column(again, "DATA")[..., 0] - true)[usable]) < 0.03
    assert column(again / "SPECTRAL_WINDOW", "NUM_CHAN").tolist() == [COUNT]
    mrop_plugin.predict(again, model=model)
    assert np.std((column(again, "MODEL_DATA")[..., 0] - true)[usable]) < 0.01


def test_gains_from_a_continuum_archive_calibrate_it(tmp_path):
    truth = drifting(0.4, antennas=12, channels=COUNT, width=WIDTH).without_shift()
    ms = write(tmp_path / "a.ms", replace(truth, clean=with_line(truth.clean)).observed())
    short = {"max_interval": 240, **sets.IMAGE}
    wide = mrop_plugin.compress(ms, out=tmp_path / "wide.mrop", **short).path
    gains = mrop_plugin.selfcal(wide, out=tmp_path / "wide").paths["gains"]
    found = mrop_plugin.image(compressed(ms, **short), out=tmp_path / "a", gains=gains, continuum=0)
    assert np.sum(found.model) == pytest.approx(PROFILE.sum(), rel=0.07)
    assert found.residual_rms_jy < 1.2 * found.expected_rms_jy


def test_a_mosaic_may_be_a_cube(tmp_path):
    seen = sets.observe(**mosaics.OBSERVING | {"channels": 16, "width": WIDTH}, noise=0.1)
    profile, (ra, dec) = 0.5 * (abs(np.arange(16) - 7) < 2), mosaics.place(-4, -3)
    ms = in_frame(mosaics.write(tmp_path / "a.ms", seen), LSRK)
    blank = replace(seen, data=0 * seen.data)
    line = mosaics.write(tmp_path / "b.ms", blank, sky=[(ra, dec, 1.0)])
    with sets.edit(ms) as main:
        main.putcol("DATA", main.getcol("DATA") + column(line, "DATA") * profile[:, None])
    found = mrop_plugin.image(compressed(ms, field="*", size=96), out=tmp_path / "a", continuum=0)
    wcs = WCS(fits.getheader(found.paths["pbcor"])).celestial
    x, y = np.rint(wcs.wcs_world2pix(*np.degrees([ra, dec]), 0)).astype(int)
    assert found.pointings == 3 and found.pbcor[:, y, x] == pytest.approx(profile, abs=0.05)
    assert mrop_plugin.check([ms.with_suffix(".mrop"), ms], model=tmp_path / "a", stokes="I").safe


def test_memory_threads_and_a_cluster_change_nothing(tmp_path):
    from distributed import Client

    seen = sets.observe(antennas=8, times=20, channels=200, width=WIDTH, sources=())
    ms = write(tmp_path / "a.ms", replace(seen, data=seen.data + (np.arange(200) % 70 == 5)))
    found = mrop_plugin.image(compressed(ms), out=tmp_path / "a", threads=2)
    assert found.model.sum(axis=(1, 2))[5::70] == pytest.approx(1, abs=0.03)
    archive = compressed(ms, memory="10MB", threads=1)
    with Client(n_workers=2, processes=False, dashboard_address=None):
        again = mrop_plugin.image(archive, out=tmp_path / "b")
    assert sets.difference(again.image, found.image) < 0.01


def approach(seconds, position):
    """m/s of the telescope towards the field, in the barycentric frame."""
    target = SkyCoord(*sets.CENTRE, unit="rad")
    with iers.conf.set_temp("auto_download", False):
        when = Time(seconds / 86400, format="mjd")
        place = EarthLocation.from_geocentric(*position, unit="m")
        return target.radial_velocity_correction(obstime=when, location=place).to_value("m/s")


def test_the_doppler_shifts_are_astropys():
    position, times = sets.observe().positions[0], 5e9 + np.linspace(0, 3e7, 7)
    centre = Direction(*sets.CENTRE)
    factors = Doppler("TOPOCENT", "BARYCENT", centre, tuple(position)).factors(times)
    assert (1 / factors - 1) * sets.C == pytest.approx(approach(times, position), abs=10)
    # The Sun moves at 20 km/s towards 18h, +30° of B1900.
    apex = SkyCoord(270 * units.deg, 30 * units.deg, frame="fk4", equinox="B1900").icrs
    solar = 20e3 * np.cos(apex.separation(SkyCoord(*sets.CENTRE, unit="rad")).rad)
    factors = Doppler("BARYCENT", "LSRK", centre, tuple(position)).factors(times)
    assert (1 / factors - 1) * sets.C == pytest.approx(solar, abs=5)


def test_two_nights_six_months_apart_give_one_line(tmp_path):
    middle, sigma, nights = 1.401e9, 2 * WIDTH, []
    for night, days in enumerate((0, 182)):
        seen = sets.observe(**OBSERVING, seed=night + 1)
        seen = replace(seen, time=seen.time + (days + 130) * 86400)
        times, rows = np.unique(seen.time, return_inverse=True)
        hertz = seen.frequencies / (1 + approach(times, seen.positions[0])[rows, None] / sets.C)
        line = 0.5 * np.exp(-0.5 * ((hertz - middle) / sigma) ** 2) * seen.fringes(12, 24)[..., 0]
        nights.append(write(tmp_path / f"{night}.ms", replace(seen, data=seen.data + line), TOPO))
    archives = [compressed(ms, frame="bary") for ms in nights]
    found = mrop_plugin.image(archives, out=tmp_path / "a", continuum=0)
    hertz = found.first_frequency_hz + found.channel_width_hz * np.arange(found.channels)
    near = abs(hertz - middle) < 4 * sigma
    line, hertz = found.image[near, 24, 12], hertz[near]
    mean = np.average(hertz, weights=line)
    assert found.spectral_frame == "BARYCENT" and abs(mean / middle - 1) * sets.C < 500
    assert np.average((hertz - mean) ** 2, weights=line) ** 0.5 == pytest.approx(sigma, rel=0.05)
    assert line.max() == pytest.approx(0.5, rel=0.04) and found.channels > COUNT + 3
    assert mrop_plugin.check([archives[0], nights[0]], stokes="I", out=tmp_path / "a").safe

    with pytest.raises(DataError, match=r"different frames, 0.mrop in BARYCENT and 1.mrop in TOPO"):
        mrop_plugin.image([archives[0], compressed(nights[1])], out=tmp_path / "b")
    alone = mrop_plugin.image(archives[1], out=tmp_path / "b", dirty_only=True)
    assert any("compress with --frame lsrk" in text for text in alone.warnings)


def test_a_flagged_channel_is_a_blank_plane(tmp_path):
    seen = sets.observe(**OBSERVING, sources=())
    ms = write(tmp_path / "a.ms", replace(seen, flag=seen.flag | (np.arange(COUNT) == 7)))
    found = mrop_plugin.image(compressed(ms), out=tmp_path / "a", spw="*:1400.12~1400.92MHz")
    assert np.isnan(found.image).any(axis=(1, 2)).tolist() == [n == 7 for n in range(3, 19)]
    assert not found.solved_channels and any("1 plane(s) have no" in w for w in found.warnings)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"cube": False}, "--rest-frequency is for a cube"),
        ({"bands": 2}, "leave out --bands"),
        ({"sensing": "mrop"}, "mixes the channels"),
        ({"rest_frequency": 1420.4}, "give a unit"),
    ],
)
def test_options_that_make_no_cube_are_refused(options, said, ms):
    with pytest.raises(OptionError, match=said):
        compressed(ms, **options)


def test_what_an_archive_cannot_give_is_refused(ms, archive, tmp_path):
    wide = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **sets.IMAGE).path
    for given, options, said in (
        (wide, {"cube": True}, "has mixed its channels"),
        (wide, {"continuum": 1}, "--continuum is for a cube"),
        (archive, {"frame": "bary"}, "were fixed in LSRK"),
        (archive, {"continuum": 2, "spw": "0:3~4"}, "would leave nothing of 2 channel"),
        (archive, {"terms": 2}, "--terms does not apply to a cube"),
    ):
        with pytest.raises(OptionError, match=said):
            mrop_plugin.image(given, out=tmp_path / "a", **options)


def test_ngc_5921_has_casas_line(real_set, tmp_path):
    """CASA's tclean has a peak of 54.7 mJy/beam, and a mean velocity of 1484.8 km/s."""
    options = {"size": 256, "cell": 15, "robust": 0.5, "spw": "0:4~59", "continuum": 0}
    found = mrop_plugin.image(real_set("vla-ngc5921-hi"), out=tmp_path / "a", cube=True, **options)
    assert found.peak_jy == pytest.approx(0.0547, rel=0.15) and found.residual_rms_jy < 0.0022
    hertz = found.first_frequency_hz + found.channel_width_hz * np.arange(found.channels)
    galaxy = found.image[:, 100:156, 100:156].reshape(found.channels, -1)
    galaxy = np.where(galaxy > 0.009, galaxy, 0)[:, galaxy.max(axis=0) > 0.009]
    velocities = (1 - hertz / found.rest_frequency_hz) * sets.C / 1e3
    assert np.mean(velocities @ galaxy / galaxy.sum(axis=0)) == pytest.approx(1484.8, abs=6)


@pytest.mark.parametrize("days", [0, 40, 80])
def test_a_new_frame_loses_no_channel_beside_a_flag(days, tmp_path):
    seen = sets.observe(**OBSERVING, flagged=0.3)
    ms = write(tmp_path / "a.ms", replace(seen, time=seen.time + days * 86400), TOPO)
    kept = mrop_plugin.info(compressed(ms, frame="lsrk")).visibilities
    assert kept == pytest.approx(np.count_nonzero(~seen.flag), rel=0.002)


def test_a_cube_in_another_frame_keeps_the_line_that_a_continuum_archive_lost(tmp_path):
    seen = sets.observe(**OBSERVING)
    ms = write(tmp_path / "a.ms", with_line(seen, 2 * PROFILE * (PROFILE > 0.1)), TOPO)
    wide = mrop_plugin.compress(ms, out=tmp_path / "wide.mrop", **sets.IMAGE).path
    for channels, kinds in (("0:6~34", set()), ("0:0~9", {"line"})):
        cube = compressed(ms, frame="lsrk", spw=channels)
        losses = mrop_plugin.check([wide, cube, ms], stokes="I", out=tmp_path / "a").losses
        assert {loss.kind for loss in losses} == kinds


def test_the_planes_have_their_windows_spacing_and_their_own_primary_beam(tmp_path):
    seen = sets.observe(antennas=8, channels=8, width=30e6)
    ms = sets.write(tmp_path / "a.ms", seen)
    with sets.edit(ms, "ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", np.full(8, 50.0))
    archive = compressed(ms, spw="0:1;3;6")
    found = mrop_plugin.image(archive, out=tmp_path / "a", primary_beam="auto", dirty_only=True)
    assert (found.channels, found.channel_width_hz) == (6, 30e6)
    assert (np.diff(found.pb[[0, 2, 5], 2, 16]) < -0.01).all()
    narrow = replace(seen, frequencies=1.7e9 + 1e6 * np.arange(8))
    both = compressed(sets.write(tmp_path / "b.ms", seen, narrow))
    with pytest.raises(DataError, match="choose one window with --spw"):
        mrop_plugin.image(both, out=tmp_path / "b")
