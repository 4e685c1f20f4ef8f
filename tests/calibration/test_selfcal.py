import json
from dataclasses import replace

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin import OptionError
from mrop_plugin.core import progress
from mrop_plugin.core.noise import robust_rms
from tests import sets
from tests.calibration.drifting import drifting
from tests.sets import IMAGE, difference

FLUX = sum(flux for *_, flux in sets.SOURCES)


def archived(folder, seen, name="a", **options):
    ms = sets.write(folder / f"{name}.ms", seen)
    options = {"max_interval": 240} | IMAGE | options
    return mrop_plugin.compress(ms, out=folder / f"{name}.mrop", **options).path


def at_the_noise(found):
    assert found.calibrated and found.converged
    assert found.residual_rms_jy < 1.2 * found.expected_rms_jy
    assert found.flux_jy == pytest.approx(FLUX, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"sensing": "averaged"},
        {"sensing": "averaged", "max_interval": None, "average": 0.05},
        {"sensing": "mrop", "measurements": 2000},
        {"sensing": "crop", "projections": 20},
        {"sensing": "classical", "bands": 2},
    ],
    ids=str,
)
def test_phases_come_out_to_the_noise(options, tmp_path):
    truth = drifting()
    archive = archived(tmp_path, truth.observed(), **options)
    before = archive.read_bytes()
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a")
    at_the_noise(found)
    assert found.dynamic_range > 10 * found.rounds[0].dynamic_range
    assert truth.phase_error(found.paths["gains"]) < 0.03
    assert archive.read_bytes() == before
    with np.load(found.paths["gains"]) as gains:
        assert not gains["log_amplitude"].any()
        assert difference(gains["gains"], np.exp(1j * gains["phase"])) < 1e-12
    assert not list(tmp_path.glob("*checkpoint*"))
    assert found.paths["gains_picture"].read_bytes().startswith(b"\x89PNG")
    assert json.loads(json.dumps(found.to_dict()))["rounds"][1]["kept"] is True

    again = mrop_plugin.image(archive, out=tmp_path / "b", gains=found.paths["gains"])
    assert difference(found.dirty, again.dirty) < 1e-4
    assert difference(found.image, again.image) < 2e-3


def test_amplitudes_and_delays_follow_and_the_sky_stays_where_it_is(tmp_path):
    truth = drifting(0.3, 0.05, 3e-10, antennas=16, channels=8, width=40e6).without_shift()
    archive = archived(tmp_path, truth.observed(), bands=2, cell=15)
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    at_the_noise(found)
    assert [own.solved for own in found.rounds[1:3]] == ["phase, delay", "phase, delay, amplitude"]
    with np.load(found.paths["gains"]) as gains:
        assert np.std(gains["log_amplitude"] - truth.logs.real) < 0.005
        missed = gains["delay"] - truth.delays
        missed -= missed.mean(axis=1, keepdims=True)
        assert missed.std() < 0.1 * truth.delays.std()
        assert 0.5 < missed.std() / np.median(gains["delay_error"]) < 2
    near = found.model[12:21, 12:21]
    for offsets in np.mgrid[-4:5, -4:5]:
        assert abs(np.sum(near * offsets) / near.sum()) < 0.05


def test_an_antenna_with_no_data_for_a_while_follows_its_neighbours_in_time(tmp_path):
    truth = drifting(period=12000.0)
    seen, lost = truth.observed(), slice(18, 22)
    seen = seen.rows(~((seen.antenna1 == 0) & np.isin(seen.time, truth.times[lost])))
    found = mrop_plugin.selfcal(archived(tmp_path, seen), out=tmp_path / "a")
    with np.load(found.paths["gains"]) as gains:
        assert abs(gains["phase"] - truth.logs.imag)[lost, 0].max() < 0.05
        assert gains["phase_error"][lost, 0].max() > 2 * np.median(gains["phase_error"][:, 0])


