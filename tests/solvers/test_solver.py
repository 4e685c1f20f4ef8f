"""The plain method, which is what `solve` runs when it is not told the image's noise."""

import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.usara import SaraDictionary, SolverSettings, SolverState, solve, spectral_norm

SIZE, SAMPLES = 24, 600
Y, X = np.indices((SIZE, SIZE))
SKY = 0.3 * np.exp(-((X - 9) ** 2 + (Y - 13) ** 2) / 8)
SKY[5, 17], SKY[0, 0] = 1, 0.5


class Problem:
    """A small observation whose Hessian is a dense matrix."""

    def __init__(self, sky=SKY, noise=1e-3, w_term=0.0, droop=0.0, measurements=None, reach=0.4):
        rng = np.random.default_rng(0)
        uv = rng.uniform(-reach, reach, (SAMPLES, 2))
        offsets = np.moveaxis(np.indices((2 * SIZE, 2 * SIZE)), 0, -1) - SIZE
        self.psf = np.cos(2 * np.pi * offsets @ uv.T).mean(axis=-1)
        self.norm = spectral_norm(self.psf, sky.shape)

        pixels = np.stack([Y.ravel(), X.ravel()]) - SIZE // 2
        radius = (pixels**2).sum(axis=0) / (SIZE**2 / 2)
        phase = 2 * np.pi * uv @ pixels + w_term * np.outer(rng.normal(size=SAMPLES), radius)
        forward = np.exp(1j * phase) * np.sqrt((1 - droop * radius) / SAMPLES)
        forward = np.concatenate([forward.real, forward.imag])
        if measurements:
            projection = rng.normal(size=(measurements, 2 * SAMPLES)) / np.sqrt(measurements)
            forward = projection @ forward
        data = forward @ sky.ravel() + noise * np.sqrt(self.norm) * rng.normal(size=len(forward))
        self.matrix, self.noise = forward.T @ forward, noise
        self.dirty = (data @ forward).reshape(sky.shape)

    def hessian(self, image):
        return (self.matrix @ image.ravel()).reshape(image.shape)

    def solve(self, callback=None, state=None, **settings):
        chosen = SolverSettings(**settings)
        return solve(self.dirty, self.psf, self.hessian, self.noise, chosen, callback, state)


def error(model, sky=SKY):
    return np.linalg.norm(model - sky) / np.linalg.norm(sky)


def plain_usara(problem, model, iterations):
    """Reweighted forward-backward on the exact Hessian, with the authors' θ and threshold."""
    dictionary, third = SaraDictionary(model.shape), problem.noise / 3
    step = 1 / np.linalg.eigvalsh(problem.matrix)[-1]
    threshold = step * third * problem.norm / 2
    dual = dictionary.analyse(0 * model)
    for _ in range(iterations):
        bounds = [threshold * third / (third + abs(c)) for c in dictionary.analyse(model)]
        point = model + step * (problem.dirty - problem.hessian(model))
        for _ in range(3):
            analysed = dictionary.analyse(np.maximum(point - dictionary.synthesise(dual), 0))
            dual = [np.clip(v + c, -b, b) for v, c, b in zip(dual, analysed, bounds, strict=True)]
        model = np.maximum(point - dictionary.synthesise(dual), 0)
    return model


def test_the_model_is_a_fixed_point_of_plain_usara():
    problem = Problem(noise=1e-2, droop=0.3)

    def drift(reg_scale):
        settings = {"tolerance": 0, "max_cycles": 12, "prox_iterations": 4}
        model = problem.solve(reg_scale=reg_scale, **settings).model
        return error(plain_usara(problem, model, 50), model)

    stated = drift(1.0)
    assert stated < 5e-3
    assert stated < min(drift(0.5), drift(2.0)) / 2


@pytest.mark.parametrize(
    "fault", [{}, {"w_term": 0.7}, {"w_term": 2.0}, {"droop": 0.3}, {"measurements": 400}], ids=str
)
def test_the_sky_is_found_however_the_hessian_differs_from_the_psf(fault):
    problem = Problem(**fault)
    solution = problem.solve()
    assert solution.converged
    assert solution.model.min() >= 0
    assert error(solution.model) < 0.03
    assert solution.model[0, 0] == pytest.approx(0.5, rel=0.02)
    assert_allclose(solution.residual, problem.dirty - problem.hessian(solution.model), atol=1e-12)


