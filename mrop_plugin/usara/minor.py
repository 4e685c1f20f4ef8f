"""Minor cycles: reweighted forward-backward with momentum, on convolution by the PSF."""

from concurrent.futures import Executor

import numpy as np
from numba import njit

from mrop_plugin.usara.convolution import PsfConvolution
from mrop_plugin.usara.dictionary import SaraDictionary
from mrop_plugin.usara.prox import SaraProx
from mrop_plugin.usara.settings import SolverSettings
from mrop_plugin.usara.state import SolverState
from mrop_plugin.usara.threshold import Schedule

REWEIGHT_EVERY = 25

# Each cycle finds the prox's dual afresh, in this many steps, so that the state need not hold it.
WARM_UP = 10

# Momentum on an inexact prox leaves the iterates ringing, so a cycle ends on the mean of this many.
AVERAGED = 16


class MinorCycle:
    """Minimises the objective with the PSF, of norm `psf_norm`, standing in for the Hessian.

    The stand-in acts only on the step from the state's model, where the gradient is exact. So its
    errors, and those of single precision, shrink with the step and leave no mark on the solution.
    """

    def __init__(
        self,
        convolution: PsfConvolution,
        psf_norm: float,
        schedule: Schedule,
        settings: SolverSettings,
        pool: Executor,
    ) -> None:
        self._convolution = convolution
        self._psf_norm = psf_norm
        self.schedule = schedule
        self._settings = settings
        self._dictionary = SaraDictionary(convolution.shape)
        self._prox = SaraProx(self._dictionary, pool, settings.threads)

    def iterations_done(self, state: SolverState) -> int:
        """How far along the schedule `state` is. A restart runs the whole of it."""
        restarts = sum(cycle.restarted for cycle in state.history)
        return (
            len(state.history) * self._settings.minor_iterations + restarts * self.schedule.length
        )

    def run(self, state: SolverState) -> tuple[np.ndarray, np.ndarray]:
        """The model that one cycle proposes, and the momentum that it ends with."""
        mismatch = state.history[-1].mismatch if state.history else 0.0
        schedule = self.schedule.after(mismatch / self._psf_norm)
        settings, prox = self._settings, self._prox
        convolution, dictionary = self._convolution, self._dictionary
        # Working in units of the peak keeps any flux scale within the range of float32.
        unit = schedule.peak
        curvature = self._psf_norm * (1 + state.stiffness)
        start, target, model, point, new, total = (dictionary.plane() for _ in range(6))
        dictionary.pixels(start)[:] = dictionary.pixels(model)[:] = state.model / unit
        dictionary.pixels(target)[:] = (state.model + state.residual / curvature) / unit
        step, width = convolution.input, convolution.shape[1]
        step[:, :width] = state.momentum / unit
        rate = np.float32(1 / curvature)
        kept = np.float32(1 / (1 + state.stiffness))
        averaged = max(1, min(AVERAGED, settings.minor_iterations // 6))

        prox.reset()
        first = self.iterations_done(state)
        for count in range(settings.minor_iterations):
            iteration = first + count
            if count % REWEIGHT_EVERY == 0:
                prox.reweight(model, schedule.theta(iteration) / unit)
            _descend(target, step, convolution.run(), rate, kept, width, point)
            steps = settings.prox_iterations if count else max(settings.prox_iterations, WARM_UP)
            tolerance = settings.prox_tolerance if count else 0.0
            threshold = schedule.threshold(iteration) / (unit * (1 + state.stiffness))
            prox.apply(point, threshold, new, steps, tolerance)
            _extrapolate(new, model, start, np.float32(schedule.momentum(iteration)), width, step)
            model, new = new, model
            if count == settings.minor_iterations - averaged:
                earlier = new.copy()
            if count >= settings.minor_iterations - averaged:
                total += model - earlier

        mean = dictionary.pixels(earlier).astype(float) + dictionary.pixels(total) / averaged
        velocity = dictionary.pixels(model - earlier) * np.float32(unit / averaged)
        return np.maximum(mean, 0) * unit, schedule.momentum(iteration) * velocity


@njit(cache=True, nogil=True, fastmath=True)
def _descend(
    target: np.ndarray,
    step: np.ndarray,
    response: np.ndarray,
    rate: np.float32,
    kept: np.float32,
    width: int,
    point: np.ndarray,
) -> None:
    """The gradient step from start + `step`. `target` is where that from start alone would end."""
    pitch = len(point) // len(step)
    for y in range(len(step)):
        source, out = target[y * pitch :], point[y * pitch :]
        for x in range(width):
            out[x] = source[x] + (kept * step[y, x] - rate * response[y, x])


@njit(cache=True, nogil=True)
def _extrapolate(
    new: np.ndarray,
    old: np.ndarray,
    start: np.ndarray,
    momentum: np.float32,
    width: int,
    step: np.ndarray,
) -> None:
    pitch = len(new) // len(step)
    for y in range(len(step)):
        now, before, origin = new[y * pitch :], old[y * pitch :], start[y * pitch :]
        for x in range(width):
            step[y, x] = (now[x] - origin[x]) + momentum * (now[x] - before[x])
