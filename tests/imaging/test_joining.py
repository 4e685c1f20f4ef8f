"""Several archives of one field as one image."""

import shutil

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin.core.errors import DataError, OptionError
from tests import sets
from tests.archive.test_damage import rewrite
from tests.imaging import wide
from tests.sets import difference


def archive(seen, path, centre=sets.CENTRE, **options):
    ms = sets.write(path.with_suffix(".ms"), seen, centre=centre)
    return mrop_plugin.compress(ms, out=path.with_suffix(".mrop"), **wide.IMAGE | options).path


@pytest.fixture(scope="module")
def nights():
    return wide.observe(), wide.observe(seed=2, start=86164.0, interval=1000.0)


@pytest.fixture(scope="module")
def first(nights, tmp_path_factory):
    return archive(nights[0], tmp_path_factory.mktemp("night") / "a", sensing="averaged", bands=4)


def test_two_nights_are_as_quiet_as_one_archive_of_both(nights, first, tmp_path):
    second = archive(nights[1], tmp_path / "b", sensing="classical", bands=4)
    both = archive(nights[0].plus(nights[1]), tmp_path / "both", sensing="averaged", bands=4)
    joint, single = (
        mrop_plugin.image(inputs, out=tmp_path / name, threads=1)
        for inputs, name in (([first, second], "joint"), (both, "single"))
    )
    assert joint.residual_rms_jy < 1.1 * single.residual_rms_jy
    assert joint.residual_rms_jy == pytest.approx(joint.expected_rms_jy, rel=0.15)
    assert len(joint.bands) == 4 and [own.path for own in joint.archives] == [first, second]
    assert wide.summed(joint.model) == pytest.approx(wide.POINTS[:, 2], rel=0.01)


def test_a_night_is_weighted_by_its_measured_noise_and_not_by_its_weights(first, tmp_path):
    noisy = archive(wide.observe(seed=2, noise=0.3), tmp_path / "b", sensing="averaged", bands=4)
    quiet, loud, both = (
        mrop_plugin.image(inputs, out=tmp_path / "x", dirty_only=True)
        for inputs in (first, noisy, [first, noisy])
    )
    weights = np.array([quiet.expected_rms_jy, loud.expected_rms_jy]) ** -2
    assert weights[0] > 3 * weights[1]
    assert both.expected_rms_jy == pytest.approx(weights.sum() ** -0.5)
    expected = np.average([quiet.dirty, loud.dirty], axis=0, weights=weights)
    assert difference(both.dirty, expected) < 1e-3


@pytest.mark.parametrize(("bands", "terms", "expected"), [(1, None, 1), (8, None, 4), (4, 0, 4)])
def test_bands_that_overlap_become_the_wider(bands, terms, expected, nights, first, tmp_path):
    second = archive(nights[1], tmp_path / "b", sensing="mrop", bands=bands, measurements=8192)
    result = mrop_plugin.image([first, second], out=tmp_path / "x", terms=terms, threads=1)
    assert len(result.bands) == expected
    for band in result.bands:
        assert wide.summed(band.model) == pytest.approx(wide.fluxes(band.frequency_hz), rel=0.03)


def test_two_halves_of_a_band_make_one_spectrum(nights, tmp_path):
    low = archive(nights[0].channels(slice(8)), tmp_path / "low", sensing="averaged")
    high = archive(nights[1].channels(slice(8, 16)), tmp_path / "high", sensing="averaged")
    result = mrop_plugin.image([high, low], out=tmp_path / "x", threads=1)
    assert [band.frequency_hz for band in result.bands] == pytest.approx([1.125e9, 1.575e9])
    assert wide.nearest(result.alpha) == pytest.approx(wide.POINTS[:, 3], abs=0.03)


def test_the_image_has_the_finest_pixels_and_the_narrowest_field(nights, first, tmp_path):
    coarse = archive(nights[1], tmp_path / "b", sensing="averaged", bands=4, size=80, cell=12)
    result = mrop_plugin.image([coarse, first], out=tmp_path / "x", threads=1)
    assert result.image.shape == (wide.SIZE, wide.SIZE)
    assert wide.summed(result.model) == pytest.approx(wide.POINTS[:, 2], rel=0.01)
    assert any("b.mrop was made for a field of" in text for text in result.warnings)


