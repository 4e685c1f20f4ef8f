"""What CASA and DP3 need of an export, and what `mrop` needs to read one again."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from tests import sets
from tests.exporting.test_export import column

SEEN = sets.observe(8, 30, 8, interval=20, width=1e6)


@pytest.fixture
def export(tmp_path):
    def run(ms, **options):
        archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **sets.IMAGE | options).path
        return mrop_plugin.export(archive, out=tmp_path / "again.ms")

    return run


@pytest.mark.parametrize("codes", [(9, 12, 10, 11), (8, 5), (12,), (1,)])
def test_it_has_the_originals_correlations_with_their_sigmas(codes, export, tmp_path):
    made = export(sets.write(tmp_path / "x.ms", SEEN, correlations=codes), sensing="classical")
    assert column(made.path, "CORR_TYPE", "POLARIZATION")[0].tolist() == list(codes)
    names = "DATA", "FLAG", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"
    data, flags, weights, sigmas = (np.array(column(made.path, name)) for name in names)
    for hand, code in enumerate(codes):
        assert np.array_equal(flags[..., hand], SEEN.flag)
        assert np.array_equal(weights[..., hand], SEEN.weight * ~SEEN.flag)
        expected = SEEN.data * ~SEEN.flag * (code not in (10, 11))
        np.testing.assert_allclose(data[..., hand], expected, atol=1e-5)
    np.testing.assert_allclose(sigmas[~flags] ** -2, weights[~flags], rtol=1e-6)
    assert ("holds as zero" in str(made.warnings)) == (len(codes) == 4)


def test_every_time_has_every_baseline_with_its_own_uvw(export, tmp_path):
    gone = (SEEN.antenna1 == 2) & (SEEN.time.mean() < SEEN.time)
    made = export(sets.write(tmp_path / "x.ms", SEEN.rows(~gone)), sensing="classical")
    for name in ("time", "antenna1", "antenna2"):
        assert column(made.path, name.upper()) == list(getattr(SEEN, name))
    assert column(made.path, "FLAG_ROW") == list(gone)
    np.testing.assert_allclose(column(made.path, "UVW"), SEEN.uvw, atol=1e-3)


def test_rows_with_times_of_their_own_are_left_so_with_a_warning(export, tmp_path):
    seen = replace(SEEN, time=SEEN.time + 0.1 * (8 * SEEN.antenna1 + SEEN.antenna2))
    made = export(sets.write(tmp_path / "x.ms", seen))
    assert made.rows == len(seen.time) and "DP3" in str(made.warnings)


def test_two_nights_are_two_observations_and_a_moved_antenna_has_two_rows(export, tmp_path):
    positions = SEEN.positions + 40 * (np.arange(8) == 3)[:, None]
    later = replace(SEEN, time=SEEN.time + 86164, positions=positions)
    nights = [sets.write(tmp_path / f"{n}.ms", seen) for n, seen in enumerate((SEEN, later))]
    made = export(nights)
    assert column(made.path, "NAME", "ANTENNA") == [*SEEN.names, "ant03"]
    assert column(made.path, "POSITION", "ANTENNA")[8].tolist() == positions[3].tolist()
    names = "TIME", "OBSERVATION_ID", "ANTENNA1", "ANTENNA2", "FLAG_ROW"
    time, night, first, second, flagged = (np.array(column(made.path, name)) for name in names)
    assert np.array_equal(night, time > later.time[0] - 1)
    for number, spans in enumerate(column(made.path, "TIME_RANGE", "OBSERVATION")):
        pad = (3, 8)[number]
        assert set(night[~flagged & ((first == pad) | (second == pad))]) == {number}
        assert spans.tolist() == [time[night == number].min() - 5, time[night == number].max() + 5]
    # It is still only an export, so it may be replaced.
    mrop_plugin.export(made.archive, out=made.path, overwrite=True)


def test_the_source_and_the_other_subtables_come_back(export, tmp_path):
    halves = SEEN.channels(slice(4)), SEEN.channels(slice(4, 8))
    ms = sets.write(tmp_path / "x.ms", *halves)
    with tables.default_ms_subtable(
        "SOURCE", f"{ms}/SOURCE", tables.complete_ms_desc("SOURCE")
    ) as t:
        t.addrows(3)
        for row, (source, window) in enumerate([(0, 1), (5, 0), (5, 1)]):
            cells = {"SOURCE_ID": source, "SPECTRAL_WINDOW_ID": window, "TRANSITION": ["HI"]}
            for name, value in (cells | {"REST_FREQUENCY": np.array([1e9 + row])}).items():
                t.putcell(name, row, value)
    with (
        sets.edit(ms) as main,
        sets.edit(ms, "FIELD") as field,
        sets.edit(ms, "OBSERVATION") as told,
    ):
        main.putkeyword("SOURCE", f"Table: {ms}/SOURCE")
        field.putcell("SOURCE_ID", 0, 5)
        field.putcell("CODE", 0, "T")
        field.putcell("DELAY_DIR", 0, np.array([[1.2, 0.701]]))
        told.putcell("OBSERVER", 0, "the observatory")
        told.putcell("PROJECT", 0, "AB123")
    with sets.edit(ms, "SPECTRAL_WINDOW") as windows:
        windows.putcell("RESOLUTION", 1, np.array([1.0, 2, 3, 4]))
        windows.putcell("NET_SIDEBAND", 1, -1)
    made = export(ms, spw="1:1~2")
    for table, name, expected in [
        ("SOURCE", "REST_FREQUENCY", [[1e9 + 2]]),
        ("SOURCE", "TRANSITION", [["HI"]]),
        ("SOURCE", "SPECTRAL_WINDOW_ID", [0]),
        ("FIELD", "SOURCE_ID", column(made.path, "SOURCE_ID", "SOURCE")),
        ("FIELD", "CODE", ["T"]),
        ("FIELD", "DELAY_DIR", [[[1.2, 0.701]]]),
        ("OBSERVATION", "OBSERVER", ["the observatory"]),
        ("SPECTRAL_WINDOW", "RESOLUTION", [[2, 3]]),
        ("SPECTRAL_WINDOW", "NET_SIDEBAND", [-1]),
    ]:
        assert np.array_equal(column(made.path, name, table), expected), name
    with tables.table(f"{made.path}::SOURCE", ack=False) as source:
        assert source.nrows() == 1
    assert "AB123" in " ".join(column(made.path, "MESSAGE", "HISTORY"))


def test_it_keeps_its_true_noise_and_warns_against_statwt(export, small_set, tmp_path):
    made = export(sets.write(tmp_path / "x.ms", SEEN), weighting="natural")
    assert "statwt" in str(made.warnings)
    again = mrop_plugin.compress(
        made.path, out=tmp_path / "y.mrop", weighting="natural", **sets.IMAGE
    )
    true = 0.05 / np.sqrt(2 * np.sum(SEEN.weight * ~SEEN.flag))
    assert again.bands[0].image_noise_jy == pytest.approx(true, rel=0.06) and not again.warnings
    assert "among sets that are not" in str(mrop_plugin.plan([made.path, small_set]).warnings)
    with sets.edit(made.path) as main:
        main.removekeyword("MROP_NOISE")
    assert "does not state its noise" in str(mrop_plugin.plan(made.path).warnings)


@pytest.mark.parametrize(
    "name", ["vla-ngc5921-hi", "alma-hd142527", "lofar-bda", "lofar-dysco", "lwa-hand-order"]
)
def test_a_real_sets_subtables_come_back(name, real_set, tmp_path):
    ms = real_set(name)
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", size=32).path
    made = mrop_plugin.export(archive, out=tmp_path / "again.ms").path
    with tables.table(str(ms / "ANTENNA"), ack=False) as antennas:
        names = [name for name in antennas.colnames() if antennas.iscelldefined(name, 0)]
    for name in (name for name in names if not name.endswith("_ID")):
        if any(np.ravel(original := column(ms, name, "ANTENNA"))):
            assert np.array_equal(column(made, name, "ANTENNA"), original), name
    hands = [cell.tolist() for cell in column(ms, "CORR_TYPE", "POLARIZATION")]
    assert column(made, "CORR_TYPE", "POLARIZATION")[0].tolist() in hands
