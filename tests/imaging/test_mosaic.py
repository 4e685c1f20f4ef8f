"""Mosaics. Each pointing's visibilities are direct sums, through an Airy pattern written here."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from casacore import tables
from scipy.special import j1

import mrop_plugin
from mrop_plugin import ArchiveError, DataError, OptionError
from mrop_plugin.core import progress
from tests import sets
from tests.calibration.drifting import drifting

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

ARCMIN, DISH = 60 * sets.ARCSEC, 50.0  # half power is then at 7 arcmin
OBSERVING = {"antennas": 14, "times": 36, "interval": 400.0, "sources": (), "width": 2e6}
GRID = {"size": 96, "cell": sets.CELL}


def place(east, north, centre=sets.CENTRE):
    """Right ascension and declination, from offsets in arcmin."""
    return centre[0] + east * ARCMIN / np.cos(centre[1]), centre[1] + north * ARCMIN


AIMS = [place(-6, 0), place(3, 5), place(3, -5)]
SKY = [(*place(0, 0.4), 1.0), (*place(-9.5, 3), 0.6), (*place(7, -8), 0.3)]


def seen_from(aim, seen, sky=SKY, dishes=DISH, index=0.0):
    """`seen` with that `sky` added. `dishes` is one diameter, or each antenna's."""
    sizes = np.broadcast_to(dishes, len(seen.names))[:, None] * seen.frequencies / sets.C
    data = seen.data
    for ra, dec, flux in sky:
        east = np.cos(dec) * np.sin(ra - aim[0])
        north = np.sin(dec) * np.cos(aim[1]) - np.cos(dec) * np.sin(aim[1]) * np.cos(ra - aim[0])
        metres = seen.uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
        x = np.pi * sizes * max(np.hypot(east, north), 1e-12)
        voltage = np.where(x < 3.83, 2 * j1(x) / x, 0)
        spectrum = flux * (seen.frequencies / seen.frequencies.mean()) ** index
        fringes = np.exp(2j * np.pi * np.outer(metres, seen.frequencies / sets.C))
        data = data + spectrum * fringes * voltage[seen.antenna1] * voltage[seen.antenna2]
    return replace(seen, data=data)


def write(path, seen=None, aims=AIMS, dishes=DISH, **sky):
    """The pointings take turns, an integration at a time."""
    seen = seen or sets.observe(**OBSERVING, noise=0.1)
    fields = np.unique(seen.time, return_inverse=True)[1] % len(aims)
    each = [seen_from(aim, seen, dishes=dishes, **sky).data for aim in aims]
    sets.write(path, replace(seen, data=np.choose(fields[:, None], each)), centre=aims[0])
    with sets.edit(path) as main, sets.edit(path, "FIELD") as field:
        main.putcol("FIELD_ID", fields)
        field.addrows(len(aims) - 1)
        field.putcol("NAME", [f"m{number % 2}" for number in range(len(aims))])
        field.putcol("PHASE_DIR", np.array(aims)[:, None])
    with sets.edit(path, "ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", np.broadcast_to(dishes, len(seen.names)).copy())
    return path


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


def assert_it_has(found, sky=SKY, excess=1.2, flux=0.02, pixels=0.05):
    assert found.converged and found.residual_rms_jy < excess * found.expected_rms_jy
    listed = Table.read(found.paths["catalogue"])
    for ra, dec, true in sky:
        apart = np.hypot(
            (np.radians(listed["ra"]) - ra) * np.cos(dec), np.radians(listed["dec"]) - dec
        )
        assert apart.min() < pixels * sets.CELL * sets.ARCSEC
        assert listed["flux"][apart.argmin()] == pytest.approx(true, rel=flux)


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return write(tmp_path_factory.mktemp("mosaic") / "a.ms")


@pytest.fixture(scope="module")
def archive(ms):
    return mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), field="*", **GRID).path


@pytest.fixture(scope="module")
def found(archive):
    return mrop_plugin.image(archive, out=archive.with_suffix(""))


