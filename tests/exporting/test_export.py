"""Exported sets, read with casacore and imaged by direct sums and by WSClean."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError, OptionError, OutputError
from tests import sets

FIRST_FORMAT = Path(__file__).parents[1] / "archive/version1"
CORNER = ((16, 16, 2.0), (2, 29, 1.0))


def column(path, name, subtable=""):
    with tables.table(str(path / subtable), ack=False) as table:
        return [table.getcell(name, row) for row in range(table.nrows())]


def read(path, window=0):
    """One window's rows, as `sets.observe` gives them."""
    own = np.equal(column(path, "DATA_DESC_ID"), window)
    names = "TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "WEIGHT_SPECTRUM", "FLAG"
    cells = [
        np.array([c for c, keep in zip(column(path, n), own, strict=True) if keep]) for n in names
    ]
    assert all(np.array_equal(cube[..., 0], cube[..., -1]) for cube in cells[4:])
    dishes = tuple(column(path, "NAME", "ANTENNA")), np.array(column(path, "POSITION", "ANTENNA"))
    frequencies = column(path, "CHAN_FREQ", "SPECTRAL_WINDOW")[window]
    return sets.Observed(*dishes, frequencies, *cells[:4], *(cube[..., 0] for cube in cells[4:]))


def assert_same_grid(found, seen):
    seen = seen.flipped(seen.antenna1 > seen.antenna2)
    seen = seen.rows(np.lexsort((seen.antenna2, seen.antenna1, seen.time)))
    held = ~seen.flag.all(axis=1)
    for name in ("names", "frequencies", "time", "antenna1", "antenna2", "flag"):
        assert np.array_equal(getattr(found, name), getattr(seen, name)), name
    assert np.array_equal(found.weight, seen.weight * ~seen.flag)
    np.testing.assert_allclose(found.uvw[held, :2], seen.uvw[held, :2], atol=0.01)
    np.testing.assert_allclose(found.positions, seen.positions, atol=1e-3)
    return seen


@pytest.fixture
def export(tmp_path):
    def run(ms, model=False, **options):
        archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **sets.IMAGE | options).path
        prefix = tmp_path / "x" if model else None
        if model:
            mrop_plugin.image(archive, out=prefix)
        return mrop_plugin.export(archive, out=tmp_path / "again.ms", model=prefix, memory="1MB")

    return run