def test_two_nights_with_other_antennas_and_models_are_calibrated_as_one(tmp_path):
    first, second = drifting(), drifting(antennas=10, start=86164.0, seed=4)
    archives = [
        archived(tmp_path, first.observed()),
        archived(tmp_path, second.observed(), "b", sensing="mrop", measurements=1500),
    ]
    found = mrop_plugin.selfcal(archives, out=tmp_path / "a")
    at_the_noise(found)
    assert first.phase_error(found.paths["gains"]) < 0.03
    alone = mrop_plugin.image(archives[1], out=tmp_path / "b", gains=found.paths["gains"])
    assert alone.residual_rms_jy < 1.2 * alone.expected_rms_jy


def test_one_channel_gets_no_delays(tmp_path):
    archive = archived(tmp_path, drifting(channels=1).observed())
    with np.load(mrop_plugin.selfcal(archive, out=tmp_path / "a").paths["gains"]) as gains:
        assert gains["phase"].any() and not gains["delay"].any()
        assert gains["band"] == pytest.approx([1399.5e6, 1400.5e6])


def test_given_gains_that_cannot_be_bettered_are_written_as_they_were(tmp_path):
    truth = drifting()
    given = truth.save(tmp_path / "a-gains.npz", phase_error=np.full(truth.logs.shape, 0.01))
    found = mrop_plugin.selfcal(
        archived(tmp_path, truth.observed()), out=tmp_path / "a", gains=given
    )
    with np.load(found.paths["gains"]) as gains:
        assert not found.calibrated and (gains["phase_error"] == 0.01).all()
        assert (gains["phase"] == truth.logs.imag).all()


@pytest.mark.parametrize("options", [{"plain": True}, {"weighting": "natural", "uvrange": ">30m"}])
def test_it_takes_images_options(options, tmp_path):
    archive = archived(tmp_path, drifting().observed())
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", against=tmp_path / "a.ms", **options)
    assert (found.error_level_jy is None) == ("plain" in options)
    assert found.against_rms_jy < 2 * found.against_expected_rms_jy


def test_data_with_no_errors_are_left_as_image_gives_them(tmp_path):
    archive = archived(tmp_path, drifting(phase=0).observed())
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    assert not found.calibrated and "held out" in found.stopped
    assert found.warnings[0].startswith("The images are not calibrated.")
    assert difference(found.image, mrop_plugin.image(archive, out=tmp_path / "b").image) < 1e-5
    with np.load(found.paths["gains"]) as gains:
        assert (gains["gains"] == 1).all()
    mrop_plugin.image(archive, out=tmp_path / "c", gains=found.paths["gains"], dirty_only=True)


@pytest.mark.parametrize("flux", [0, 0.004])
@pytest.mark.parametrize("seed", [1, 2])
def test_no_source_is_made_of_noise(flux, seed, tmp_path):
    archive = archived(tmp_path, drifting(sources=[(16, 16, flux)]).observed(seed=seed))
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    assert not found.calibrated and "too faint" in found.stopped
    assert difference(found.image, mrop_plugin.image(archive, out=tmp_path / "b").image) < 1e-5


def test_a_faint_sky_gets_a_longer_interval_and_keeps_its_flux(tmp_path):
    truth = drifting(0.4, period=12000.0, sources=[(20, 13, 0.012)])
    archive = archived(tmp_path, truth.observed(), weighting="natural")
    refused = mrop_plugin.selfcal(archive, out=tmp_path / "a", interval="4min")
    assert not refused.calibrated and "too faint for gains every 240s" in refused.stopped
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a")
    assert f"--interval {found.interval_s:.0f}s would do" in refused.stopped
    assert found.calibrated and found.interval_s > 700
    assert refused.peak_jy < 0.9 * 0.012
    assert found.peak_jy == pytest.approx(0.012, rel=0.07)


def test_windows_that_are_too_long_are_named_with_the_interval_that_would_do(tmp_path):
    slow = drifting(period=30000.0, times=200, interval=20.0)
    archive = archived(tmp_path, slow.observed(), max_interval=None)
    shortest = mrop_plugin.info(archive).shortest_interval_s
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", interval="20s")
    assert not found.calibrated and shortest > 100
    assert f"--interval {shortest:.0f}s would do" in found.stopped
    assert "--max-interval 20s" in found.stopped
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", interval=shortest)
    assert found.dynamic_range > 3 * found.rounds[0].dynamic_range