def test_one_archive_holds_all_the_pointings(ms, archive):
    described = mrop_plugin.info(archive)
    assert [pointing.field for pointing in described.pointings] == ["m0", "m1", "m0"]
    assert described.visibilities == np.count_nonzero(~column(ms, "FLAG")[..., 0])
    assert "a mosaic of 3 pointings" in str(described)
    planned = mrop_plugin.plan(ms, field="*", **GRID)
    assert planned.recommended.bytes == pytest.approx(described.bytes, rel=0.25)
    with pytest.raises(OptionError, match="3 pointing"):
        mrop_plugin.open_archive(archive)
    dirty = mrop_plugin.open_archive(archive, pointing=1).operator().dirty()
    alone = mrop_plugin.compress(ms, out=archive.with_name("one.mrop"), field=1, **GRID).path
    assert np.array_equal(dirty, mrop_plugin.open_archive(alone).operator().dirty())


def test_the_fluxes_are_true_and_the_noise_is_flat(found):
    assert_it_has(found)
    assert found.pointings == 3 and np.nanmax(found.pb) == pytest.approx(1, abs=1e-3)
    assert np.array_equal(np.isnan(found.image), np.isnan(found.pb)) and np.isnan(found.pb[0, 0])
    assert np.array_equal(fits.getdata(found.paths["image"])[0, 0], found.image, equal_nan=True)
    for low, high in ((0.1, 0.4), (0.7, 1.1)):
        ring = found.residual[(found.pb > low) & (found.pb < high)]
        assert ring.std() == pytest.approx(found.residual_rms_jy, rel=0.1)


def test_the_noise_is_what_it_expects(tmp_path):
    found = mrop_plugin.image(write(tmp_path / "a.ms", sky=[]), out=tmp_path / "a", field="*")
    assert found.residual_rms_jy == pytest.approx(found.expected_rms_jy, rel=0.05)


def test_it_is_centred_on_its_pointings_and_covers_them(found):
    wcs = WCS(fits.getheader(found.paths["pb"])).celestial
    x, y = wcs.wcs_world2pix(*np.degrees(AIMS).T, 0)
    assert [(x.min() + x.max()) / 2, (y.min() + y.max()) / 2] == pytest.approx(
        [found.size / 2] * 2, abs=0.2
    )
    seen = np.isfinite(found.pb)
    assert (
        not (seen[0].any() or seen[:, 0].any()) or np.nanmax([found.pb[0], found.pb[:, 0]]) < 0.12
    )
    assert seen[found.size // 12].any()


def test_archives_with_different_centres_are_the_same_mosaic(ms, found, tmp_path):
    each = [
        mrop_plugin.compress(ms, out=tmp_path / f"{n}.mrop", field=n, **GRID).path
        for n in (2, 0, 1)
    ]
    joined = mrop_plugin.image(each, out=tmp_path / "a")
    assert sets.difference(np.nan_to_num(joined.pbcor), np.nan_to_num(found.pbcor)) < 1e-4


@pytest.mark.parametrize("options", [{}, {"sensing": "mrop", "measurements": 6000}], ids=str)
def test_a_part_of_it_can_be_imaged_from_the_set(options, ms, tmp_path):
    centre = "{} {}".format(*np.degrees(place(-1, -2)))
    found = mrop_plugin.image(ms, out=tmp_path / "a", field="*", centre=centre, **GRID, **options)
    assert_it_has(found)
    assert found.size == 96 and fits.getheader(found.paths["pbcor"])["CRVAL2"] == pytest.approx(
        np.degrees(place(-1, -2)[1])
    )


@pytest.mark.parametrize("bands", [1, 4])
def test_each_frequency_has_its_own_beam(bands, tmp_path):
    seen = sets.observe(**OBSERVING | {"channels": 12, "width": 40e6}, noise=0.2)
    ms = write(tmp_path / "a.ms", seen, index=-0.8)
    grid = {"size": 128, "cell": 15, "bands": bands}
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", field="*", **grid).path
    found = mrop_plugin.image(archive, out=tmp_path / "a")
    assert_it_has(found)
    assert np.nanmedian(found.alpha[found.image > 0.3]) == pytest.approx(-0.8, abs=0.03)
    mrop_plugin.predict(ms, model=tmp_path / "a", field="*")
    left = column(ms, "DATA").mean(axis=2) - column(ms, "MODEL_DATA")[..., 0]
    assert np.std(left - seen.data) < 0.01


def test_it_stays_exact_across_degrees(tmp_path):
    """Near the pole, where north also turns from one pointing to the next."""
    centre = (1.2, 1.4)
    aims = [place(14 * step, 0, centre) for step in range(-6, 7)]
    sky = [(*place(east, 2, centre), 1.0) for east in (-80, 3, 77)]
    seen = sets.observe(**OBSERVING | {"times": 130, "interval": 200.0, "channels": 1}, noise=0.1)
    ms = write(tmp_path / "a.ms", seen, aims, sky=sky)
    found = mrop_plugin.image(ms, out=tmp_path / "a", field="*", cell=30, no_picture=True)
    assert_it_has(found, sky)
    assert found.size * 30 > 3 * 3600


@pytest.mark.parametrize("together", [True, False], ids=["one set", "two sets"])
def test_each_kind_of_dish_has_its_own_beam_also_on_one_centre(together, tmp_path):
    sky, aims = [(*place(0, 0), 1.0), (*place(8, 3), 1.0)], [sets.CENTRE]
    if together:
        inputs = [write(tmp_path / "a.ms", None, aims, [50.0, 29.0] * 7, sky=sky)]
    else:
        first = sets.observe(**OBSERVING, noise=0.1)
        second = replace(sets.observe(**OBSERVING, noise=0.1, seed=2), time=first.time + 86400)
        each = zip("ab", (first, second), (50.0, 29.0), strict=True)
        inputs = [write(tmp_path / f"{n}.ms", seen, aims, size, sky=sky) for n, seen, size in each]
    archives = [mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), **GRID).path for ms in inputs]
    found = mrop_plugin.image(archives, out=tmp_path / "a")
    assert_it_has(found, sky)
    assert found.pointings == (3 if together else 2) and found.size == 96
    said = mrop_plugin.predict(inputs[-1], model=tmp_path / "a").warnings
    assert any("several sizes" in text for text in said) == together
    if not together:
        left = column(inputs[1], "DATA").mean(axis=2) - column(inputs[1], "MODEL_DATA")[..., 0]
        assert np.std(left - second.data) < 0.01