@pytest.mark.parametrize("bands", [1, 3])
def test_a_classical_archive_gives_back_every_sample_in_the_sets_own_order(bands, export, tmp_path):
    seen = sets.observe(times=60, channels=7, interval=600, flagged=0.5)
    seen = seen.renumbered([3, 0, 6, 1, 5, 2, 4])
    ms = sets.write(tmp_path / "x.ms", seen, correlations=(5, 6, 7, 8), frame="ICRS")
    made = export(ms, sensing="classical", bands=bands, memory="1MB")
    seen = assert_same_grid(found := read(made.path), seen)
    np.testing.assert_allclose(found.data, seen.data * ~seen.flag, atol=1e-6)
    assert (made.rows, made.visibilities) == (len(seen.time), np.sum(~seen.flag))
    assert column(made.path, "CORR_TYPE", "POLARIZATION")[0].tolist() == [5, 6, 7, 8]
    assert column(made.path, "SCAN_NUMBER") == list(1 + (seen.time - 5e9) // 10000)
    assert set(column(made.path, "INTERVAL")) == {10.0}
    assert set(column(made.path, "CHAN_WIDTH", "SPECTRAL_WINDOW")[0]) == {1e6}
    again = mrop_plugin.compress(made.path, out=tmp_path / "y.mrop", **sets.IMAGE)
    assert again.phase_centre == mrop_plugin.info(made.archive).phase_centre


def test_windows_of_other_shapes_and_bands_that_cut_across_them_come_back(export, tmp_path):
    seen = sets.observe(times=60, channels=9, interval=600, flagged=0.4)
    windows = seen.channels(slice(6)), seen.channels(slice(6, 9)).rows(seen.time > 5e9 + 9000)
    made = export(sets.write(tmp_path / "x.ms", *windows), bands=2, memory="1MB")
    for number, window in enumerate(windows):
        assert_same_grid(read(made.path, number), window)
    assert min(np.diff(column(made.path, "TIME"))) >= 0


def test_rows_that_share_a_time_and_a_baseline_stay_apart(export, tmp_path):
    seen = sets.observe(flagged=0.4)
    both = seen.plus(replace(seen, uvw=seen.uvw * 0.9, flag=~seen.flag))
    made = export(sets.write(tmp_path / "x.ms", both), bands=2, sensing="averaged", average=0)
    assert made.rows == np.sum(~both.flag.all(axis=1))
    assert sets.difference(read(made.path).dirty(), both.dirty()) < 1e-3


def test_dishes_feeds_and_the_origin_are_recorded(export, tmp_path):
    ms = mrop_plugin.simulate(
        out=tmp_path / "x.ms", integrations=6, **sets.IMAGE | {"cell": 0.2}
    ).path
    with sets.edit(ms, "ANTENNA") as antennas, sets.edit(ms, "FEED") as feeds:
        antennas.putcell("MOUNT", 2, "EQUATORIAL")
        antennas.putcell("STATION", 3, "W09")
        antennas.putcell("DISH_DIAMETER", 4, 12.5)
        feeds.putcell("RECEPTOR_ANGLE", 5, np.array([0.25, 1.75]))
    made = export(ms, cell=0.2)
    for name, table in [
        *((name, "ANTENNA") for name in ("NAME", "MOUNT", "STATION", "DISH_DIAMETER")),
        ("POLARIZATION_TYPE", "FEED"),
        ("NAME", "FIELD"),
        ("TELESCOPE_NAME", "OBSERVATION"),
        ("MEAS_FREQ_REF", "SPECTRAL_WINDOW"),
    ]:
        assert column(made.path, name, table) == column(ms, name, table)
    assert column(made.path, "RECEPTOR_ANGLE", "FEED")[5].tolist() == [0.25, 1.75]
    history = " ".join(column(made.path, "MESSAGE", "HISTORY"))
    assert "x.mrop" in history and f"DATA of {ms}" in history and "not the original" in history


def test_without_a_model_it_says_how_much_a_corner_is_smeared(export, tmp_path):
    seen = sets.observe(antennas=12, times=200, channels=8, width=3e7, sources=[(0, 0, 1.0)])
    made = export(sets.write(tmp_path / "x.ms", seen), weighting="natural", cell=20)
    assert read(made.path).dirty()[0, 0] == pytest.approx(made.corner_amplitude, abs=0.04)
    assert made.corner_amplitude < 0.9 and f"{1 - made.corner_amplitude:.1%}" in made.warnings[0]


@pytest.mark.parametrize("sensing", ["averaged", "mrop", "crop"])
@pytest.mark.parametrize("bands", [1, 2])
def test_a_model_restores_the_edges(sensing, bands, export, tmp_path):
    seen = sets.observe(antennas=12, times=100, interval=200, sources=CORNER)
    made = export(sets.write(tmp_path / "x.ms", seen), model=True, sensing=sensing, bands=bands)
    found = read(made.path)
    assert sets.difference(found.dirty(), seen.dirty()) < 4e-3
    assert made.corner_amplitude is None
    assert ("projected" in " ".join(made.warnings)) == (sensing != "averaged")


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_the_set_has_the_archives_own_residual(sensing, export, tmp_path):
    """So it does not pass for quieter than it is."""
    seen = sets.observe(antennas=12, times=40, interval=400, sources=())
    made = export(sets.write(tmp_path / "x.ms", seen), sensing=sensing, weighting="natural")
    expected = mrop_plugin.open_archive(made.archive).operator().dirty()
    assert sets.difference(read(made.path).dirty(), expected) < 1e-3


@pytest.mark.parametrize("name", ["averaged", "classical", "mrop", "subsampled"])
def test_an_archive_of_the_first_format_is_exported_with_guesses(name, dirty, tmp_path):
    archive = mrop_plugin.info(FIRST_FORMAT / f"{name}.mrop")
    made = mrop_plugin.export(archive.path, out=tmp_path / "x.ms")
    assert "guessed" in " ".join(made.warnings) and min(column(made.path, "INTERVAL")) > 0
    grid = {"size": archive.size, "cell": archive.cell_arcsec, "bands": len(archive.bands)}
    found, expected = dirty(made.path, **grid), dirty(archive.path)
    # With no model, the windows' means smear the edges of so small a field.
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > (0.98 if archive.average else 0.999)


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(small_set, small_archive, tmp_path):
    out = tmp_path / "x.ms"
    for name in ("dirty", "bda"):
        with pytest.raises(OptionError, match=f"is a {name} archive"):
            mrop_plugin.export(FIRST_FORMAT / f"{name}.mrop", out=out)
    with pytest.raises(OutputError, match="may hold original data"):
        mrop_plugin.export(small_archive, out=small_set, overwrite=True)
    with pytest.raises(OutputError, match="not a Measurement Set"):
        mrop_plugin.export(small_archive, out=small_archive, overwrite=True)
    elsewhere = sets.write(tmp_path / "elsewhere.ms", sets.observe(), centre=(2.0, 0.7))
    other = mrop_plugin.image(elsewhere, out=tmp_path / "other", **sets.IMAGE)
    with pytest.raises(DataError, match="give a model of this field"):
        mrop_plugin.export(small_archive, out=out, model=other.paths["model"])
    assert not out.exists()
    mrop_plugin.export(small_archive, out=out)
    with pytest.raises(OutputError, match="--overwrite"):
        mrop_plugin.export(small_archive, out=out)
    assert "spreads the sky" in " ".join(
        mrop_plugin.export(small_archive, out=out, overwrite=True).warnings
    )


def test_samples_that_were_never_kept_and_a_model_that_is_not_used_are_told(small_set, export):
    made = export(small_set, model=True, sensing="subsampled", measurements=500)
    said = " ".join(made.warnings)
    assert f"only {made.visibilities} of" in said and "not used" in said and not made.models


@pytest.mark.parametrize(
    ("name", "size", "cell", "sensing", "least"),
    [
        ("vla-3c391", 256, 4, "auto", 30),
        ("vla-3c286", 256, 1, "classical", 100),
        ("alma-hd142527", 256, 0.04, "classical", 100),
    ],
)
def test_wsclean_images_an_export_as_it_does_the_original(
    name, size, cell, sensing, least, real_set, export, wsclean
):
    made, images = (
        export(real_set(name), sensing == "auto", size=size, cell=cell, sensing=sensing),
        [],
    )
    for ms, prefix in ((made.path, "again"), (real_set(name), "original")):
        names = "-reorder", "-temp-dir", made.path.parent, "-name", made.path.parent / prefix
        wsclean("-size", size, size, "-scale", f"{cell}asec", "-weight", "briggs", 0, *names, ms)
        images.append(fits.getdata(made.path.parent / f"{prefix}-dirty.fits"))
    assert mrop_plugin.snr(*images) > least


def test_it_streams_within_a_budget_that_the_data_exceed(tmp_path):
    def run(name, seen):
        ms, limits = sets.write(tmp_path / f"{name}.ms", seen), {"memory": "12MB", "threads": 1}
        archive, prefix = ms.with_suffix(".mrop"), tmp_path / name
        mrop_plugin.compress(ms, out=archive, bands=2, **sets.IMAGE, **limits)
        mrop_plugin.image(archive, out=prefix)
        tracemalloc.start()
        mrop_plugin.export(archive, out=tmp_path / f"{name}-again.ms", model=prefix, **limits)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    seen = sets.observe(30, 120, 32, interval=20, width=1e6)
    # Loading the kernels allocates too.
    run("few", seen.rows(slice(0, 5000)))
    assert run("all", seen) < 12e6 < seen.data.size * 8
