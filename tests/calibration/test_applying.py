"""Known gains in the operator: `image --gains` and `export --gains`."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError, OptionError
from tests import sets
from tests.calibration.drifting import drifting
from tests.sets import IMAGE, difference

FLUX = sum(flux for *_, flux in sets.SOURCES)


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("known"), drifting(0.4, 0.1, 2e-9, period=1500.0)
    return truth, sets.write(folder / "a.ms", truth.observed()), truth.save(folder / "g.npz")


def test_the_dirty_image_is_that_of_the_data_divided_by_the_gains(known, dirty):
    truth, ms, gains = known
    seen, own = truth.observed(), truth.of_samples()
    corrected = replace(seen, data=seen.data / own, weight=seen.weight * abs(own) ** 2)
    found = dirty(ms, gains=gains, weighting="natural", **IMAGE)
    assert difference(found, corrected.dirty()) < 1e-4


@pytest.mark.parametrize("sensing", ["averaged", "mrop", "crop", "subsampled"])
def test_gains_that_change_within_a_window_leave_only_noise(sensing, known, tmp_path):
    _, ms, gains = known
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", sensing=sensing, **IMAGE).path
    found = mrop_plugin.image(archive, out=tmp_path / "a", gains=gains, against=ms)
    without = mrop_plugin.image(archive, out=tmp_path / "b")
    assert found.flux_jy == pytest.approx(FLUX, rel=0.01)
    assert found.residual_rms_jy < 1.2 * found.expected_rms_jy < without.residual_rms_jy / 3
    assert found.against_rms_jy < 0.002


@pytest.mark.parametrize("sensing", ["classical", "averaged", "mrop"])
def test_an_export_holds_calibrated_data(sensing, known, tmp_path):
    truth, ms, gains = known
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", sensing=sensing, **IMAGE).path
    mrop_plugin.image(archive, out=tmp_path / "a", gains=gains)
    done = mrop_plugin.export(archive, out=tmp_path / "b.ms", model=tmp_path / "a", gains=gains)
    seen = truth.clean.rows(~truth.clean.flag.all(axis=1))
    with tables.table(str(done.path), ack=False) as rows:
        order = np.lexsort([rows.getcol(name) for name in ("ANTENNA2", "ANTENNA1", "TIME")])
        data, weights = (rows.getcol(name)[order, :, 0] for name in ("DATA", "WEIGHT_SPECTRUM"))
    assert np.std((data - seen.data)[~seen.flag]) < 0.06
    expected = truth.clean.weight * abs(truth.of_samples()) ** 2 * ~truth.clean.flag
    assert difference(weights, expected[~truth.clean.flag.all(axis=1)]) < 1e-4
    with tables.table(str(done.path / "HISTORY"), ack=False) as history:
        assert "g.npz" in " ".join(history.getcol("MESSAGE"))


def test_an_export_with_no_model_warns_of_gains_within_windows(known, tmp_path):
    _, ms, gains = known
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **IMAGE).path
    done = mrop_plugin.export(archive, out=tmp_path / "b.ms", gains=gains)
    assert any("only partly taken out" in warning for warning in done.warnings)


@pytest.mark.parametrize(("band", "beyond"), [((1.39e9, 1.43e9), False), ((1.39e9, 1.41e9), True)])
def test_gains_of_another_band_are_warned_of(band, beyond, known, tmp_path):
    truth, ms, _ = known
    gains = truth.save(tmp_path / "g.npz", band=band)
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **IMAGE).path
    imaged = mrop_plugin.image(archive, out=tmp_path / "a", gains=gains, dirty_only=True)
    for done in (imaged, mrop_plugin.export(archive, out=tmp_path / "b.ms", gains=gains)):
        assert any("solved from 1390.0 to" in text for text in done.warnings) == beyond


def test_antennas_are_matched_by_name(known, dirty, tmp_path):
    truth, ms, gains = known
    order = np.random.default_rng(0).permutation(12)
    other = sets.write(tmp_path / "b.ms", truth.observed().renumbered(order))
    assert difference(dirty(other, gains=gains, **IMAGE), dirty(ms, gains=gains, **IMAGE)) < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"antennas": list("abcdefghijkl")}, "no gains for antenna ant00"),
        ({"times": 5e9 + 86400 + 240.0 * np.arange(40)}, "no gains for 40 of the 40 times"),
        ({"times": 5e9 + 120.0 * np.arange(40)}, "no gains for 19 of the 40 times"),
        ({"times": np.zeros(40)}, "times do not rise"),
        ({"times": np.arange(7.0)}, "not all of"),
        ({"phase": None}, "does not hold gains.*phase"),
        ({"phase": np.full((40, 12), np.nan)}, "not finite"),
        ({"phase": np.zeros(3)}, "does not hold gains"),
        ({"log_amplitude": np.full((40, 12), 99.0)}, "absurd"),
        ({"format": "mrop gains 99"}, "its format"),
        ({"frequency": 0}, "not above 0"),
    ],
)
def test_gains_that_do_not_fit_are_refused(changes, message, known, dirty, tmp_path):
    truth, ms, _ = known
    with pytest.raises(DataError, match=message):
        dirty(ms, gains=truth.save(tmp_path / "g.npz", **changes), **IMAGE)
    assert not list(tmp_path.glob("*.fits"))


@pytest.mark.parametrize("kept", [None, 0, 100, -10])
def test_a_missing_or_cut_file_is_refused(kept, known, dirty, tmp_path):
    _, ms, gains = known
    if kept is not None:
        (tmp_path / "g.npz").write_bytes(gains.read_bytes()[:kept])
    with pytest.raises(DataError, match=r"g\.npz.*that selfcal wrote"):
        dirty(ms, gains=tmp_path / "g.npz", **IMAGE)


@pytest.mark.parametrize("sensing", ["dirty", "bda"])
def test_an_archive_that_has_lost_its_times_is_refused(sensing, known, tmp_path):
    _, ms, gains = known
    made = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", sensing=sensing, **IMAGE)
    assert made.shortest_interval_s is None
    for command, options in ((mrop_plugin.image, {"gains": gains}), (mrop_plugin.selfcal, {})):
        with pytest.raises(OptionError, match="cannot be calibrated"):
            command(made.path, out=tmp_path / "a", **options)


def without(truth, path, how):
    """A file that lacks antenna 3 from time 25 on, or all along, and has nonsense in its place."""
    lost = np.zeros(truth.logs.shape, bool)
    lost[0 if how == "antenna" else 25 :, 3] = True
    phase = np.where(lost, 2.0, truth.logs.imag)
    changes = {
        "flags": {"flags": lost.astype("u1")},
        "errors": {"phase_error": np.where(lost, 0.4, 0.01)},
        "antenna": {"antennas": [name.replace("03", "99") for name in truth.clean.names]},
    }
    return truth.save(path, phase=phase, **changes[how]), lost


@pytest.mark.parametrize("how", ["flags", "errors", "antenna"])
@pytest.mark.parametrize("sensing", ["classical", "averaged"])
def test_data_with_no_solution_are_flagged(sensing, how, known, tmp_path):
    truth, ms, _ = known
    gains, lost = without(truth, tmp_path / "g.npz", how)
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", sensing=sensing, **IMAGE).path
    found = mrop_plugin.image(archive, out=tmp_path / "a", gains=gains, against=ms)
    assert found.flux_jy == pytest.approx(FLUX, rel=0.01) and found.reduced_chi2 < 1.2
    assert found.against_rms_jy < 0.002
    done = mrop_plugin.export(archive, out=tmp_path / "b.ms", model=tmp_path / "a", gains=gains)
    for result in (found, done):
        assert any("no solution for antenna ant03" in text for text in result.warnings)
    with tables.table(str(done.path), ack=False) as rows:
        at, usable = np.searchsorted(truth.times, rows.getcol("TIME")), ~rows.getcol("FLAG")[..., 0]
        assert not usable[
            lost[at, rows.getcol("ANTENNA1")] | lost[at, rows.getcol("ANTENNA2")]
        ].any()
    seen, at = truth.clean, np.searchsorted(truth.times, truth.clean.time)
    solved = np.count_nonzero(~seen.flag[~(lost[at, seen.antenna1] | lost[at, seen.antenna2])])
    # Long windows go whole, but only those of that antenna.
    others = np.count_nonzero(~seen.flag[(seen.antenna1 != 3) & (seen.antenna2 != 3)])
    assert done.visibilities == usable.sum()
    assert (solved if sensing == "classical" else others) <= usable.sum() <= solved


def test_a_projection_says_that_it_cannot_flag(known, tmp_path):
    truth, ms, _ = known
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", sensing="mrop", **IMAGE).path
    options = {"out": tmp_path / "a", "dirty_only": True}
    found = mrop_plugin.image(
        archive, gains=without(truth, tmp_path / "g.npz", "flags")[0], **options
    )
    assert any("ant03" in text and "cannot flag" in text for text in found.warnings)
    with pytest.raises(DataError, match="no gains for antenna ant03"):
        mrop_plugin.image(
            archive, gains=without(truth, tmp_path / "g.npz", "antenna")[0], **options
        )


def test_a_few_times_with_no_solution_are_flagged(known, dirty, tmp_path):
    truth, ms, _ = known
    short = replace(truth, times=truth.times[:34], logs=truth.logs[:34], delays=truth.delays[:34])
    seen = truth.observed()
    covered = sets.write(tmp_path / "b.ms", seen.rows(seen.time <= truth.times[34]))
    options = {"gains": short.save(tmp_path / "g.npz"), "weighting": "natural", **IMAGE}
    assert difference(dirty(ms, **options), dirty(covered, **options)) < 1e-5


@pytest.mark.parametrize("twice_in", ["set", "gains"])
def test_an_antenna_that_is_listed_on_two_pads_is_matched(twice_in, known, dirty, tmp_path):
    truth, ms, gains = known
    seen, expected = truth.observed(), dirty(ms, gains=gains, **IMAGE)
    pads = seen.positions[3] + 50, seen.positions[3]
    if twice_in == "set":
        twice = replace(seen, names=(*seen.names, "ant03"), positions=[*seen.positions, pads[0]])
        ms = sets.write(tmp_path / "b.ms", twice)
    else:
        labels = ["ant03@" + ",".join(f"{own:.2f}" for own in pad) for pad in pads]
        names = [labels[0], *seen.names[:3], labels[1], *seen.names[4:]]
        logs, delays = (np.pad(own, ((0, 0), (1, 0))) for own in (truth.logs, truth.delays))
        gains = replace(truth, logs=logs, delays=delays).save(tmp_path / "g.npz", antennas=names)
    assert difference(dirty(ms, gains=gains, **IMAGE), expected) < 1e-5