def test_check_subtract_and_export_work_on_it(ms, archive, found, tmp_path):
    model = archive.with_suffix("")
    assert mrop_plugin.check([archive, ms], model=model, stokes="I", out=tmp_path / "a").safe
    left = mrop_plugin.image(archive, out=tmp_path / "b", subtract=model, dirty_only=True)
    assert abs(left.dirty).max() < 6 * left.expected_rms_jy

    again = mrop_plugin.export(archive, out=tmp_path / "b.ms", model=model).path
    for name in ("TIME", "FIELD_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER"):
        assert np.array_equal(column(again, name), column(ms, name))
    assert column(again / "FIELD", "PHASE_DIR")[:, 0] == pytest.approx(np.array(AIMS))
    assert column(again / "FIELD", "NAME") == ["m0", "m1", "m0"]
    usable = ~column(ms, "FLAG")[..., 0]
    assert np.std((column(again, "DATA") - column(ms, "DATA")).mean(axis=2)[usable]) < 0.1
    assert_it_has(mrop_plugin.image(again, out=tmp_path / "c", field="*", cell=sets.CELL))


def test_check_finds_a_flare_and_a_pointing_that_is_missing(tmp_path):
    seen = sets.observe(**OBSERVING | {"interval": 10.0}, noise=0.1)
    flare = seen_from(AIMS[1], replace(seen, data=0 * seen.data), [(*place(5, 7), 0.4)]).data
    lit = (seen.time == np.unique(seen.time)[16])[:, None]
    ms = write(tmp_path / "a.ms", replace(seen, data=seen.data + lit * flare))
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", field="0,1", **GRID).path
    data, transient = mrop_plugin.check([archive, ms], stokes="I").losses
    assert "field 2 m0" in data.what and "pointing 1" in transient.what
    assert transient.position == pytest.approx(np.degrees(place(5, 7)), abs=0.01)