def test_an_image_sized_psf_will_do():
    problem = Problem()
    problem.psf = problem.psf[SIZE // 2 : -SIZE // 2, SIZE // 2 : -SIZE // 2]
    solution = problem.solve()
    assert solution.converged
    assert error(solution.model) < 0.03


def test_noise_free_data_are_fitted():
    solution = Problem(noise=0.0).solve()
    assert solution.converged
    assert error(solution.model) < SolverSettings().tolerance


def test_an_empty_sky_stays_faint():
    problem = Problem(sky=0 * SKY)
    solution = problem.solve()
    assert solution.converged
    assert solution.model.max() < 10 * problem.noise


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_dirty_image_with_nothing_positive_gives_a_blank_model(value):
    problem = Problem()
    problem.dirty[:] = value
    solution = problem.solve()
    assert solution.converged
    assert not solution.model.any()
    assert_array_equal(solution.residual, problem.dirty)


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_the_flux_unit_does_not_matter(scale):
    scaled = Problem(sky=scale * SKY, noise=scale * 1e-3).solve()
    assert_allclose(scaled.model / scale, Problem().solve().model, atol=1e-6)


def test_threads_change_only_the_rounding():
    """The prior is not convex, so each cycle magnifies the rounding about twenty times."""
    for cycles, most in ((1, 1e-5), (40, SolverSettings().tolerance)):
        one, three = (Problem().solve(threads=n, max_cycles=cycles).model for n in (1, 3))
        assert error(three, one) < most


def test_resuming_from_any_saved_cycle_gives_the_same_result():
    problem, states = Problem(w_term=2.0), []
    whole = problem.solve(callback=states.append)
    assert [state.history[-1].cycle for state in states] == list(range(1, whole.cycles + 1))
    for state in (states[0], states[3], states[-1]):
        np.savez(file := io.BytesIO(), **state.to_arrays())
        file.seek(0)
        resumed = problem.solve(state=SolverState.from_arrays(np.load(file)))
        assert_array_equal(resumed.model, whole.model)
        assert (resumed.history, resumed.converged) == (whole.history, True)


def test_running_out_of_cycles_is_not_convergence():
    solution = Problem().solve(max_cycles=2)
    assert (solution.cycles, solution.converged) == (2, False)


@pytest.mark.parametrize("minor_iterations", [5, 20])
def test_short_cycles_and_the_papers_prox_rule_reach_the_sky(minor_iterations):
    rules = {"minor_iterations": minor_iterations, "prox_tolerance": 1e-4, "prox_iterations": 5}
    solution = Problem().solve(tolerance=1e-5, max_cycles=600 // minor_iterations, **rules)
    assert error(solution.model) < 0.03


@pytest.mark.parametrize(
    "bad", [{"reg_scale": 0}, {"tolerance": np.nan}, {"max_cycles": 0}, {"threads": 1.5}], ids=str
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(OptionError, match=next(iter(bad))):
        SolverSettings(**bad)


def test_bad_input_is_refused():
    good = Problem()
    with pytest.raises(DataError, match="NaN"):
        solve(good.dirty * np.nan, good.psf, good.hessian, 1e-3)
    with pytest.raises(DataError, match="blank"):
        solve(good.dirty, 0 * good.psf, good.hessian, 1e-3)
    with pytest.raises(DataError, match="noise"):
        solve(good.dirty, good.psf, good.hessian, -1)
    with pytest.raises(DataError, match="Hessian"):
        solve(good.dirty, good.psf, lambda image: image * np.nan, 1e-3)


def test_settings_import_without_numba():
    code = "import sys, mrop_plugin.solvers.settings; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_misleading_psf_brings_two_restarts_that_can_be_resumed():
    assert not any(cycle.restarted for cycle in Problem().solve().history)
    problem, states = Problem(measurements=2000), []
    solution = problem.solve(states.append)
    _, restart = [cycle.cycle for cycle in solution.history if cycle.restarted]
    assert solution.converged and solution.cycles > restart
    assert error(solution.model) < 1.5 * error(Problem().solve().model)
    for state in states[restart - 2 : restart]:
        resumed = problem.solve(state=SolverState.from_arrays(state.to_arrays()))
        assert_array_equal(resumed.model, solution.model)


def test_the_response_brings_the_psf_closer_to_the_hessian():
    problem = Problem(droop=0.4)
    response = 1 - 0.4 * ((X - SIZE // 2) ** 2 + (Y - SIZE // 2) ** 2) / (SIZE**2 / 2)
    given = problem.dirty, problem.psf, problem.hessian, problem.noise
    with_it, without = solve(*given, response=response), solve(*given)
    assert with_it.history[0].mismatch < 1e-3 * without.history[0].mismatch
    assert error(with_it.model, without.model) < 0.01
    for bad in (1.1, np.nan, -response, response[1:]):
        with pytest.raises(DataError, match="response"):
            solve(*given, response=bad)


def test_a_smooth_source_is_found_under_a_misleading_psf():
    sky = np.exp(-((X - 9) ** 2 + (Y - 13) ** 2) / 18)
    assert error(Problem(sky, noise=3e-5, reach=0.2, measurements=500).solve().model, sky) < 0.02
