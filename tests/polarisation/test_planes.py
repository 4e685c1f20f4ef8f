"""Imaging Q, U and V, and what is made of them."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from mrop_plugin import OptionError
from mrop_plugin.core import progress
from tests import sets
from tests.calibration.drifting import drifting
from tests.polarisation.polarised import CIRCULAR, LINEAR, SOURCES, observe
from tests.sets import IMAGE, difference


def archived(folder, truth, name="a", **options):
    options = {"stokes": "IQUV", **IMAGE} | options
    ms = truth.write(folder / f"{name}.ms")
    return mrop_plugin.compress(ms, out=folder / f"{name}.mrop", **options).path


def fluxes(model, sources=SOURCES):
    y, x = np.indices(model.shape)
    return np.array([model[np.hypot(x - own[0], y - own[1]) < 4.5].sum() for own in sources])


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return archived(tmp_path_factory.mktemp("planes"), observe(), bands=2)


@pytest.mark.parametrize(
    ("feed", "uneven", "sensing"),
    [(LINEAR, True, "averaged"), (CIRCULAR, True, "classical"), (LINEAR, False, "mrop")],
)
def test_signed_fluxes_come_back_to_the_noise(feed, uneven, sensing, tmp_path):
    truth = observe(feed).uneven() if uneven else observe(feed)
    archive = archived(tmp_path, truth, sensing=sensing)
    found = mrop_plugin.image(archive, out=tmp_path / "a", against=tmp_path / "a.ms")
    assert found.converged and found.stokes == "IQUV"
    for own, expected in zip(found.planes.values(), np.transpose(SOURCES)[2:], strict=True):
        assert fluxes(own.model) == pytest.approx(expected, rel=0.02, abs=0.005)
        assert own.residual_rms_jy < 1.3 * own.expected_rms_jy
        assert own.against_rms_jy < 2 * own.expected_rms_jy
    q, u = found.planes["Q"], found.planes["U"]
    assert q.points == u.points == 3
    assert (tmp_path / "a-U-psf.fits").exists() == uneven
    assert not any("negative emission" in text for text in found.warnings)
    assert found.polint[16, 16] == pytest.approx(0.5, rel=0.02)
    assert found.polangle[16, 16] == pytest.approx(np.degrees(np.arctan2(-0.4, 0.3)) / 2, abs=0.5)
    assert not list(tmp_path.glob("*checkpoint*"))


def test_files_have_wscleans_names_and_the_right_axis(archive, tmp_path):
    found = mrop_plugin.image(archive, out=tmp_path / "a")
    kinds = [f"{p}-{k}" for p in "IQUV" for k in ("dirty", "model", "residual", "image")]
    kinds += ["psf", "polint", "polangle"]
    expected = {f"a-{band}-{kind}.fits" for band in ("0000", "0001", "MFS") for kind in kinds}
    expected |= {f"a-MFS-{plane}-noise.fits" for plane in "IQUV"}
    assert {path.name for path in tmp_path.glob("*.fits")} == expected
    for code, own in enumerate(found.planes.values(), 1):
        header = fits.getheader(own.bands[1].paths["image"])
        assert (header["CTYPE4"], header["CRVAL4"]) == ("STOKES", code)
        assert header["BMAJ"] == pytest.approx(found.bands[1].beam_major_arcsec / 3600)
    assert fits.getval(found.bands[0].paths["polangle"], "BUNIT") == "deg"
    assert found.to_dict()["planes"]["V"]["bands"][0]["paths"]["model"].endswith(
        "0000-V-model.fits"
    )

    alone = mrop_plugin.image(archive, out=tmp_path / "a", stokes="I")
    assert alone.paths["image"].name == "a-MFS-image.fits" and alone.polint is None
    assert difference(alone.image, found.image) < 1e-4
    assert any("earlier run with other Stokes planes" in text for text in alone.warnings)
    alone = mrop_plugin.image(archive, out=tmp_path / "b", stokes="V")
    assert alone.paths["image"].name == "b-MFS-V-image.fits"
    assert difference(alone.image, found.planes["V"].image) < 1e-3
    again = mrop_plugin.image(archive, out=tmp_path / "b", stokes="Q", dirty_only=True)
    assert any("b-MFS-V-dirty.fits and its like" in text for text in again.warnings)


def test_the_picture_has_ticks_along_the_angle(archive, tmp_path):
    axes = mrop_plugin.image(archive, out=tmp_path / "a").figure.axes[0]
    ticks = np.array(axes.collections[0].get_segments()) * 32 - 0.5
    start, end = ticks[np.linalg.norm(ticks.mean(axis=1) - 16, axis=1).argmin()]
    west, north = end - start
    assert np.arctan(-west / north) == pytest.approx(np.arctan2(-0.4, 0.3) / 2, abs=0.02)


def test_the_intensity_is_debiased_and_noise_has_no_angle(tmp_path):
    truth = observe(sources=[(16, 16, 1, 0, 0, 0)], antennas=20)
    found = mrop_plugin.image(archived(tmp_path, truth, size=128, cell=10), out=tmp_path / "a")
    q, u = found.planes["Q"], found.planes["U"]
    assert not q.model.any() and not u.model.any()
    # For Rayleigh noise the mean of √(P² − σ²), or of 0, is √(π/2e) σ, where that of P is 1.25 σ.
    assert found.polint.mean() / q.residual_rms_jy == pytest.approx(0.76, abs=0.05)
    assert np.isfinite(found.polangle).mean() < 0.005


def test_a_source_that_neither_q_nor_u_shows_alone_is_found(tmp_path):
    blank = observe(noise=0.05, sources=[(16, 16, 1, 0, 0, 0)], antennas=20)
    noise = mrop_plugin.image(archived(tmp_path, blank, stokes="QU"), out=tmp_path / "a")
    q, u = (4.4 * own.expected_rms_jy - own.dirty[10, 20] for own in noise.planes.values())
    faint = observe(noise=0.05, sources=[(20, 10, 1, q, u, 0)], antennas=20)
    archive = archived(tmp_path, faint, "b", stokes="QU")
    counts = [mrop_plugin.image(archive, out=tmp_path / "b", stokes=s).points for s in ("Q", "QU")]
    assert counts == [0, 1]


def test_extended_q_and_u_share_their_regions(tmp_path):
    sky = {"size": 64, "cell": 2, "array": "vla-c", "integrations": 40, "integration_time": 400}
    made = mrop_plugin.simulate(out=tmp_path / "a.ms", polarised=True, noise=0.3, **sky)
    found = mrop_plugin.image(made.path, out=tmp_path / "a", stokes="QU", size=64, cell=2)
    q, u = found.planes["Q"], found.planes["U"]
    assert found.converged and np.mean((q.model != 0) != (u.model != 0)) < 0.02
    for plane, own in found.planes.items():
        truth = made.sky_at(1.4e9, stokes=plane)[0]
        assert abs(own.flux_jy - truth.sum()) < 0.02 * abs(truth).sum()
        assert own.residual_rms_jy < 1.3 * own.expected_rms_jy


def test_each_band_keeps_its_own_angle_beside_a_smooth_stokes_i(tmp_path):
    truth = observe(rotation=60.0, channels=16, width=20e6, times=8)
    found = mrop_plugin.image(archived(tmp_path, truth, bands=8, cell=15), out=tmp_path / "a")
    assert found.terms > 1 and found.paths["term0"].name == "a-I-term0.fits"
    squares = [(sets.C / band.frequency_hz) ** 2 for band in found.bands]
    angles = np.unwrap([np.radians(band.polangle[16, 16]) for band in found.bands], period=np.pi)
    assert np.polyfit(squares, angles, 1)[0] == pytest.approx(60, abs=1)
    assert any("MFS images of Q and U lose half" in text for text in found.warnings)


def test_the_rotation_measure_that_is_warned_of_halves_the_intensity(tmp_path):
    def imaged(name, rotation):
        truth = observe(rotation=rotation, channels=32, width=1e6, times=4, flagged=0)
        archive = archived(tmp_path, truth, name, stokes="QU")
        return archive, mrop_plugin.image(archive, out=tmp_path / name)

    archive, flat = imaged("a", 0)
    for result in (flat, mrop_plugin.info(archive)):
        said = f"rotation measure of {flat.depolarising_rm:.0f} rad/m²"
        assert sum(said in text for text in result.warnings) == 1
    assert imaged("b", flat.depolarising_rm)[1].polint[16, 16] == pytest.approx(0.25, rel=0.1)


def test_second_thoughts_and_a_mask_hold_for_every_plane(archive, tmp_path):
    first = mrop_plugin.image(archive, out=tmp_path / "a", stokes="I", dirty_only=True)
    with fits.open(first.paths["dirty"]) as hdus:
        hdus[0].data = np.float32(np.indices(hdus[0].shape)[-1] > 11)
        hdus.writeto(tmp_path / "mask.fits")
    options = {"weighting": "natural", "mask": tmp_path / "mask.fits", "stokes": "QUV"}
    found = mrop_plugin.image(archive, out=tmp_path / "b", **options)
    for plane, own in found.planes.items():
        assert difference(own.dirty, observe().dirty(plane)) < 0.05
        assert own.model.any() and not own.model[:, :12].any()


@pytest.mark.parametrize(
    ("seed", "antennas", "times", "error"), [(23, 3, 16, 0.1), (35, 3, 6, 0.5), (38, 4, 6, 0)]
)
@pytest.mark.parametrize("interval", [30.0, 900.0])
def test_signed_points_stay_bounded_on_few_baselines(
    seed, antennas, times, error, interval, tmp_path
):
    truth = observe(antennas=antennas, times=times, interval=interval, seed=seed, noise=0.02)
    errors = error * np.random.default_rng(seed).normal(size=(len(truth.data), 1, 4))
    archive = archived(tmp_path, replace(truth, data=truth.data * (1 + errors)), size=64, cell=10)
    for own in mrop_plugin.image(archive, out=tmp_path / "a", stokes="QUV").planes.values():
        assert abs(own.image).max() < 3 * abs(own.dirty).max()


def test_a_real_set_of_few_measurements_stays_bounded(real_set, tmp_path):
    options = {"stokes": "QUV", "sensing": "averaged", "size": 128, "cell": 6}
    for own in mrop_plugin.image(
        real_set("lofar-bda"), out=tmp_path / "a", **options
    ).planes.values():
        assert abs(own.image).max() < 3 * abs(own.dirty).max()


def test_leakage_is_pointed_out(archive, tmp_path):
    truth, leaks = observe(), 0.05 * np.random.default_rng(0).normal(size=12)
    truth.data[..., 1] += leaks[truth.seen.antenna1, None] * truth.data[..., 3]
    truth.data[..., 2] += leaks[truth.seen.antenna2, None] * truth.data[..., 3]
    for path, leaky in ((archive, False), (archived(tmp_path, truth), True)):
        said = mrop_plugin.image(path, out=tmp_path / path.parent.name).warnings
        assert any("errors in Stokes U and V are far above" in text for text in said) == leaky


def test_plain_has_no_support_to_share(archive, tmp_path):
    found = mrop_plugin.image(archive, out=tmp_path / "a", stokes="QU", plain=True)
    alone = mrop_plugin.image(archive, out=tmp_path / "b", stokes="U", plain=True)
    assert found.error_level_jy is None and alone.image.min() < -0.35
    assert difference(found.planes["U"].image, alone.image) < 0.01


def test_several_archives_give_the_planes_that_they_share(archive, tmp_path):
    other = archived(tmp_path, observe(CIRCULAR, seed=2), "b", stokes="IQU", bands=2)
    both = mrop_plugin.image([archive, other], out=tmp_path / "a")
    assert both.stokes == "IQU" and any("b.mrop has no Stokes V" in text for text in both.warnings)
    assert fluxes(both.planes["U"].model) == pytest.approx([-0.4, 0, 0.1], abs=0.005)
    alone = mrop_plugin.image(other, out=tmp_path / "b", stokes="U")
    assert both.planes["U"].expected_rms_jy < 0.8 * alone.expected_rms_jy
    with pytest.raises(OptionError, match=r"b\.mrop has no Stokes V: use --stokes IQU"):
        mrop_plugin.image([archive, other], out=tmp_path / "c", stokes="IV")


def test_what_needs_stokes_i_says_so(archive, tmp_path):
    with pytest.raises(OptionError, match="--terms is for Stokes I"):
        mrop_plugin.image(archive, out=tmp_path / "a", stokes="QU", terms=2)
    with pytest.raises(OptionError, match="selfcal solves on Stokes I"):
        mrop_plugin.selfcal(archive, out=tmp_path / "a", stokes="QU")


def test_a_band_with_no_cross_hands_is_blank_in_their_planes(tmp_path):
    truth = observe()
    truth.flag[:, :2, 1:3] = True
    found = mrop_plugin.image(archived(tmp_path, truth, bands=2), out=tmp_path / "a")
    assert any(text.startswith("Stokes U and V: Band 0: Everything") for text in found.warnings)
    assert not found.planes["U"].bands[0].image.any()
    # Q alone is no measure of the intensity.
    assert np.isnan(found.bands[0].polint).all() and np.isnan(found.bands[0].polangle).all()
    assert found.polint[16, 16] == pytest.approx(0.5, rel=0.02)


def test_an_interrupted_run_goes_on_with_q_and_u_together(archive, tmp_path):
    def interrupt(label, done, _):
        if label == "uSARA cycles band 1 Stokes Q" and done == 1:
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        mrop_plugin.image(archive, out=tmp_path / "a", threads=1)
    assert (tmp_path / "a-U-0001-checkpoint.npz").exists()
    found = mrop_plugin.image(archive, out=tmp_path / "a", threads=1, resume=True)
    whole = mrop_plugin.image(archive, out=tmp_path / "b", threads=1)
    assert found.resumed_cycles > 8 and difference(found.polint, whole.polint) < 1e-5


def test_gains_that_are_solved_on_stokes_i_calibrate_every_plane(tmp_path):
    errors = drifting()
    truth = observe(seen=errors.clean).uneven()
    truth = replace(truth, data=truth.data * errors.of_samples()[..., None])
    archive = archived(tmp_path, truth, max_interval=240)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a")
    again = mrop_plugin.image(archive, out=tmp_path / "b", gains=found.paths["gains"])
    for plane, expected in zip("IQUV", np.transpose(SOURCES)[2:], strict=True):
        own = found.planes[plane]
        assert fluxes(own.model) == pytest.approx(expected, rel=0.02, abs=0.005)
        assert own.residual_rms_jy < 1.3 * own.expected_rms_jy
        assert difference(own.dirty, again.planes[plane].dirty) < 1e-4


def test_a_real_jet_is_polarised_where_it_is_bright(real_set, tmp_path):
    options = {"stokes": "IQUV", "size": 256, "cell": "0.04mas"}
    archive = mrop_plugin.compress(real_set("vlba-3c279-pol"), out=tmp_path / "a.mrop", **options)
    found = mrop_plugin.image(archive.path, out=tmp_path / "a")
    assert found.converged
    # As WSClean's joined clean gives them, with residuals of 0.02. Its peak of U is no higher than
    # its worst residual, and so no reference.
    assert found.planes["Q"].peak_jy == pytest.approx(0.80, rel=0.1)
    # Away from the jet, U rests on the one shortest baseline, and so on that baseline's leakage.
    jet = found.image > 0.01 * found.peak_jy
    assert found.planes["U"].model[jet].sum() == pytest.approx(0.99, rel=0.15)
    assert all(own.residual_rms_jy < 0.02 for own in found.planes.values())
    assert found.polint[found.image < 0.01 * found.peak_jy].max() < 0.15 * found.polint.max()