def test_it_can_be_self_calibrated(tmp_path):
    truth = drifting(0.3, **OBSERVING | {"times": 60, "interval": 120.0}).without_shift()
    ms = write(tmp_path / "a.ms", truth.clean)
    noise = replace(truth, clean=replace(truth.clean, data=0 * truth.clean.data)).observed(0.1).data
    with sets.edit(ms) as main:
        main.putcol("DATA", main.getcol("DATA") * truth.of_samples()[..., None] + noise[..., None])
    made = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", field="*", max_interval=120, **GRID)
    found = mrop_plugin.selfcal(made.path, out=tmp_path / "a")
    assert found.calibrated and found.rounds[0].residual_rms_jy > 3 * found.expected_rms_jy
    assert_it_has(found, excess=1.3, pixels=0.1)
    with pytest.raises(OptionError, match="--directions is for one pointing"):
        mrop_plugin.selfcal(made.path, out=tmp_path / "a", directions=1)


@pytest.mark.usefixtures("found")  # which writes the model
def test_fields_that_do_not_overlap_are_named_and_refused(archive, tmp_path):
    ms = write(tmp_path / "a.ms", None, [*AIMS, place(0, 300)])
    with pytest.raises(DataError, match=r"Field 3 m1 \(4.9\d deg away\) does not overlap"):
        mrop_plugin.compress(ms, out=tmp_path / "a.mrop", field="*", **GRID)
    far = mrop_plugin.compress(ms, out=tmp_path / "far.mrop", field=3, **GRID).path
    with pytest.raises(DataError, match=r"far.mrop of m1 \(4.9\d deg away\) does not overlap"):
        mrop_plugin.image([archive, far], out=tmp_path / "a")
    with pytest.raises(DataError, match="none of its pointings"):
        mrop_plugin.predict(ms, model=archive.with_suffix(""), field="*")


def test_with_no_model_of_the_beam_it_needs_a_fits_one(tmp_path):
    ms = write(tmp_path / "a.ms")
    elsewhere = write(tmp_path / "b.ms", None, [(4.0, -0.3)])
    options = {"size": 128, "cell": sets.CELL, "dirty_only": True, "primary_beam": "auto"}
    beam = mrop_plugin.image(elsewhere, out=tmp_path / "b", **options).paths["pb"]
    with fits.open(beam, mode="update") as hdus:
        x = (
            np.pi
            * DISH
            * 1.403e9
            / sets.C
            * np.hypot(*np.indices((128, 128)) - 64.0)
            * 20
            * sets.ARCSEC
        )
        hdus[0].data[0, 0] = np.where(x < 3.83, (2 * j1(x + 1e-9) / (x + 1e-9)) ** 2, 0)
    with sets.edit(ms, "ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", np.zeros(14))
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", field="*", **GRID).path
    with pytest.raises(OptionError, match=r"A mosaic needs the primary beam.*a FITS image"):
        mrop_plugin.image(archive, out=tmp_path / "a")
    assert_it_has(mrop_plugin.image(archive, out=tmp_path / "a", primary_beam=beam))
    assert mrop_plugin.predict(ms, model=tmp_path / "a", field=1).visibilities


def test_a_flagged_pointing_is_left_out_and_compress_resumes(tmp_path):
    ms = write(tmp_path / "a.ms")
    with sets.edit(ms) as main:
        main.putcol("FLAG_ROW", main.getcol("FIELD_ID") == 1)
    options = {"field": "*", "stokes": "IQ", **GRID}
    whole = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **options)
    assert len(whole.pointings) == 2 and any(
        "Field 1 m1 has no usable" in w for w in whole.warnings
    )

    def interrupt(label, done, total):
        if label == "Pointings" and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.listening(interrupt):
        mrop_plugin.compress(ms, out=tmp_path / "b.mrop", **options)
    resumed = mrop_plugin.compress(ms, out=tmp_path / "b.mrop", resume=True, **options)
    assert resumed.resumed_partitions and resumed.path.read_bytes() == whole.path.read_bytes()
    found = mrop_plugin.image(whole.path, out=tmp_path / "a")
    assert np.nanmax(found.planes["Q"].pbcor) == pytest.approx(np.nanmax(found.pbcor) / 4, rel=0.03)


def test_damage_names_its_pointing(archive, tmp_path):
    with np.load(archive) as arrays:
        values = arrays["pointing2/band0/partition0/rounded"].tobytes()
    content = archive.read_bytes()
    (tmp_path / "a.mrop").write_bytes(content.replace(values, bytes(len(values))))
    with pytest.raises(ArchiveError, match="partition 0 of band 0 of pointing 2"):
        mrop_plugin.info(tmp_path / "a.mrop")
