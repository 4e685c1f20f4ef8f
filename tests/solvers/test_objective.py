"""The default method lowers one objective, and keeps its best model when it cannot."""

import io
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mrop_plugin.usara import SolverState
from tests.solvers.fields import SIZE, Field

SKY = [(30.5, 41.5, 1.0, 0), (70.2, 20.7, 0.05, 0), (60.3, 62.6, 2.0, 4.0)]


def misfit(field, model):
    return np.vdot(model, field.hessian(model) / 2 - field.dirty)


class Misleading(Field):
    """Its PSF is that of other baselines than its data's."""

    def __init__(self, sources, squeeze):
        super().__init__(sources)
        self._true = Field([])
        self.psf = Field([], uv=self.uv[:12] * squeeze).psf

    def hessian(self, image):
        return self._true.hessian(image)


@pytest.mark.parametrize("errors", [0.002, 0.05])
def test_the_misfit_is_the_exact_operators_and_the_objective_falls(errors):
    field, states = Field(SKY, errors=errors), []
    field.solve(states.append, tolerance=1e-4, max_cycles=8)
    for state in states:
        assert state.misfit == pytest.approx(misfit(field, state.model), abs=1e-7)
        assert state.history[-1].objective > state.misfit
    accepted = [cycle for cycle in states[-1].history if cycle.accepted]
    alike = [(a, b) for a, b in pairwise(accepted) if a.level == b.level]
    assert alike and all(b.objective <= a.objective for a, b in alike)


@pytest.mark.parametrize("squeeze", [0.3, 1.0, 2.0])
def test_a_psf_that_misleads_cannot_make_it_diverge(squeeze):
    field, states = Misleading(SKY, squeeze), []
    solution = field.solve(states.append, max_cycles=15)
    best = [state for state in states if state.history[-1].accepted][-1:]
    assert_array_equal(solution.model, best[0].model if best else 0)
    assert misfit(field, solution.model) <= 0
    assert abs(field.dirty - field.hessian(solution.model) - solution.residual).max() < 1e-6


def test_a_run_that_cannot_go_on_says_so():
    solution = Misleading(SKY, 0.3).solve()
    assert solution._assessment.stalled and not solution.converged
    assert not Field(SKY, errors=0.05).solve(tolerance=1e-4)._assessment.stalled


def test_a_state_that_was_not_accepted_is_saved_with_the_best_one():
    field, states = Misleading(SKY, 1.0), []
    whole = field.solve(states.append, max_cycles=15)
    failed = next(state for state in states if state.best)
    np.savez(file := io.BytesIO(), **failed.to_arrays())
    file.seek(0)
    resumed = field.solve(state=SolverState.from_arrays(np.load(file)), max_cycles=15)
    assert_array_equal(resumed.model, whole.model)
    assert resumed.history == whole.history and resumed.model.shape == (SIZE, SIZE)
