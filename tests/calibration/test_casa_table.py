"""The table for applycal, applied here as CASA does, to the set in its own numbering."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin import OutputError
from tests import sets
from tests.calibration.drifting import drifting

ORDER = [5, 0, 3, 9, 1, 7, 2, 8, 6, 4, 11, 10]


def test_it_calibrates_the_original_set(tmp_path):
    truth = drifting(0.3, antennas=12, channels=32, width=2e6).without_shift()
    seen, clean = truth.observed(), truth.clean
    delays = 2e-9 * np.cos(np.arange(12))
    turns = np.outer(delays[seen.antenna1] - delays[seen.antenna2], seen.frequencies - 1.431e9)
    seen = replace(seen, data=seen.data * np.exp(2j * np.pi * turns)).renumbered(ORDER)
    windows = seen.channels(slice(16, 32)), seen.channels(slice(0, 16))
    ms = sets.write(tmp_path / "a.ms", *windows)
    options = {"bands": 4, "max_interval": 240, **sets.IMAGE}
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **options).path
    for _ in range(2):
        found = mrop_plugin.selfcal(archive, out=tmp_path / "a", rounds=2)
        assert all(file.is_file() for file in found.paths.values())
        (path,) = found.gain_tables

    with tables.table(str(path), ack=False) as table:
        assert table.info()["subType"] == table.getkeyword("VisCal") == "B Jones"
        with tables.table(table.getkeyword("SPECTRAL_WINDOW"), ack=False) as described:
            knots = described.getcell("CHAN_FREQ", 1)
        with tables.table(table.getkeyword("ANTENNA"), ack=False) as described:
            assert described.getcol("NAME") == list(seen.names)
        values = table.getcol("CPARAM")[table.getcol("SPECTRAL_WINDOW_ID") == 1, :, 0]
    phases = [np.interp(windows[1].frequencies, knots, np.unwrap(np.angle(row))) for row in values]
    gains = np.exp(1j * np.reshape(phases, (-1, 12, 16)))
    at = np.unique(seen.time, return_inverse=True)[1]
    corrected = windows[1].data / (gains[at, seen.antenna1] * gains[at, seen.antenna2].conj())
    assert np.std(corrected - clean.data[:, :16]) < 0.15 * np.std(
        windows[1].data - clean.data[:, :16]
    )

    (path / "notes.txt").touch()
    with pytest.raises(OutputError, match="not a table of gains that selfcal wrote"):
        mrop_plugin.selfcal(archive, out=tmp_path / "a")
