"""The default method, on skies that do not lie on the pixels."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrop_plugin.core.errors import DataError
from mrop_plugin.usara import SolverState
from tests.solvers.fields import SIZE, Field

POINTS = [(30.5, 41.5, 1.0, 0), (70.2, 20.7, 0.05, 0), (15.8, 80.3, 0.004, 0)]
CLOUD = (60.3, 62.6, 2.0, 4.0)


def brightest_first(solution):
    return solution.points[np.argsort(-solution.points[:, 2])]


def flux_near(model, y, x, radius):
    return model[np.hypot(*(np.indices(model.shape) - np.array([[[y]], [[x]]]))) < radius].sum()


@pytest.mark.parametrize("seed", range(3))
def test_points_between_the_pixels_are_fitted_to_the_noise(seed):
    field = Field(POINTS, seed=seed)
    solution, truth = field.solve(), np.array(POINTS)
    assert solution.converged and solution.cycles <= 6
    found = brightest_first(solution)
    assert_allclose(found[:, 2], truth[:, 2], atol=4 * field.noise)
    assert (np.hypot(*(found - truth[:, :3]).T[:2]) < 8 * field.noise / truth[:, 2]).all()
    assert abs(solution.residual).max() < 5 * field.noise
    assert solution.history[-1].level == field.noise
    assert_allclose(solution.residual, field.dirty - field.hessian(solution.model), atol=1e-9)


def test_the_prior_works_only_around_extended_emission():
    field, states = Field([*POINTS, CLOUD]), []
    solution = field.solve(states.append)
    assert solution.converged and len(solution.points) == len(POINTS)
    assert flux_near(solution.model, *CLOUD[:2], 20) == pytest.approx(CLOUD[2], rel=0.01)
    assert solution.model.sum() == pytest.approx(3.054, rel=0.01)
    assert abs(solution.residual).max() < 6 * field.noise
    pixels = states[-1].pixels
    assert pixels.min() >= 0 and not pixels[:20].any() and not pixels[:, :20].any()


@pytest.mark.parametrize("width", [1.5, 3.0])
def test_a_resolved_source_is_not_broken_into_points(width):
    solution = Field([(48.3, 47.6, 1.0, width)]).solve()
    y, x = np.indices((SIZE, SIZE))
    truth = np.exp(-((y - 48.3) ** 2 + (x - 47.6) ** 2) / (2 * width**2)) / (2 * np.pi * width**2)
    assert len(solution.points) == 0
    assert np.linalg.norm(solution.model - truth) < 0.1 * np.linalg.norm(truth)


@pytest.mark.parametrize(("core", "points"), [(0.5, 0), (3.0, 1)])
def test_a_core_is_a_point_only_if_it_stands_well_above_the_emission_around_it(core, points):
    field = Field([(58.6, 61.4, core, 0), CLOUD])
    solution = field.solve()
    assert_allclose(solution.points, np.array([[58.6, 61.4, core]])[:points], atol=0.03)
    assert solution.model.sum() == pytest.approx(core + CLOUD[2], rel=0.01)
    assert abs(solution.residual).max() < 6 * field.noise


@pytest.mark.parametrize("apart", [2, 4, 7, 10])
def test_a_close_pair_is_fitted_to_the_noise(apart):
    field = Field([(40.3, 40.6, 1.0, 0), (40.1, 40.6 + apart, 0.4, 0)], noise=1e-3)
    solution = field.solve()
    assert solution.converged and solution.model.sum() == pytest.approx(1.4, rel=0.02)
    assert abs(solution.residual).max() < 5 * field.noise


def test_the_level_stops_at_the_errors_and_the_model_does_not_take_them_in():
    field = Field([*POINTS[:2], CLOUD], noise=1e-5, errors=0.05)
    errors = np.std(field.dirty - field.image(field.truth, np.arange(SIZE)))
    solution = field.solve()
    levels = [cycle.level for cycle in solution.history]
    assert errors > 50 * field.noise and levels == sorted(levels, reverse=True)
    assert solution.converged and levels[-1] == pytest.approx(errors, rel=0.3)
    assert solution.model.sum() == pytest.approx(3.05, rel=0.05)


def test_reg_scale_multiplies_the_threshold():
    field = Field(POINTS)
    # The faintest point is 40 times the noise, and the gate 5 times.
    assert [len(field.solve(reg_scale=scale).points) for scale in (6, 10)] == [3, 2]


@pytest.mark.parametrize("signed", [False, True])
def test_noise_alone_gives_a_blank_model(signed):
    solution = Field([]).solve(signed=signed)
    assert solution.converged and not solution.model.any()


def test_a_peak_of_noise_just_over_five_sigma_is_no_first_source():
    field = Field([(40, 50, 5e-4, 0)])
    field.dirty *= 5.1 * field.noise / field.dirty.max()
    assert not field.solve().model.any()
    field.dirty *= 1.2
    assert field.solve().model.any()


def test_noise_free_data_are_fitted():
    solution = Field(POINTS, noise=0).solve()
    assert solution.converged
    assert_allclose(brightest_first(solution)[:3], np.array(POINTS)[:, :3], atol=2e-3)


@pytest.mark.parametrize("plain", [False, True])
def test_a_signed_sky_is_found_with_its_signs(plain):
    field = Field([(30, 41, -1.0, 1.0), (70, 20, 0.3, 0), (60.3, 62.6, -2.0, 3.0)])
    solution = field.solve(signed=True, plain=plain)
    places = (30, 41, 6), (70, 20, 6), (60, 63, 15)
    assert_allclose([flux_near(solution.model, *own) for own in places], [-1, 0.3, -2], rtol=0.03)


@pytest.mark.parametrize("plain", [False, True])
def test_the_model_is_zero_outside_the_mask(plain):
    field, mask = Field([*POINTS, CLOUD], noise=1e-3), np.zeros((SIZE, SIZE), bool)
    mask[25:85, 38:85] = True
    model = field.solve(mask=mask, plain=plain).model
    assert not model[~mask].any()
    assert flux_near(model, *CLOUD[:2], 14) == pytest.approx(CLOUD[2], rel=0.05)
    with pytest.raises(DataError, match="mask's shape"):
        field.solve(mask=mask[1:])


def test_resuming_from_any_saved_cycle_gives_the_same_result():
    field, states = Field([*POINTS, CLOUD], errors=0.02), []
    whole = field.solve(states.append)
    assert len(states[-1].specks) and states[-1].tiles.any()
    for state in states:
        np.savez(file := io.BytesIO(), **state.to_arrays())
        file.seek(0)
        resumed = field.solve(state=SolverState.from_arrays(np.load(file)))
        assert_array_equal(resumed.model, whole.model)
        assert resumed.history == whole.history


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_flux_unit_does_not_matter(scale):
    sources = np.array([*POINTS, CLOUD])
    scaled = Field(sources * (1, 1, scale, 1), noise=scale * 1e-4).solve()
    assert_allclose(scaled.model / scale, Field(sources).solve().model, atol=1e-4)