@pytest.mark.parametrize("options", [{"antennas": 2}, {"antennas": 3}, {"times": 1}, {"times": 2}])
def test_the_smallest_observations_get_no_worse(options, tmp_path):
    archive = archived(tmp_path, drifting(sources=[(16, 16, 1.0)], **options).observed())
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    # Not against round 0, whose residual is the solver's own, and near only to a part of the noise.
    plain = mrop_plugin.image(archive, out=tmp_path / "b")
    assert found.dynamic_range > 0.9 * plain.peak_jy / robust_rms(plain.residual)
    assert found.calibrated or found.stopped in found.warnings[0]


def test_errors_that_no_antenna_explains_are_not_fitted(tmp_path):
    seen = drifting(phase=0, antennas=16).observed()
    rng = np.random.default_rng(0)
    seen = replace(seen, data=seen.data * np.exp(0.1j * rng.normal(size=(len(seen.time), 1))))
    found = mrop_plugin.selfcal(archived(tmp_path, seen, sensing="classical"), out=tmp_path / "a")
    assert not found.calibrated


def test_little_memory_changes_nothing(tmp_path):
    archive = archived(
        tmp_path, drifting(antennas=16, channels=16, width=1e6).observed(), memory="1MB"
    )
    roomy = mrop_plugin.selfcal(archive, out=tmp_path / "a")
    tight = mrop_plugin.selfcal(archive, out=tmp_path / "b", memory="1MB")
    at_the_noise(tight)
    assert difference(tight.image, roomy.image) < 1e-3


def test_rounds_are_bounded_and_given_gains_are_a_start(tmp_path):
    archive = archived(tmp_path, drifting(0.5, 0.1).observed())
    first = mrop_plugin.selfcal(archive, out=tmp_path / "a", rounds=1)
    assert len(first.rounds) == 2 and first.stopped == "It reached --rounds 1."
    gains = first.paths["gains"]
    found = mrop_plugin.selfcal(archive, out=tmp_path / "b", gains=gains, amplitude=True)
    assert found.rounds[0].dynamic_range == pytest.approx(first.dynamic_range, rel=0.3)
    at_the_noise(found)


def test_an_interrupted_run_goes_on_from_its_best_gains(tmp_path):
    archive, checkpoint = (
        archived(tmp_path, drifting().observed()),
        tmp_path / "a-gains-checkpoint.npz",
    )

    def interrupt(*_):
        if checkpoint.exists():
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        mrop_plugin.selfcal(archive, out=tmp_path / "a")
    with pytest.raises(OptionError, match="other options"):
        mrop_plugin.selfcal(archive, out=tmp_path / "a", resume=True, interval="1h")
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", resume=True)
    at_the_noise(found)
    assert found.rounds[0].residual_rms_jy < 1.2 * found.expected_rms_jy
    assert not checkpoint.exists()


@pytest.mark.parametrize("interval", ["0s", "-1", "1 parsec", "soon"])
def test_a_bad_interval_is_refused_at_once(interval, tmp_path):
    with pytest.raises(OptionError, match="--interval cannot be"):
        mrop_plugin.selfcal(tmp_path / "none.mrop", out=tmp_path / "a", interval=interval)


@pytest.mark.parametrize(
    ("name", "size", "cell", "integration", "theirs"),
    [("vla-3c286", 256, 1, "10s", 390), ("meerkat-j1939", 1024, 2, "16s", 18_293)],
)
def test_real_calibrators_match_wsclean_with_gaincal(
    name, size, cell, integration, theirs, real_set, tmp_path
):
    """`theirs` is the dynamic range that `make bench ARGS=selfcal` finds for those two."""
    grid = {"size": size, "cell": cell, "max_interval": integration}
    archive = mrop_plugin.compress(real_set(name), out=tmp_path / "a.mrop", **grid).path
    found = mrop_plugin.selfcal(archive, out=tmp_path / "a", amplitude=True)
    assert found.dynamic_range > 0.8 * theirs
    assert found.dynamic_range > 1.5 * found.rounds[0].dynamic_range