def test_archives_that_make_no_one_image_are_refused(nights, first, tmp_path):
    elsewhere = archive(nights[1], tmp_path / "b", centre=(1.2, 0.71))
    gridded = archive(nights[1], tmp_path / "c", sensing="dirty", size=80)
    night, twin = archive(nights[1], tmp_path / "d"), shutil.copy(first, tmp_path / "twin.mrop")
    for inputs, options, kind, cause in (
        ([first, elsewhere], {}, OptionError, "A mosaic needs the primary beam"),
        ([first, gridded], {}, OptionError, "holds only a dirty image"),
        ([first, twin], {}, OptionError, "the same data"),
        ([first, tmp_path / "d.ms"], {}, OptionError, "only archives, or only sets"),
        ([first, night], {"against": tmp_path / "d.ms"}, OptionError, "checks one archive"),
    ):
        with pytest.raises(kind, match=cause):
            mrop_plugin.image(inputs, out=tmp_path / "x", **options)
    assert not list(tmp_path.glob("*.fits"))


@pytest.mark.parametrize(
    "options",
    [{"bands": 2, "max_interval": "1h"}, {"sensing": "mrop", "spw": "0:3~5"}, {"scan": "2"}],
)
def test_one_set_compressed_twice_is_not_two_nights(options, first, tmp_path):
    copy = shutil.copytree(first.with_suffix(".ms"), tmp_path / "copy.ms")
    again = mrop_plugin.compress(copy, out=tmp_path / "b.mrop", **wide.IMAGE | options).path
    with pytest.raises(OptionError, match="the same data"):
        mrop_plugin.image([first, again], out=tmp_path / "x")


@pytest.mark.parametrize(
    "parts",
    [
        [{"scan": "1,3"}, {"scan": "2"}],
        [{"spw": "0:0;2;4"}, {"spw": "0:1;3;5"}],
        [{"uvrange": "<200m"}, {"uvrange": ">200m"}],
    ],
)
def test_different_parts_of_one_set_join(parts, first, tmp_path):
    archives = [
        mrop_plugin.compress(
            first.with_suffix(".ms"), out=tmp_path / f"{n}", **wide.IMAGE, **own
        ).path
        for n, own in enumerate(parts)
    ]
    found = mrop_plugin.image(archives, out=tmp_path / "x", dirty_only=True)
    assert not any("overlap" in text for text in found.warnings)


def test_an_export_beside_its_archive_is_warned_of(first, tmp_path):
    again = mrop_plugin.export(first, out=tmp_path / "again.ms").path
    second = mrop_plugin.compress(again, out=tmp_path / "b.mrop", **wide.IMAGE).path
    found = mrop_plugin.image([first, second], out=tmp_path / "x", dirty_only=True)
    assert any("overlap" in text and "count twice" in text for text in found.warnings)


@pytest.mark.parametrize("recorded", [True, False])
def test_archives_that_follow_different_bodies_are_refused(recorded, nights, tmp_path):
    def following(body, night):
        ms = sets.write(tmp_path / f"{body}{night}.ms", nights[night], centre=(0.0, 0.0))
        if body != "nothing":
            with sets.edit(ms, "FIELD") as field:
                field.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
                field.putcell("NAME", 0, body)
            (ms / f"FIELD/EPHEM0_{body}_5700{night}.tab").mkdir()
        path = mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), **wide.IMAGE).path
        if not recorded:
            rewrite(path, path, lambda meta, _: meta["observation"].pop("motion"), reseal=True)
        return path

    titan, options = following("Titan", 0), {"out": tmp_path / "x", "dirty_only": True}
    assert len(mrop_plugin.image([titan, following("Titan", 1)], **options).archives) == 2
    for other in ("Neptune", "nothing"):
        with pytest.raises(DataError, match=r"following .*Titan.*one field"):
            mrop_plugin.image([titan, following(other, 1)], **options)


@pytest.mark.parametrize("options", [{}, {"dirty_only": True}])
def test_an_image_in_a_gap_between_two_bands_is_warned_of(options, nights, tmp_path):
    low = archive(nights[0].channels(slice(3)), tmp_path / "low")
    for channels, gap in ((slice(13, 16), True), (slice(5, 8), False)):
        high = archive(nights[1].channels(channels), tmp_path / f"high{gap}")
        found = mrop_plugin.image([low, high], out=tmp_path / "x", **options)
        assert any("in a gap of the data from 1041 to" in text for text in found.warnings) == gap
