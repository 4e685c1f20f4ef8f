"""Sets that are damaged, partly filled, or open elsewhere."""

import gc
import shutil
from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError
from tests.sets import IMAGE, difference, edit, write


def tiled(ms, column, values, *spans):
    """`column` as CASA stores it, with `values` only in some (first row, count)."""
    kind = {"f": "float", "c": "complex"}[values.dtype.kind]
    spec = {"DEFAULTTILESHAPE": np.array([2, 4, 16], "i4")}
    with edit(ms) as main:
        main.addcols(
            tables.maketabdesc(tables.makearrcoldesc(column, 0, ndim=2, valuetype=kind)),
            {"TYPE": "TiledShapeStMan", "NAME": column, "SPEC": spec},
        )
        for first, count in spans:
            main.putcol(column, values[first : first + count, :, None].repeat(2, 2), first, count)
    return ms


@pytest.mark.parametrize("view", ["plain", "reference"])
@pytest.mark.parametrize("spans", [[(0, 200)], [(300, 204)], [(0, 50), (400, 104)]], ids=str)
def test_a_tiled_weight_spectrum_may_have_gaps(spans, view, observed, tmp_path, dirty):
    ms = write(tmp_path / "a.ms", observed, spectrum=False)
    tiled(ms, "WEIGHT_SPECTRUM", observed.weight, *spans)
    weight = observed.weight[:, :1].repeat(4, axis=1)
    for first, count in spans:
        weight[first : first + count] = observed.weight[first : first + count]
    seen = replace(observed, weight=weight)
    if view == "reference":
        tables.taql(f"select from {ms} where ANTENNA1 > 0 giving {tmp_path}/part.ms").close()
        ms, seen = tmp_path / "part.ms", seen.rows(seen.antenna1 > 0)
    assert difference(dirty(ms, weighting="natural", **IMAGE), seen.dirty()) < 1e-4


def test_a_data_column_with_a_gap_is_refused(observed, tmp_path, dirty):
    ms = tiled(write(tmp_path / "a.ms", observed), "CORRECTED_DATA", observed.data, (0, 200))
    with pytest.raises(DataError, match="CORRECTED_DATA has no values"):
        dirty(ms, **IMAGE)


@pytest.mark.parametrize("damage", ["missing", "table.dat", "table.f0"])
@pytest.mark.parametrize("subtable", ["", "FIELD", "ANTENNA", "SPECTRAL_WINDOW", "POLARIZATION"])
def test_a_copy_that_was_cut_short_is_refused(subtable, damage, small_set, tmp_path, dirty, capfd):
    ms = shutil.copytree(small_set, tmp_path / "a.ms")
    if damage == "missing":
        shutil.rmtree(ms / subtable)
    else:
        (ms / subtable / damage).write_bytes((ms / subtable / damage).read_bytes()[:100])
    with pytest.raises(DataError, match=subtable or "a.ms"):
        dirty(ms, **IMAGE)
    gc.collect()
    assert not capfd.readouterr().out


@pytest.mark.parametrize("locking", ["default", "auto", "permanent"])
def test_the_callers_open_tables_go_on_working(locking, small_set, tmp_path):
    ms = shutil.copytree(small_set, tmp_path / "a.ms")
    options = {"readonly": False, "ack": False, "lockoptions": locking}
    with tables.table(str(ms), **options) as main, tables.table(f"{ms}/FIELD", **options) as field:
        result = mrop_plugin.image(ms, out=tmp_path / "x", max_cycles=1, **IMAGE)
        mrop_plugin.predict(ms, model=result.paths["model"])
        main.putcol("FLAG_ROW", np.arange(main.nrows()) % 2 == 0)
        field.putcell("NAME", 0, "renamed")
        again = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **IMAGE)
    assert again.field == "renamed"
    assert again.visibilities == pytest.approx(result.archive.visibilities / 2, rel=0.05)
