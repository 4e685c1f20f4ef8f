"""The gains that fit one sky best, under their prior.

L-BFGS takes the exact misfit, so gains may change within a bin, and a projection may mix all
antennas. It works on variables that the prior and the Hessian's diagonal have made nearly white.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import OptimizeResult, minimize

from mrop_plugin.calibration.misfit import Curvature, Misfit, Trial
from mrop_plugin.calibration.prior import Prior, divided

#: The kinds of real numbers in a gain, as they lie in `Gains.logs`.
AMPLITUDE, PHASE, TILT, DELAY = range(4)

# A fit ends at a step that wins less than this part of what all did, or this χ² for each gain.
_OF_ALL, _OF_EACH = 3e-4, 2e-3
_MOST_STEPS = 30
# So much information keeps a number where it is.
_FIXED = 1e30
# The prior is learnt again if the misfit fell to this part, since the noise then looked too high.
_RELEARN = 0.7
# The prior's rms is at most this, in radians or nepers, at the band's centre and at its edge.
_WIDEST = 2.0


@dataclass(frozen=True, eq=False)
class Fitted:
    """The outcome of a fit of the gains: the best trial, and the errors of its gains."""

    trial: Trial
    errors: np.ndarray  # shaped as `Gains.logs`; 0 for the kinds that were not solved for
    #: (solution, antenna, 2) one over the variance of each phase and slope, if it were not smoothed
    weights: np.ndarray
    #: A fall in the misfit by so much makes the measurements e times likelier.
    noise: float
    power: float  # how steeply the misfit rises as the gains err


def fit(
    misfit: Misfit,
    trial: Trial,
    curvature: Curvature,
    kinds: Sequence[int],
    held: np.ndarray,
    slopes: np.ndarray,
    reach: float,
) -> Fitted:
    """Solve for some `kinds`, from a `trial` with that `curvature`.

    `held` are effects on the sky that must not change, as `Anchor.held` gives them. `slopes`
    (solution, antenna) marks the gains whose delays and tilts may. `reach` is the largest of the
    channels' `Gains.offsets`.
    """
    for again in (True, False):
        before, descent = trial, _Descent(misfit, trial, curvature, kinds, held, slopes, reach)
        trial = descent.run()
        if not (again and trial.fitted < _RELEARN * before.fitted):
            break
        curvature = misfit.curvature(trial)
    noise = curvature.errors[..., 0].sum() / curvature.diagonal[..., 0].sum()
    fall = trial.fitted / before.fitted
    errors, power = descent.errors(fall), float(curvature.diagonal[..., 0].sum())
    return Fitted(trial, errors, descent.weights().imag, float(noise * fall), power)


class _Descent:
    """The L-BFGS minimisation of the gains' misfit and prior.

    Its arrays are (kind, antenna, solution).
    """

    def __init__(
        self,
        misfit: Misfit,
        start: Trial,
        curvature: Curvature,
        kinds: Sequence[int],
        held: np.ndarray,
        slopes: np.ndarray,
        reach: float,
    ) -> None:
        self._misfit, self._start, self._kinds = misfit, start, list(kinds)
        terms = [kind // 2 for kind in kinds]
        diagonal, errors = (array.T[terms] for array in (curvature.diagonal, curvature.errors))
        # The misfit has imaging weights, so each antenna's part of it has a noise of its own.
        sums = diagonal.sum(axis=2, keepdims=True)
        usual = errors.sum(axis=(1, 2), keepdims=True) / sums.sum(axis=1, keepdims=True)
        self._noise = np.broadcast_to(usual, sums.shape).copy()
        np.divide(errors.sum(axis=2, keepdims=True), sums, out=self._noise, where=sums > 0)
        self._open = np.stack([np.ones_like(slopes), slopes]).transpose(0, 2, 1)[terms]
        self._information = 2 * diagonal / self._noise * self._open
        self._first = self._picked(start.gains.logs)
        evidence = self._information * self._first + 2 * self._picked(start.pull) / self._noise
        evidence *= self._open
        self._priors = [
            Prior.learnt(start.gains.times, known, found, _WIDEST / reach**term)
            for known, found, term in zip(self._information, evidence, terms, strict=True)
        ]
        pairs = zip(self._priors, np.where(self._open, self._information, _FIXED), strict=True)
        self._factor = np.hstack([prior.factor(known) for prior, known in pairs])
        self._root = np.sqrt(self._noise / 2)
        columns = [self._whitened(self._picked(effect) * self._open) for effect in held]
        columns = [column / np.linalg.norm(column) for column in columns if column.any()]
        self._held = orth(np.column_stack(columns)) if columns else np.zeros((evidence.size, 0))

    def run(self) -> Trial:
        start = best = self._start
        origin, pull = self._objective(start, self._first)
        # In these units, the first step is Newton's.
        if not (unit := float(np.linalg.norm(pull))):
            return start
        lowest, reached, scale = 0.0, 0.0, 2 * unit**2
        enough = _OF_EACH * pull.size * float(np.mean(self._noise)) / 2

        def objective(white: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest
            if not white.any():
                return 0.0, -pull / unit
            step = divided(self._factor, self._free(unit * white)).reshape(self._first.shape)
            values = self._first + self._open * step / self._root
            trial = self._misfit.of(replace(start.gains, logs=self._placed(values)))
            value, slope = self._objective(trial, values)
            if (value := (value - origin) / scale) < lowest:
                best, lowest = trial, value
            return value, -slope / unit

        def stop_if_slow(intermediate_result: OptimizeResult) -> None:
            nonlocal reached
            gained, reached = reached - intermediate_result.fun, intermediate_result.fun
            if scale * gained < max(_OF_ALL * (start.fitted - best.fitted), enough):
                raise StopIteration

        limits = {"maxfun": _MOST_STEPS, "maxls": 5, "ftol": 0, "gtol": 0}
        zeros = np.zeros(pull.size)
        minimize(
            objective, zeros, jac=True, method="L-BFGS-B", callback=stop_if_slow, options=limits
        )
        return best

    def errors(self, fall: float) -> np.ndarray:
        """Shaped as `Gains.logs`, now that the misfit has fallen to that part."""
        pairs = zip(self._priors, self._information / fall, strict=True)
        errors = np.stack([prior.errors(known) for prior, known in pairs]) * self._open
        return self._placed(errors, np.zeros_like(self._start.pull))

    def weights(self) -> np.ndarray:
        variances = np.array([prior.rms**2 for prior in self._priors])[:, None, None]
        weights = self._information / (1 + variances * self._information)
        return self._placed(weights, np.zeros_like(self._start.pull))

    def _objective(self, trial: Trial, values: np.ndarray) -> tuple[float, np.ndarray]:
        """With the prior; and minus half its gradient in the white variables."""
        pairs = zip(self._priors, values, strict=True)
        stiff = self._noise / 2 * np.stack([prior.stiffness(numbers) for prior, numbers in pairs])
        pull = self._free(self._whitened(self._picked(trial.pull) - stiff))
        return trial.fitted + float(np.vdot(stiff, values)), pull

    def _whitened(self, pull: np.ndarray) -> np.ndarray:
        return divided(self._factor, pull / self._root, transposed=True).ravel()

    def _free(self, white: np.ndarray) -> np.ndarray:
        return white - self._held @ (self._held.T @ white)

    def _picked(self, logs: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(logs).view(float).T[self._kinds]

    def _placed(self, values: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        logs = (self._start.gains.logs if others is None else others).copy()
        logs.view(float).T[self._kinds] = values
        return logs
