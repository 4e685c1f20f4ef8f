import numpy as np
import pytest

from mrop_plugin import DirectGridder, OptionError, image, simulate_voltages
from mrop_plugin.core.units import ARCSEC


def test_covariance_is_the_direct_fourier_sum_plus_the_receivers(telescope):
    uvw, sefd, samples = telescope.track(3)[1][0], np.linspace(0.5, 2, 9), 100_000
    voltages = telescope.voltages(uvw, 0, samples, sefd)
    baselines = (uvw[:, None] - uvw).reshape(-1, 3)
    gridder = DirectGridder((32, 32), 12 * ARCSEC)
    sky = gridder.degrid(telescope.sky, baselines, np.array([1.4e9])).reshape(9, 9)
    found = voltages @ voltages.conj().T / samples
    np.testing.assert_allclose(found, sky + np.diag(sefd), atol=4 * 5 / samples**0.5)


@pytest.mark.parametrize(
    "change",
    [
        {"sky": -np.ones((4, 4))},
        {"sky": np.ones(4)},
        {"uvw": np.ones((3, 2))},
        {"cell": "60deg"},
        {"frequency": 0},
        {"samples": 0},
        {"sefd": [1, 2]},
        {"sefd": np.nan},
        {"seed": -1},
    ],
)
def test_bad_arguments_are_named(change):
    sound = {"sky": np.ones((4, 4)), "uvw": np.eye(3), "cell": 1, "frequency": 1e9, "samples": 2}
    with pytest.raises(OptionError, match=next(iter(change))):
        simulate_voltages(**sound | change)


@pytest.mark.parametrize("modulation", ["sparse", "dense"])
@pytest.mark.parametrize("weighting", ["natural", "uniform", "briggs"])
def test_both_routes_give_the_same_measurements(telescope, weighting, modulation):
    rng, (times, track) = np.random.default_rng(1), telescope.track(12)
    options = {"weighting": weighting, "modulation": modulation, "planned_uvw": track}
    with (
        telescope.accumulator("beams.mrop", **options) as beams,
        telescope.accumulator("matrices.mrop", **options) as matrices,
    ):
        for number, (time, uvw) in enumerate(zip(times, track, strict=True)):
            voltages = telescope.voltages(uvw, rng, sefd=1e4).astype(np.complex64)
            weights, flags = rng.uniform(0.3, 3, 9), rng.random(9) < (0.2 if number else 1)
            voltages[flags] = np.nan
            if number % 2:
                weights = np.add.outer(weights, weights)
                flags = flags | (rng.random((9, 9)) < 0.1)
            covariance = voltages.astype(complex) @ voltages.conj().T / 64
            beams.add_voltages(time, uvw, voltages, weights=weights, flags=flags)
            matrices.add_visibilities(time, uvw, covariance, weights=weights, flags=flags)
    assert telescope.difference("beams.mrop", "matrices.mrop") < 1e-6
    assert not any("rank" in warning for warning in beams.finish().warnings)


def test_long_integrations_are_beamformed_in_pieces(telescope):
    (time,), (uvw,) = telescope.track(1)
    voltages = telescope.voltages(uvw, 0, samples=20_001)
    with telescope.accumulator("a.mrop") as beams, telescope.accumulator("b.mrop") as matrices:
        beams.add_voltages(time, uvw, voltages)
        matrices.add_visibilities(time, uvw, voltages @ voltages.conj().T / 20_001)
    assert telescope.difference("a.mrop", "b.mrop") < 1e-6


def acquire(telescope, name, weights=None, flags=None, **options):
    rng, (times, track) = np.random.default_rng(2), telescope.track(20)
    with telescope.accumulator(name, planned_uvw=track, **options) as accumulator:
        for time, uvw in zip(times, track, strict=True):
            voltages = telescope.voltages(uvw, rng)
            accumulator.add_voltages(time, uvw, voltages, weights=weights, flags=flags)
    warnings = [warning for warning in accumulator.finish().warnings if "rank" in warning]
    return accumulator.weight_error, warnings


def test_rank_converges_on_the_exact_weights_and_its_error_is_told(telescope):
    acquire(telescope, "exact.mrop", weighting="uniform")
    errors = []
    for rank in (1, 2, 4, 6):
        error, warnings = acquire(telescope, f"{rank}.mrop", weighting="uniform", rank=rank)
        errors.append(telescope.difference(f"{rank}.mrop", "exact.mrop"))
        assert errors[-1] == pytest.approx(error, rel=0.5)
        assert f"{error:.2g}" in warnings[0]
    assert errors == sorted(errors, reverse=True) and errors[-1] < errors[0] / 10
    assert not acquire(telescope, "9.mrop", weighting="uniform", rank=9)[1]
    assert telescope.difference("9.mrop", "exact.mrop") < 1e-6


def test_weights_and_flags_of_antennas_are_exact_at_rank_one(telescope):
    given = {"weights": np.geomspace(0.2, 7, 9), "flags": np.arange(9) == 3}
    error, warnings = acquire(telescope, "1.mrop", rank=1, **given)
    assert error < 1e-7 and not warnings


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_an_archive_of_voltages_images_the_sky(telescope, weighting):
    rng, (times, track) = np.random.default_rng(3), telescope.track(100)
    options = {"weighting": weighting, "planned_uvw": track, "projections": 20, "modulations": 50}
    with telescope.accumulator(**options) as accumulator:
        for time, uvw in zip(times, track, strict=True):
            accumulator.add_voltages(time, uvw, telescope.voltages(uvw, rng, 1000, sefd=17))
    assert telescope.noise() == pytest.approx(20 / 1000**0.5, rel=0.01)

    result = image(telescope.folder / "x.mrop", out=telescope.folder / "x", threads=1)
    assert np.unravel_index(result.model.argmax(), (32, 32)) == (20, 9)
    assert result.model[18:23, 7:12].sum() == pytest.approx(2, rel=0.06)
    assert result.model[9:14, 17:22].sum() == pytest.approx(1, rel=0.1)
    assert result.reduced_chi2 == pytest.approx(1, abs=0.15)
