"""The subtables that an archive carries are the set's, cell for cell."""

import json

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.io.details import Subtables, packed_column
from tests import sets

NAMES = "ANTENNA FIELD OBSERVATION SOURCE SPECTRAL_WINDOW FEED DATA_DESCRIPTION POLARIZATION"


def assert_carried(ms, out, **options):
    mrop_plugin.compress(ms, out=out, size=32, **options)
    (carried,), compared = read_contents(out).metadata.subtables, 0
    for name in (name for name in NAMES.split() if (ms / name).is_dir()):
        with tables.table(str(ms / name), ack=False) as table:
            for column in table.colnames():
                for row, cell in enumerate(carried.column(name, column)):
                    if not table.iscelldefined(column, row):
                        assert cell is None
                    elif cell is not None:
                        np.testing.assert_array_equal(cell, table.getcell(column, row))
                        compared += 1
                    elif table.getcoldesc(column)["valueType"] != "record":
                        assert not any(np.ravel(table.getcell(column, row)))
    assert compared > 20
    return carried


def test_a_small_sets_are_whole(small_set, tmp_path):
    carried = assert_carried(small_set, tmp_path / "x.mrop", cell=sets.CELL)
    assert carried.tables["FIELD"]["columns"]["PHASE_DIR"]["Ref"] == "J2000"


@pytest.mark.parametrize("name", ["alma-co65", "vla-ngc5921-hi", "lofar-dysco"])
def test_a_real_sets_are_whole(name, real_set, tmp_path):
    assert_carried(real_set(name), tmp_path / "x.mrop")


@pytest.mark.parametrize(
    "cells",
    [
        [1.5, np.nan, -np.inf],
        [np.array([1.5, 2j])] * 9,
        ["ALT-AZ"] * 9,
        [None, np.arange(6).reshape(2, 3), np.zeros((0, 2), int)],
        [np.eye(2) * (1 + 2j), np.full((2, 2), np.nan * 1j)],
        [1e9 + 208984.375 * np.arange(100)],
        [["R", "L"], None, ["", "Ä"]],
    ],
)
def test_odd_cells_pass_through_json(cells):
    column = json.loads(json.dumps(packed_column(cells), allow_nan=False))
    carried = Subtables((), (), (), {"T": {"rows": len(cells), "columns": {"C": column}}})
    for found, expected in zip(carried.column("T", "C"), cells, strict=True):
        np.testing.assert_array_equal(found, expected)
