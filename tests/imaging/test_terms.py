"""A wide band as one sky: the terms, their products, and what is refused."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from scipy.ndimage import map_coordinates
from scipy.special import j1

import mrop_plugin
from mrop_plugin.core.errors import OptionError
from mrop_plugin.runtime import disk_cache as disk_cache
from tests import sets
from tests.imaging import wide
from tests.sets import difference


@pytest.fixture(scope="module")
def seen():
    return wide.observe()


@pytest.fixture(scope="module")
def ms(seen, tmp_path_factory):
    return sets.write(tmp_path_factory.mktemp("wide") / "wide.ms", seen)


@pytest.fixture(scope="module")
def archive(ms):
    out = ms.with_suffix(".mrop")
    return mrop_plugin.compress(ms, out=out, sensing="averaged", bands=4, **wide.IMAGE).path


@pytest.fixture(scope="module")
def result(archive, ms):
    return mrop_plugin.image(archive, out=archive.with_suffix(""), against=ms, threads=1)


def test_a_wide_band_is_one_sky_down_to_the_noise_in_every_band(result):
    assert result.terms >= 3 and result.converged and result.points == 3
    for band in (result, *result.bands):
        assert wide.summed(band.model) == pytest.approx(wide.fluxes(band.frequency_hz), rel=0.01)
        assert band.residual_rms_jy < 1.15 * band.expected_rms_jy
        assert band.against_rms_jy < 1.15 * band.against_expected_rms_jy
        assert band.reduced_chi2 < 1.2
    assert result.frequency_hz == pytest.approx(wide.CENTRE)
    assert not [text for text in result.warnings if "line" in text or "earlier" in text]


def test_the_index_is_the_skys_within_its_error_and_blank_elsewhere(result):
    index, error = (fits.getdata(result.paths[k]).squeeze() for k in ("alpha", "alpha_error"))
    assert result.paths["alpha"].name == "wide-alpha.fits"
    assert np.all(abs(wide.nearest(index) - wide.POINTS[:, 3]) < 4 * wide.nearest(error) + 0.005)
    assert wide.nearest(error).max() < 0.03
    assert np.isnan(index[abs(result.image) < 4 * result.expected_rms_jy]).all()
    assert np.array_equal(index, result.alpha, equal_nan=True)


def test_the_error_of_the_index_is_the_scatter_of_the_index(tmp_path):
    places = np.array([(x, y) for x in range(8, 60, 12) for y in range(8, 60, 12)]) + 0.2
    points = np.column_stack([places, np.full(25, 0.1), np.full(25, -0.7)])
    ms = sets.write(tmp_path / "x.ms", wide.observe(points, antennas=24, noise=0.3))
    result = mrop_plugin.image(ms, out=tmp_path / "x", threads=1, **wide.IMAGE)
    found, error = (wide.nearest(image, points) for image in (result.alpha, result.alpha_error))
    assert 0.6 < np.sqrt(np.mean(((found + 0.7) / error) ** 2)) < 1.5


@pytest.mark.parametrize(("bands", "terms"), [(1, None), (1, 3), (2, None), (8, None)])
def test_a_faint_sky_has_an_index_too(bands, terms, tmp_path):
    point = np.array([[40.2, 25.3, 0.05, -1.5]])
    ms = sets.write(tmp_path / "x.ms", wide.observe(point))
    options = {"bands": bands, "terms": terms, "weighting": "natural", **wide.IMAGE}
    result = mrop_plugin.image(ms, out=tmp_path / "x", threads=1, **options)
    assert result.peak_jy < 200 * result.expected_rms_jy
    assert abs(result.alpha[25, 40] + 1.5) < 3 * result.alpha_error[25, 40] < 0.5


def test_weight_at_one_end_of_the_band_is_told_of(seen, result, tmp_path):
    ms = sets.write(tmp_path / "x.ms", replace(seen, flag=seen.flag | (np.arange(16) >= 8)))
    lopsided = mrop_plugin.image(ms, out=tmp_path / "x", threads=1, **wide.IMAGE)
    assert "weight is centred on 11" in " ".join(lopsided.warnings)
    assert "weight is centred" not in " ".join(result.warnings)


def test_a_plain_joint_problem_resumes(archive, tmp_path):
    options = {"out": tmp_path / "x", "plain": True, "terms": 2, "threads": 1}
    mrop_plugin.image(archive, max_cycles=1, **options)
    resumed = mrop_plugin.image(archive, max_cycles=2, resume=True, **options)
    assert (resumed.resumed_cycles, resumed.cycles, resumed.terms) == (1, 2, 2)


def test_the_source_list_gives_each_points_flux_at_any_frequency(result):
    rows = result.paths["sources"].read_text().splitlines()[1:]
    for row, point in zip(rows, wide.POINTS, strict=True):
        start, terms = row.split("]")[0].split(",[")
        series = [float(start.split(",")[-1]), *map(float, terms.split(","))]
        for frequency in (0.95e9, 1.75e9):
            flux = np.polynomial.polynomial.polyval(frequency / wide.CENTRE - 1, series)
            assert flux == pytest.approx(wide.fluxes(frequency, point[None])[0], rel=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {"sensing": "classical"},
        {"sensing": "averaged"},
        {"sensing": "mrop", "measurements": 3 * wide.SIZE**2},
        {"sensing": "dirty", "bands": 8},
    ],
    ids=str,
)
def test_three_terms_follow_the_spectrum_whatever_the_model(options, ms, tmp_path):
    made = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **wide.IMAGE, **options)
    result = mrop_plugin.image(made.path, out=tmp_path / "x", terms=3, threads=1)
    assert result.paths["image"].name == f"x{'-MFS' * ('bands' in options)}-image.fits"
    assert wide.summed(result.model) == pytest.approx(wide.POINTS[:, 2], rel=0.02)
    assert wide.nearest(result.alpha) == pytest.approx(wide.POINTS[:, 3], abs=0.05)


@pytest.mark.parametrize("plain", [False, True])
def test_extended_emission_keeps_an_index_that_varies_across_it(plain, tmp_path):
    y, x = (side.ravel() for side in np.mgrid[20:45, 20:45])
    flux = 0.05 * np.exp(-((x - 32) ** 2 + (y - 32) ** 2) / (2 * 3.5**2))
    pixels = np.column_stack([x, y, flux, -0.8 + 0.08 * (x - 32)])
    ms = sets.write(tmp_path / "x.ms", wide.observe(pixels, channels=8, antennas=18, times=12))
    result = mrop_plugin.image(ms, out=tmp_path / "x", plain=plain, threads=1, **wide.IMAGE)
    assert result.flux_jy == pytest.approx(flux.sum(), rel=0.03)
    assert result.residual_rms_jy < 1.2 * result.expected_rms_jy
    # The index at the beam's resolution is the mean of the pixels', weighted by flux and beam.
    widths = np.array([result.beam_major_arcsec, result.beam_minor_arcsec]) / wide.CELL
    angle = np.radians(result.beam_angle_deg)
    for column in (28, 32, 36):
        east, north = column - x, y - 32
        along = east * np.sin(angle) + north * np.cos(angle)
        across = east * np.cos(angle) - north * np.sin(angle)
        beam = 16.0 ** -((along / widths[0]) ** 2 + (across / widths[1]) ** 2)
        expected = np.average(pixels[:, 3], weights=flux * beam)
        assert result.alpha[32, column] == pytest.approx(expected, abs=0.04)


def test_no_terms_solve_each_band_alone_and_a_narrow_band_has_none(archive, small_set, tmp_path):
    alone = mrop_plugin.image(archive, out=tmp_path / "x", terms=0, max_cycles=2, threads=1)
    narrow = mrop_plugin.image(small_set, out=tmp_path / "y", bands=2, threads=1, **sets.IMAGE)
    for own in (alone, narrow):
        assert own.terms == 0 and own.alpha is None and "term0" not in own.paths
    assert not list(tmp_path.glob("*alpha*"))


def test_bands_side_by_side_are_the_bands_one_after_another(archive, tmp_path):
    one, two = (
        mrop_plugin.image(archive, out=tmp_path / f"x{n}", terms=0, max_cycles=3, threads=n)
        for n in (1, 2)
    )
    for first, second in zip(one.bands, two.bands, strict=True):
        assert difference(first.image, second.image) < 1e-6


def test_a_real_line_cube_comes_out_band_by_band(real_set, tmp_path):
    """NGC 5921 rotates, so its hydrogen lies elsewhere in each band, and in none at the ends."""
    options = {"size": 256, "cell": 15, "bands": 18, "weighting": "natural", "no_outside": True}
    result = mrop_plugin.image(real_set("vla-ngc5921"), out=tmp_path / "x", **options)
    assert result.terms == 0 and len(result.bands) == 18
    cube = np.array([band.image for band in result.bands])[:, 108:148, 108:148]
    line = cube - cube[[0, 1, -1]].mean(axis=0)
    heights = line.max(axis=(1, 2)) / result.bands[0].expected_rms_jy
    lit = np.flatnonzero(heights > 8)
    assert len(lit) >= 6 and heights[0] < 5
    first, last = (np.unravel_index(line[band].argmax(), line[band].shape) for band in lit[[0, -1]])
    assert np.hypot(*np.subtract(first, last)) > 4


def test_a_line_in_a_wide_band_stays_in_its_band_and_is_told_of(seen, tmp_path):
    line = 0.3 * seen.fringes(20, 20, wide.SIZE, wide.CELL)[..., 0] * (np.arange(16) // 2 == 3)
    ms = sets.write(tmp_path / "x.ms", replace(seen, data=seen.data + line))
    options = {"bands": 8, "threads": 1, **wide.IMAGE}
    result = mrop_plugin.image(ms, out=tmp_path / "x", **options)
    assert result.bands[3].image[20, 20] == pytest.approx(0.3, abs=0.03)
    assert any("spectral line, use --terms 0" in text for text in result.warnings)


def test_a_wholly_flagged_band_is_blank_and_the_others_share_a_spectrum(seen, tmp_path):
    ms = sets.write(tmp_path / "x.ms", replace(seen, flag=seen.flag | (np.arange(16) // 4 == 1)))
    result = mrop_plugin.image(ms, out=tmp_path / "x", bands=4, threads=1, **wide.IMAGE)
    assert not result.bands[1].image.any()
    assert wide.nearest(result.alpha) == pytest.approx(wide.POINTS[:, 3], abs=0.03)
    assert mrop_plugin.predict(ms, model=tmp_path / "x").terms == result.terms


def test_more_terms_than_the_data_can_tell_apart_are_refused(seen, ms, tmp_path):
    two = sets.write(tmp_path / "two.ms", seen.channels([0, 15]))
    with pytest.raises(OptionError, match=r"2 usable frequencies.*use --terms 2 or fewer"):
        mrop_plugin.image(two, out=tmp_path / "x", terms=3, **wide.IMAGE)
    with pytest.raises(OptionError, match="dirty or bda archive counts as one"):
        mrop_plugin.image(ms, out=tmp_path / "x", terms=2, sensing="dirty", **wide.IMAGE)
    with pytest.raises(OptionError, match="--terms needs a model"):
        mrop_plugin.image(ms, out=tmp_path / "x", terms=2, dirty_only=True, **wide.IMAGE)
    assert not list(tmp_path.glob("*.fits"))


def test_a_joint_problem_resumes_to_the_same_images(archive, result, tmp_path):
    options = {"out": tmp_path / "x", "threads": 1}
    assert not mrop_plugin.image(archive, max_cycles=1, **options).converged
    with pytest.raises(OptionError, match="other solver options"):
        mrop_plugin.image(archive, resume=True, terms=2, **options)
    resumed = mrop_plugin.image(archive, resume=True, **options)
    assert resumed.resumed_cycles == 1 and resumed.cycles == result.cycles
    assert difference(resumed.bands[0].image, result.bands[0].image) < 1e-6
    assert not list(tmp_path.glob("*checkpoint*"))


def test_images_that_wait_on_the_disk_are_the_same_and_outlive_it(
    archive, result, tmp_path, monkeypatch
):
    monkeypatch.setattr(disk_cache, "_FREE_BYTES", 0)
    monkeypatch.setattr(disk_cache, "_FILE_BYTES", 2**18)
    (folder := tmp_path / "gone").mkdir()
    cached = mrop_plugin.image(archive, out=folder / "x", threads=1)
    assert not list(folder.glob("tmp*"))
    shutil.rmtree(folder)
    for own, expected in zip((cached, *cached.bands), (result, *result.bands), strict=True):
        assert own.image.dtype == np.float32 and np.array_equal(own.image, expected.image)


def predicted(ms, model):
    outcome = mrop_plugin.predict(ms, model=model, overwrite=True)
    with tables.table(str(ms), ack=False) as rows:
        return outcome, rows.getcol("MODEL_DATA")[..., 0]


def test_predict_gives_every_channel_its_own_flux(result, seen, ms, tmp_path):
    copy = shutil.copytree(ms, tmp_path / "x.ms")
    for model in (ms.with_suffix(""), [band.paths["model"] for band in result.bands]):
        outcome, values = predicted(copy, model)
        assert outcome.terms == result.terms and not outcome.warnings
        errors = np.sqrt(np.mean(abs(values - wide.visibilities(seen)) ** 2, axis=0))
        # Flat bands would miss by 0.2 Jy at their edges. Three terms leave 1% of the steepest.
        assert errors.max() < 0.02


@pytest.mark.parametrize("change", ["edited", "missing", "one band"])
def test_predict_keeps_to_models_that_the_terms_are_not_of(change, result, ms, tmp_path):
    for path in ms.parent.glob("wide-*.fits"):
        shutil.copy(path, tmp_path)
    model = tmp_path / "wide"
    if change == "edited":
        with fits.open(tmp_path / "wide-0000-model.fits", "update") as hdus:
            hdus[0].data[..., :24] = 0
    elif change == "missing":
        (tmp_path / "wide-term1.fits").unlink()
    else:
        model = tmp_path / "wide-MFS-model.fits"
    outcome, _ = predicted(shutil.copytree(ms, tmp_path / "x.ms"), model)
    assert outcome.terms == 0 and "each band is flat" in outcome.warnings[0]


def test_a_primary_beam_corrects_fluxes_and_indices(tmp_path):
    """The dish is so large that its Airy pattern falls to half within this small image."""

    def airy(radius, frequency):
        x = np.pi * 110 * frequency / sets.C * np.maximum(radius, 1e-12)
        return (2 * j1(x) / x) ** 2

    ms = sets.write(tmp_path / "x.ms", wide.observe(beam=airy))
    with tables.table(f"{ms}/ANTENNA", readonly=False, ack=False) as antennas:
        antennas.putcol("DISH_DIAMETER", np.full(antennas.nrows(), 110.0))
    with tables.table(f"{ms}/OBSERVATION", readonly=False, ack=False) as observation:
        observation.putcell("TELESCOPE_NAME", 0, "unheard of")
    options = {"bands": 2, "primary_beam": "auto", "threads": 1, **wide.IMAGE}
    result = mrop_plugin.image(ms, out=tmp_path / "x", **options)

    assert any("Airy" in text for text in result.warnings)
    # Between the pixels, since the beam's own index changes by 0.1 from one to the next.
    index = map_coordinates(np.nan_to_num(result.alpha), wide.POINTS[:, 1::-1].T, order=1)
    assert index == pytest.approx(wide.POINTS[:, 3], abs=0.03)
    radii = np.hypot(*(np.indices(result.image.shape) - 32)) * wide.CELL * sets.ARCSEC
    for band in (result, *result.bands):
        pb, corrected = (fits.getdata(band.paths[kind]).squeeze() for kind in ("pb", "pbcor"))
        expected = airy(radii, band.frequency_hz)
        assert np.isnan(pb).any() and np.isnan(corrected[expected < 0.05]).all()
        assert pb[expected > 0.3] == pytest.approx(expected[expected > 0.3], abs=1e-3)
        assert np.allclose(corrected, band.image / pb, equal_nan=True)
        true = wide.summed(band.model) / airy(
            np.hypot(*(wide.POINTS[:, :2] - 32).T) * wide.CELL * sets.ARCSEC, band.frequency_hz
        )
        assert true == pytest.approx(wide.fluxes(band.frequency_hz), rel=0.03)
    assert result.paths["pbcor"].name == "x-MFS-pbcor.fits"
