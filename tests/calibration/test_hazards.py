"""What could make `selfcal` invent a source, a flux or a delay, or lose a solution."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from mrop_plugin.core import progress
from mrop_plugin.products.gain_file import GainFile
from tests import sets
from tests.calibration.drifting import drifting
from tests.calibration.test_selfcal import FLUX, archived, at_the_noise

DAY = 86164.0


def said(found, words):
    return [text for text in found.warnings if words in text]


def gains_of(found):
    with np.load(found.paths["gains"]) as arrays:
        return dict(arrays)


@pytest.mark.parametrize(
    ("inside", "place", "phase", "options"),
    [
        ((), (44, 9), 0, {}),
        (((16, 16, 1.0),), (-8, 22), 0, {"sensing": "mrop", "measurements": 3000}),
        (((16, 16, 1.0),), (35, 16), 0.3, {"sensing": "classical"}),
        (((16, 16, 1.0),), (110, -60), 0.2, {"average": 0}),
    ],
    ids=["empty", "projected", "with errors", "far"],
)
def test_a_source_outside_is_modelled_or_else_not_steered_in(
    inside, place, phase, options, tmp_path
):
    truth = drifting(phase, antennas=20, sources=[*inside, (*place, 2.0)], channels=2, width=1e6)
    archive = archived(tmp_path, truth.observed(), cell=15, size=42, **options)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    assert found.calibrated == bool(phase) and found.residual_rms_jy < 1.3 * found.expected_rms_jy
    assert [source.flux_jy for source in found.outside] == pytest.approx([2], rel=0.05)
    assert found.peak_jy == pytest.approx(len(inside), abs=0.05)

    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True, no_outside=True)
    assert not found.calibrated and found.stopped in found.warnings[0]
    assert found.peak_jy < (1.2 if inside else 0.6)
    flux, ra, dec = map(
        float, re.search(r"about (\S+) Jy.*?, at (\S+) (\S+)", found.stopped).groups()
    )
    (ra, dec), (ra0, dec0) = np.radians([ra, dec]), sets.CENTRE
    east = np.cos(dec) * np.sin(ra - ra0)
    north = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    pixel = 16 + np.array([-east, north]) / (sets.CELL * sets.ARCSEC)
    assert pixel == pytest.approx(place, abs=0.5) and flux == pytest.approx(2, rel=0.2)


def test_a_source_outside_the_mask_is_not_steered_into_it(tmp_path):
    seen = drifting(0, antennas=20, sources=[(10, 10, 0.5), (24, 22, 2.0)]).observed()
    fits.writeto(mask := tmp_path / "mask.fits", np.pad(np.ones((16, 16)), (0, 16)))
    found = mrop_plugin.selfcal(archived(tmp_path, seen), out=tmp_path / "a", mask=mask)
    assert not found.calibrated and "outside the mask" in found.stopped


def test_gains_that_are_in_doubt_never_reach_the_checkpoint(tmp_path):
    """Else --resume would take them for a start, and keep them."""
    truth = drifting(antennas=20, sources=[(16, 16, 1.0), (40, 9, 0.7)], width=1e6)
    archive, saved = archived(tmp_path, truth.observed()), []
    with progress.listening(lambda *_: saved.extend(tmp_path.glob("*gains-checkpoint*"))):
        found = mrop_plugin.selfcal(archive, out=tmp_path / "a", no_outside=True)
    assert not found.calibrated and "too bright" in found.stopped and not saved


def test_the_size_that_is_advised_holds_the_source(tmp_path):
    seen = drifting(antennas=16, sources=[(16, 16, 1.0), (40, 9, 2.0)]).observed()
    archive = archived(tmp_path, seen)
    stopped = mrop_plugin.selfcal(archive, out=tmp_path / "a", no_outside=True).stopped
    size = re.search(r"--size (\d+)", stopped)[1]
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", size=int(size))
    assert found.calibrated and found.flux_jy == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("phase", [0, 0.3])
def test_a_faint_source_outside_is_named_and_only_real_errors_are_solved(phase, tmp_path):
    truth = drifting(phase, antennas=20, sources=[(16, 16, 1.0), (40, 9, 0.25)], width=1e6)
    archive = archived(tmp_path, truth.observed())
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", no_outside=True)
    assert found.calibrated == bool(phase) and said(found, "outside the image")
    assert found.image[16, 16] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", [3, 4])
def test_phases_too_wild_to_start_from_are_called_so(seed, tmp_path):
    truth = drifting(2.3, antennas=20, sources=[(20, 13, 1.0)], seed=seed)
    found = mrop_plugin.selfcal(archived(tmp_path, truth.observed()), out=tmp_path / "a")
    assert not found.calibrated and "faint" not in found.stopped
    assert "phase errors may be too large" in found.stopped
    assert float(re.search(r"about (\S+) Jy", found.stopped)[1]) == pytest.approx(1, abs=0.15)


def with_amplitudes(truth, antennas, amplitude, times=slice(None)):
    logs = truth.logs.copy()
    logs[times, antennas] += np.log(amplitude)
    return replace(truth, logs=logs)


@pytest.mark.parametrize(
    ("amplitude", "solved", "options"),
    [
        (1e-9, True, {}),
        (1e-9, False, {}),
        (1e-9, True, {"sensing": "mrop", "measurements": 4000}),
        (0.35, True, {}),
    ],
)
def test_faulty_antennas_are_named_and_leave_the_flux_alone(amplitude, solved, options, tmp_path):
    truth = drifting(antennas=16)
    outermost = np.linalg.norm(
        truth.clean.positions - truth.clean.positions.mean(0), axis=1
    ).argmax()
    faulty = sorted({int(outermost), 2})
    archive = archived(tmp_path, with_amplitudes(truth, faulty, amplitude).observed(), **options)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=solved)
    at_the_noise(found)
    (warning,) = said(found, "signal from")
    assert re.findall(r"ant\d\d", warning) == [truth.clean.names[own] for own in faulty]
    silent = np.flatnonzero((gains_of(found)["flags"] == 2).all(axis=0)).tolist()
    assert silent == (faulty if amplitude < 0.1 else [])


def test_an_antenna_that_fails_for_a_while_is_flagged_only_then(tmp_path):
    truth = with_amplitudes(drifting(antennas=16), [5], 1e-9, slice(10, 20))
    found = mrop_plugin.selfcal(archived(tmp_path, truth.observed()), out=tmp_path / "a")
    at_the_noise(found)
    assert np.argwhere(gains_of(found)["flags"]).tolist() == [[time, 5] for time in range(10, 20)]


def test_no_delay_is_solved_that_the_windows_cannot_tell(tmp_path):
    archive = archived(tmp_path, drifting(0.35, antennas=16, width=5e6).observed())
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    at_the_noise(found)
    gains = gains_of(found)
    assert not (gains["delay"].any() or gains["tilt"].any() or gains["delay_error"].any())
    assert abs(gains["log_amplitude"]).max() < 0.05


@pytest.mark.parametrize(
    ("nanoseconds", "bands"), [({3: 25}, 4), ({3: -40}, 4), ({1: 70, 6: -30, 9: 45}, 16)]
)
def test_delays_that_wrap_are_found(nanoseconds, bands, tmp_path):
    truth = drifting(0.1, antennas=14, channels=16, width=4e6, times=12, interval=900.0)
    truth.delays[:, [*nanoseconds]] = 1e-9 * np.array([*nanoseconds.values()])
    archive = archived(tmp_path, truth.observed(), bands=bands, max_interval=900)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    at_the_noise(found)
    missed = np.median(gains_of(found)["delay"] - truth.delays, axis=0)
    assert np.ptp(missed) < 5e-10 and not said(found, "signal from")


def test_a_delay_does_not_hop_to_an_alias_of_windows_that_lie_apart(tmp_path):
    truth = drifting(antennas=14, channels=33, width=2e6, times=12, interval=900.0)
    seen = truth.observed().channels([0, 1, 15, 16, 31, 32])
    archive = archived(tmp_path, seen, bands=3, max_interval=900)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    assert found.calibrated and abs(gains_of(found)["delay"]).max() < 5e-10


@pytest.fixture(scope="module")
def two_cadences(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cadences")
    fast = drifting(0.4, period=150.0, times=60, interval=10.0)
    slow = drifting(times=20, interval=480.0, start=DAY, seed=4, period=8000.0)
    archives = [
        archived(folder, fast.observed(), "fast", max_interval=10),
        archived(folder, slow.observed(seed=6), "slow", max_interval=480),
    ]
    return archives, mrop_plugin.selfcal(archives, out=folder / "both")


def test_each_archive_gets_its_own_interval(two_cadences, tmp_path):
    archives, found = two_cadences
    at_the_noise(found)
    assert found.intervals_s == (10, 480) and found.interval_s == 480
    asked = mrop_plugin.selfcal(archives[::-1], out=tmp_path / "a", interval="20s")
    assert asked.intervals_s == (480, 20)
    assert said(asked, "slow.mrop are for every 480s, and not every 20s")


def test_refining_one_night_keeps_the_other_nights_solutions(two_cadences, tmp_path):
    archives, both = two_cadences
    arrays = gains_of(both)
    night = arrays["times"] < 5e9 + DAY / 2
    arrays["phase"][night] *= 0.7
    np.savez(given := tmp_path / "a-gains.npz", **arrays)
    found = mrop_plugin.selfcal(archives[0], out=tmp_path / "a", gains=given)
    at_the_noise(found)
    after = gains_of(found)
    for name in ("times", "intervals", "phase", "phase_error"):
        assert after[name][~night] == pytest.approx(arrays[name][~night], rel=1e-9, abs=1e-12)
    joint = mrop_plugin.image(archives, out=tmp_path / "b", gains=given)
    assert joint.residual_rms_jy < 1.2 * joint.expected_rms_jy


def test_refining_some_antennas_keeps_the_others_solutions(tmp_path):
    truth = drifting(antennas=14)
    given = truth.save(tmp_path / "g.npz", phase=truth.logs.imag * ([0.5] * 12 + [1, 1]))
    seen = truth.observed()
    archive = archived(tmp_path, seen.rows(seen.antenna2 < 12))
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", gains=given)
    after = gains_of(found)
    assert found.calibrated and list(after["antennas"]) == list(truth.clean.names)
    assert after["phase"][:, 12:] == pytest.approx(truth.logs.imag[:, 12:])
    assert not after["flags"].any()


def test_a_night_with_one_solution_stays_level_beside_a_given_night(tmp_path):
    first, second = drifting(period=1e9), drifting(start=15000.0, seed=4, period=1e9)
    both = replace(
        first,
        times=np.r_[first.times, second.times],
        **{
            name: np.r_[0 * getattr(first, name), getattr(second, name)]
            for name in ("logs", "delays")
        },
    )
    archive, given = archived(tmp_path, first.observed()), both.save(tmp_path / "g.npz")
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", gains=given, interval="3h")
    again = mrop_plugin.image(archive, out=tmp_path / "b", gains=found.paths["gains"])
    assert found.calibrated and sets.difference(again.dirty, found.dirty) < 1e-4
    assert gains_of(found)["phase"][-40:] == pytest.approx(second.logs.imag)


def test_what_the_given_gains_lack_is_solved_and_not_flagged(tmp_path):
    truth = drifting()
    lost = (np.arange(40)[:, None] > 20) & (np.arange(12) == 3)
    given = truth.save(tmp_path / "g.npz", phase=truth.logs.imag * ~lost, flags=lost.astype("u1"))
    found = mrop_plugin.selfcal(
        archived(tmp_path, truth.observed()), out=tmp_path / "a", gains=given
    )
    assert found.calibrated and not gains_of(found)["flags"].any() and not said(found, "flagged")
    assert truth.phase_error(found.paths["gains"]) < 0.03


def test_gains_are_not_refined_in_place_from_a_part_of_their_band(tmp_path):
    truth = drifting()
    given = truth.save(tmp_path / "a-gains.npz", band=(1.0e9, 1.5e9))
    with pytest.raises(mrop_plugin.OutputError, match="would lose them"):
        mrop_plugin.selfcal(archived(tmp_path, truth.observed()), out=tmp_path / "a", gains=given)


def test_antennas_that_uvrange_leaves_out_are_not_called_unsolved(tmp_path):
    seen = drifting(antennas=16).observed()
    far = replace(seen, uvw=seen.uvw + 900 * (seen.antenna2 == 15)[:, None] * [1, 0, 0])
    archive = archived(tmp_path, far, cell=10, size=64)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", uvrange="<500m")
    assert gains_of(found)["flags"].all(axis=0).any() and not said(found, "no solution")


def test_a_run_that_solves_nothing_leaves_solved_gains(two_cadences, tmp_path):
    (_, slow), _ = two_cadences
    path = mrop_plugin.selfcal(slow, out=tmp_path / "a").paths["gains"]
    before = path.read_bytes()
    still = archived(tmp_path, drifting(phase=0).observed())
    found = mrop_plugin.selfcal(still, out=tmp_path / "a")
    assert not found.calibrated and path.read_bytes() == before
    assert said(found, "is left as it was") and found.flux_jy == pytest.approx(FLUX, rel=0.02)


def test_a_steep_tilt_across_a_narrow_band_is_read_and_cannot_overflow(tmp_path):
    truth = drifting()
    path = truth.save(tmp_path / "g.npz", tilt=np.full(truth.logs.shape, 200.0))
    gains = GainFile.read(path).gains
    near, far = abs(gains.at(truth.times, truth.frequency * np.array([1.001, 3]))).T
    assert near == pytest.approx(np.exp(0.2), rel=1e-4) and np.isfinite(far**2).all()
