"""The size and the noise are known before compressing, and can be checked afterwards."""

import re
import shutil

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from tests import sets

IMAGE = {"size": 64, "cell": 20.0}


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    seen = sets.observe(antennas=14, times=100, interval=200, sources=[(20, 12, 1.0)])
    return sets.write(tmp_path_factory.mktemp("price") / "a.ms", seen)


@pytest.fixture
def compress(ms, tmp_path):
    def run(**options):
        return mrop_plugin.compress(ms, out=tmp_path / "x.mrop", overwrite=True, **IMAGE | options)

    return run


def test_auto_with_a_size_projects_only_when_averaging_leaves_too_much(compress):
    windows = compress(sensing="averaged").measurements
    enough, short = compress(measurements=windows, quantise=0), compress(measurements=windows - 1)
    assert (enough.sensing, enough.measurements, enough.noise_factor) == ("averaged", windows, 1)
    assert (short.sensing, short.measurements) == ("mrop", windows - 1)
    assert f"leaves {windows:,} values, more than" in str(short)


@pytest.mark.parametrize("options", [{}, {"average": 0}, {"sensing": "crop"}])
def test_max_noise_gives_the_smallest_size_that_meets_it(options, compress):
    options = {"sensing": "mrop", **options}
    chosen = compress(max_noise=1.4, **options)
    assert chosen.noise_factor <= 1.4
    assert compress(measurements=chosen.measurements - 1, **options).noise_factor > 1.4


def test_warnings_name_sizes_that_mend_them(compress):
    noisy, sparse = compress(sensing="mrop", measurements=300).warnings
    named = int(re.search(r"--measurements (\d+) would bring it to 1.1", noisy)[1])
    better = compress(sensing="mrop", measurements=named)
    assert better.noise_factor == pytest.approx(1.1, abs=0.002) and not better.warnings
    assert f"--measurements {2 * better.bands[0].occupied_cells}" in sparse


def test_plan_foretells_compress_without_any_visibilities(ms, compress, tmp_path):
    with sets.edit(emptied := shutil.copytree(ms, tmp_path / "emptied.ms")) as main:
        main.removecols("DATA")
    assert "for a faint sky" in " ".join(mrop_plugin.plan(emptied, **IMAGE).warnings)
    plan = mrop_plugin.plan(emptied, quantise=0, **IMAGE)
    assert len(plan.rows) > 5 and plan.recommended.noise_factor <= 1.05
    for row in plan.rows:
        size = {"measurements": row.measurements} if row.sensing == "mrop" else {}
        made = compress(sensing=row.sensing, quantise=0, **size)
        assert made.measurements == row.measurements
        assert made.noise_factor == pytest.approx(row.noise_factor)
        assert made.bytes == pytest.approx(row.bytes, rel=0.03)


def test_against_is_the_residual_of_the_uncompressed_data(tmp_path):
    observed = sets.observe(times=120, interval=240)
    small_set = sets.write(tmp_path / "a.ms", observed)
    options = {"sensing": "mrop", "weighting": "natural", **sets.IMAGE}
    archive = mrop_plugin.compress(small_set, out=tmp_path / "x.mrop", **options)
    result = mrop_plugin.image(archive.path, out=tmp_path / "x", against=small_set)
    left = sets.replace(observed, data=observed.data - observed.matrix() @ result.model.ravel())
    written, header = fits.getdata(tmp_path / "x-against.fits", header=True)
    np.testing.assert_allclose(written[0, 0], left.dirty(), atol=1e-5)
    noise = 0.05 / np.sqrt(2 * observed.weight[~observed.flag].sum())
    assert result.against_expected_rms_jy == pytest.approx(noise, rel=0.1)
    assert header["NOISEFAC"] == pytest.approx(archive.noise_factor)
    assert result.reduced_chi2 == pytest.approx(1, abs=0.4)
    assert "poorly" not in " ".join(result.warnings)


def test_against_other_data_warns(observed, small_archive, tmp_path):
    other = sets.replace(observed, data=2 * observed.data).rows(slice(30, None))
    ms = sets.write(tmp_path / "other.ms", other)
    warnings = " ".join(mrop_plugin.image(small_archive, out=tmp_path / "x", against=ms).warnings)
    assert "not the same data" in warnings and "do not delete" in warnings


def test_emission_outside_the_image_shows_as_a_poor_fit_unless_it_is_modelled(tmp_path):
    ms = sets.write(tmp_path / "a.ms", sets.observe(12, sources=[(16, 16, 1.0), (50, 20, 1.0)]))
    result = mrop_plugin.image(ms, out=tmp_path / "x", sensing="mrop", **sets.IMAGE)
    assert len(result.outside) == 1 and result.reduced_chi2 < 1.2
    result = mrop_plugin.image(
        ms, out=tmp_path / "x", sensing="mrop", no_outside=True, **sets.IMAGE
    )
    assert result.reduced_chi2 > 10
    assert re.search("outside the image.*calibration", " ".join(result.warnings))
    assert result.limited_by_errors
