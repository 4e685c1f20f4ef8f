"""Minor cycles: reweighted forward-backward with momentum, on convolution by the PSF."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit

from mrop_plugin.usara.convolution import dot
from mrop_plugin.usara.dictionary import SaraDictionary
from mrop_plugin.usara.prox import SaraProx
from mrop_plugin.usara.settings import SolverSettings
from mrop_plugin.usara.stand_in import StandIn
from mrop_plugin.usara.state import SolverState
from mrop_plugin.usara.team import Team
from mrop_plugin.usara.threshold import THETA_ITERATIONS, Schedule

Hessian = Callable[[np.ndarray], np.ndarray]

REWEIGHT_EVERY = 25

# Once θ has fallen, momentum that carries the model uphill is dropped. It is checked this often.
BRAKE_EVERY = 10

# Each cycle finds the prox's dual afresh, in this many steps, so that the state need not hold it.
WARM_UP = 10

# Momentum on an inexact prox leaves the iterates ringing, so a cycle ends on the mean of this many.
AVERAGED = 16


@dataclass(frozen=True, eq=False)
class Proposal:
    """A model, with the momentum that it ends on. `afresh` if it owes nothing to the last one.

    `restarted` and `seeded` are for the cycle's record.
    """

    model: np.ndarray
    momentum: np.ndarray
    afresh: bool = False
    restarted: bool = False
    seeded: bool = False


class MinorCycle:
    """Minimises the objective with the PSF standing in for the Hessian.

    The stand-in acts only on the step from the state's model, where the gradient is exact. So its
    errors, and those of single precision, shrink with the step and leave no mark on the solution.
    """

    def __init__(
        self, stand_in: StandIn, schedule: Schedule, settings: SolverSettings, team: Team
    ) -> None:
        self._stand_in, self._team = stand_in, team
        self.schedule = schedule
        self._settings = settings
        self._dictionary = SaraDictionary(stand_in.full.shape)
        self._prox = SaraProx(self._dictionary, team)

    def iterations_done(self, state: SolverState) -> int:
        """How far along the schedule `state` is. A restart runs the whole of it."""
        restarts = sum(cycle.restarted for cycle in state.history)
        return (
            len(state.history) * self._settings.minor_iterations + restarts * self.schedule.length
        )

    def objective(self, state: SolverState, model: np.ndarray, hessian: Hessian) -> float:
        """That of `model`, by `hessian` and the final prior, less the misfit of `state`'s model."""
        step, schedule = model - state.model, self.schedule
        theta, threshold = schedule.theta(schedule.length), schedule.threshold(schedule.length)
        misfit = dot(step, hessian(step) / 2 - state.residual)
        bands = self._dictionary.analyse(model / theta)
        prior = sum(np.log1p(abs(band)).sum(dtype=float) for band in bands)
        return misfit + threshold * self._stand_in.norm * theta * prior

    def run(self, state: SolverState) -> Proposal:
        mismatch = state.history[-1].mismatch if state.history else 0.0
        schedule = self.schedule.after(mismatch / self._stand_in.norm, float(state.model.max()))
        settings, prox = self._settings, self._prox
        convolution, dictionary = self._stand_in.after(state), self._dictionary
        # Working in units of the peak keeps any flux scale within the range of float32.
        unit = schedule.peak
        curvature = self._stand_in.norm * (1 + state.stiffness)
        start, target, model, step, point, new, total = (dictionary.plane() for _ in range(7))
        dictionary.pixels(start)[:] = dictionary.pixels(model)[:] = state.model / unit
        dictionary.pixels(target)[:] = (state.model + state.residual / curvature) / unit
        dictionary.pixels(step)[:] = state.momentum / unit
        kept = np.float32(1 / (1 + state.stiffness))
        point[:] = target + kept * step
        averaged = max(1, min(AVERAGED, settings.minor_iterations // 6))

        prox.reset()
        first = self.iterations_done(state)
        for count in range(settings.minor_iterations):
            iteration = first + count
            if count % REWEIGHT_EVERY == 0:
                prox.reweight(model, schedule.theta(iteration) / unit)
            convolution.add(dictionary.rows(step), -1 / curvature, dictionary.rows(point))
            steps = settings.prox_iterations if count else max(settings.prox_iterations, WARM_UP)
            tolerance = settings.prox_tolerance if count else 0.0
            threshold = schedule.threshold(iteration) / (unit * (1 + state.stiffness))
            prox.apply(point, threshold, new, steps, tolerance)
            momentum = schedule.momentum(iteration)
            watched = iteration >= THETA_ITERATIONS and count % BRAKE_EVERY == BRAKE_EVERY - 1
            if watched and _overshot(*map(dictionary.pixels, (new, model, start, step))):
                momentum = 0.0
            planes = new, model, start, target, step, point
            self._team.slabs(_extrapolate, planes, np.float32(momentum), kept)
            model, new = new, model
            if count == settings.minor_iterations - averaged:
                earlier = new.copy()
            if count >= settings.minor_iterations - averaged:
                total += model - earlier

        mean = dictionary.pixels(earlier).astype(float) + dictionary.pixels(total) / averaged
        velocity = dictionary.pixels(model - earlier) * np.float32(unit / averaged)
        return Proposal(np.maximum(mean, 0) * unit, momentum * velocity)


def _overshot(new: np.ndarray, old: np.ndarray, start: np.ndarray, step: np.ndarray) -> bool:
    """Whether the descent from start + `step` to `new` opposed the way that the model moves."""
    return dot(step - (new - start), new - old) > 0


@njit(cache=True, nogil=True)
def _extrapolate(
    new: np.ndarray,
    old: np.ndarray,
    start: np.ndarray,
    target: np.ndarray,
    step: np.ndarray,
    point: np.ndarray,
    momentum: np.float32,
    kept: np.float32,
) -> None:
    """The next `step` from `start`, and where it leads before its convolution is taken off.

    `target` is where the gradient step from `start` alone would end.
    """
    for i in range(len(new)):
        step[i] = moved = (new[i] - start[i]) + momentum * (new[i] - old[i])
        point[i] = target[i] + kept * moved
