"""Other weights and other grids from an archive, against the set, direct sums and WSClean."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from mrop_plugin import DataError, OptionError
from tests import sets

FIRST_FORMAT = Path(__file__).parents[1] / "archive/version1"
CHOICES = [
    {"weighting": "natural"},
    {"weighting": "uniform", "weight_grid": 2},
    {"robust": 1.0, "size": 48, "cell": 12},
    {"uvrange": ">150m"},
    {"uvrange": "0.2~1.2klambda", "taper": "2arcmin"},
    {"size": 16, "cell": 60},
]


@pytest.fixture(scope="module")
def seen():
    return sets.observe(antennas=14, times=120, channels=8, interval=150.0)


@pytest.fixture(scope="module")
def ms(seen, tmp_path_factory):
    return sets.write(tmp_path_factory.mktemp("view") / "x.ms", seen)


@pytest.fixture(scope="module")
def archive(ms):
    def make(sensing, **options):
        out = ms.with_name("-".join([sensing, *map(str, options.values())]) + ".mrop")
        if not out.exists():
            mrop_plugin.compress(ms, out=out, sensing=sensing, **sets.IMAGE | options)
        return out

    return make


@pytest.fixture
def image(tmp_path):
    return lambda inputs, **options: mrop_plugin.image(inputs, out=tmp_path / "x", **options)


@pytest.mark.parametrize("choice", CHOICES, ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"average": 0, "quantise": 0}], ids=["classical", "windows"]
)
def test_kept_samples_give_the_sets_own_image(choice, options, archive, ms, image):
    found = image(
        archive("averaged" if options else "classical", **options), dirty_only=True, **choice
    )
    expected = image(ms, dirty_only=True, **sets.IMAGE | choice)
    assert sets.difference(found.dirty, expected.dirty) < 2e-3
    assert sets.difference(found.psf, expected.psf) < 2e-3
    assert found.expected_rms_jy == pytest.approx(expected.expected_rms_jy, rel=0.01)


@pytest.mark.parametrize("choice", CHOICES[:5], ids=str)
def test_averaged_windows_give_nearly_the_sets_own_image(choice, archive, ms, image):
    found = image(archive("averaged"), against=ms, **choice)
    expected = image(ms, **sets.IMAGE | choice)
    assert found.beam_major_arcsec == pytest.approx(expected.beam_major_arcsec, rel=0.03)
    assert sets.difference(found.image, expected.image) < 0.03
    assert found.against_expected_rms_jy == pytest.approx(expected.expected_rms_jy, rel=0.02)
    # Weights that differ within a window are evened out, which can make the image quieter.
    assert found.expected_rms_jy < 1.05 * found.noise_factor * expected.expected_rms_jy


def test_natural_weights_from_a_briggs_archive_give_the_direct_sum(seen, archive, image):
    found = image(archive("classical"), weighting="natural", size=40, cell=15, dirty_only=True)
    assert sets.difference(found.dirty, seen.dirty(40, 15)) < 1e-4
    header = fits.getheader(found.paths["dirty"])
    assert (header["NAXIS1"], header["WEIGHTNG"]) == (40, "natural")
    assert (found.size, found.weighting, found.archive.weighting) == (40, "natural", "briggs 0")


@pytest.mark.parametrize("choice", [{"weighting": "natural"}, {"robust": -1, "taper": 90}], ids=str)
def test_the_noise_under_late_weights_is_what_is_said(choice, image, tmp_path):
    noise = sets.observe(antennas=24, times=100, interval=200, sources=())
    ms = sets.write(tmp_path / "noise.ms", noise)
    made = mrop_plugin.compress(ms, out=tmp_path / "noise.mrop", size=128, cell=20)
    found = image(made.path, dirty_only=True, **choice)
    assert found.dirty.std() == pytest.approx(found.expected_rms_jy, rel=0.06)


def test_the_taper_is_wscleans(ms, image, wsclean, tmp_path):
    # WSClean takes the taper at the corner of each sample's uv cell, so the cells must be small.
    grid = "-size", 256, 256, "-scale", "20asec", "-weight", "natural", "-no-small-inversion"
    wsclean(*grid, "-use-wgridder", "-taper-gaussian", "150asec", "-name", tmp_path / "w", ms)
    found = image(ms, taper="150arcsec", weighting="natural", dirty_only=True, size=256, cell=20)
    assert sets.difference(found.dirty, fits.getdata(tmp_path / "w-dirty.fits")[0, 0]) < 0.03


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_a_wider_field_finds_a_source_outside_and_says_what_it_lost(sensing, image, tmp_path):
    seen = sets.observe(antennas=14, times=200, interval=90.0, sources=[(-10, 42, 1.0)])
    ms = sets.write(tmp_path / "outside.ms", seen)
    made = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", sensing=sensing, **sets.IMAGE)
    found = image(made.path, size=64)
    assert found.image[58, 6] == pytest.approx(1, abs=0.03) == found.flux_jy
    assert "wider than" in (said := " ".join(found.warnings))

    corner = np.zeros((64, 64))
    corner[0, 0] = 1
    wide = mrop_plugin.WGridder((64, 64), sets.CELL * sets.ARCSEC)
    windows = mrop_plugin.compress(ms, out=tmp_path / "y.mrop", sensing="averaged", **sets.IMAGE)
    operator = mrop_plugin.open_archive(windows.path).operator(gridder=wide)
    operator.image_shape = 64, 64
    kept = np.linalg.norm(operator.model(corner))
    assert float(said.split("corners keep ")[1].split("%")[0]) == pytest.approx(100 * kept, abs=6)


def test_a_projected_archive_takes_finer_pixels_and_its_own_weights(archive, image):
    own = image(archive("mrop"), dirty_only=True)
    finer = image(archive("mrop"), size=64, cell=10, robust=0, dirty_only=True)
    assert sets.difference(finer.dirty[::2, ::2], own.dirty) < 1e-4


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_pixels_that_are_too_coarse_are_warned_of(sensing, archive, image):
    said = " ".join(image(archive(sensing), size=16, cell=60, dirty_only=True).warnings)
    assert ("were left out" if sensing == "averaged" else "undersample") in said


@pytest.mark.parametrize(
    ("sensing", "choice", "words"),
    [
        ("mrop", {"weighting": "natural"}, "--weighting needs other weights.*projects"),
        ("mrop", {"size": 64, "taper": 30}, "--taper needs other weights"),
        ("crop", {"uvrange": ">50m"}, "--uvrange needs other weights"),
        ("dirty", {"robust": 1}, "holds only an image"),
        ("dirty", {"size": 64}, "fixed --size and --cell"),
        ("averaged", {"size": 512}, "UVW are too coarse"),
        ("averaged", {"bands": 2}, "--bands was fixed"),
        ("averaged", {"weighting": "natural", "robust": 1}, "--robust is for briggs"),
        ("averaged", {"taper": -3}, "cannot be negative"),
    ],
)
def test_what_an_archive_cannot_give_is_refused(sensing, choice, words, archive, image):
    with pytest.raises(OptionError, match=words):
        image(archive(sensing), **choice)


@pytest.mark.parametrize("choice", [{"uvrange": ">9km"}, {"taper": "40deg"}], ids=str)
def test_a_choice_that_leaves_nothing_is_refused(choice, archive, image):
    with pytest.raises(DataError, match=f"is left by --{next(iter(choice))}"):
        image(archive("averaged"), **choice)


def test_no_window_brings_back_a_sample_outside_the_range(seen, image, tmp_path):
    spans = np.outer(np.hypot(*seen.uvw.T[:2]), seen.frequencies / sets.C)
    ms = sets.write(tmp_path / "bad.ms", sets.replace(seen, data=seen.data + 1e3 * (spans < 700)))
    made = mrop_plugin.compress(ms, out=tmp_path / "bad.mrop", **sets.IMAGE)
    found = image(made.path, uvrange=">700.1lambda", dirty_only=True)
    expected = image(ms, uvrange=">700.1lambda", dirty_only=True, **sets.IMAGE)
    assert found.peak_jy == pytest.approx(expected.peak_jy, rel=0.05)


def test_one_of_several_archives_may_be_left_empty(seen, archive, image, tmp_path):
    compact = sets.write(tmp_path / "compact.ms", sets.replace(seen, uvw=seen.uvw / 10))
    made = mrop_plugin.compress(compact, out=tmp_path / "compact.mrop", **sets.IMAGE)
    found = image([made.path, archive("averaged")], uvrange=">150m", dirty_only=True)
    assert "compact.mrop is left by --uvrange, so it is not used" in " ".join(found.warnings)
    alone = image(archive("averaged"), uvrange=">150m", dirty_only=True)
    assert sets.difference(found.dirty, alone.dirty) < 1e-5


def test_a_band_that_is_left_empty_is_blank(image, tmp_path):
    seen = sets.observe(channels=2, width=7e8)
    ms = sets.write(tmp_path / "two.ms", seen)
    made = mrop_plugin.compress(ms, out=tmp_path / "two.mrop", bands=2, size=64, cell=10)
    longest = np.hypot(*seen.uvw.T[:2]).max() * seen.frequencies[0] / sets.C
    found = image(made.path, uvrange=f">{1.01 * longest:.0f}lambda", dirty_only=True)
    assert "left of band 0" in " ".join(found.warnings)
    assert not found.bands[0].dirty.any() and np.array_equal(found.dirty, found.bands[1].dirty)


def test_late_weights_work_with_spectral_terms(image, tmp_path):
    seen = sets.observe(antennas=12, times=60, channels=12, width=5e7, interval=300.0, noise=0.01)
    steep = sets.replace(seen, data=seen.data * (seen.frequencies / 1.675e9) ** -1)
    ms = sets.write(tmp_path / "wide.ms", steep)
    made = mrop_plugin.compress(ms, out=tmp_path / "wide.mrop", bands=2, **sets.IMAGE)
    found = image(made.path, weighting="natural", uvrange=">100m")
    assert found.terms > 1 and found.alpha[16, 16] == pytest.approx(-1, abs=0.03)


def test_a_checkpoint_of_other_weights_is_refused(archive, image):
    image(archive("averaged"), max_cycles=1)
    with pytest.raises(OptionError, match="weights or pixels"):
        image(archive("averaged"), weighting="natural", resume=True)


@pytest.mark.parametrize("name", ["averaged", "classical"])
def test_an_archive_of_the_first_format_takes_them_too(name, image):
    path = FIRST_FORMAT / f"{name}.mrop"
    own = image(path, dirty_only=True)
    tapered = image(path, dirty_only=True, taper=2 * own.beam_major_arcsec)
    assert tapered.beam_minor_arcsec > 1.3 * own.beam_minor_arcsec
    assert tapered.psf.max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "choice", [{"weighting": "natural"}, {"robust": -1, "size": 300, "cell": 2.5}]
)
def test_3c391_is_imaged_as_its_set_is(choice, real_set, image, tmp_path):
    ms, grid = real_set("vla-3c391"), {"size": 256, "cell": 4}
    made = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **grid)
    found, expected = image(made.path, **choice), image(ms, **grid | choice)
    assert made.bytes <= 16_000
    assert found.beam_major_arcsec == pytest.approx(expected.beam_major_arcsec, rel=0.05)
    assert found.beam_minor_arcsec == pytest.approx(expected.beam_minor_arcsec, rel=0.05)
    assert mrop_plugin.snr(found.image, expected.image) > 22
