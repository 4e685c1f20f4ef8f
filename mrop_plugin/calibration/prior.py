"""The prior that makes gains smooth in time, with its size and its time scale learnt from the data.

Each antenna's phase θ, say, is a Matérn process of order 3/2. With t in units of the time scale and
θ in those of the rms, minus twice its log density is ∫(θ″² + 2θ′² + θ²)dt/4, and θ²/2 at each end.
So its precision has five diagonals, and all here takes time in proportion to the number of gains.

Arrays are (antenna, solution). Matrices are in LAPACK's upper band form, one antenna after another.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky_banded, lapack
from scipy.optimize import minimize_scalar

# Solutions this many time scales apart are independent, and count as no further.
_FAR = 4.0
# Time scales are tried in steps of the first, up to the second, in units of the solutions' spacing.
# Beyond that the precision would be singular to rounding.
_STEP, _LONGEST = 3.0, 400.0
# Of the rms, as a part of the most that is allowed.
_SMALLEST = 1e-6
# So many gains are enough to learn two numbers from.
_MOST_GAINS = 20_000


@dataclass(frozen=True, eq=False)
class Prior:
    """The Matérn prior that keeps an antenna's gains smooth in time."""

    rms: float
    time_scale: float  # seconds
    bands: np.ndarray  # (3, solution) the precision of one antenna's values

    @classmethod
    def of(cls, times: np.ndarray, rms: float, time_scale: float) -> "Prior":
        steps = np.clip(np.diff(times) / time_scale, 1 / _LONGEST, _FAR)
        spans = (np.r_[0, steps] + np.r_[steps, 0]) / 2
        # A second difference, times the root of its span, is (before, −before − after, after).
        before, after = (1 / (step * np.sqrt(spans[1:-1])) for step in (steps[:-1], steps[1:]))
        far, near, middle = bands = np.zeros((3, len(times)))
        middle += spans + 2 * (np.r_[0, 1 / steps] + np.r_[1 / steps, 0])
        middle[0] += 2
        middle[-1] += 2
        middle[:-2] += before**2
        middle[1:-1] += (before + after) ** 2
        middle[2:] += after**2
        near[1:] -= 2 / steps
        near[1:-1] -= before * (before + after)
        near[2:] -= after * (before + after)
        far[2:] = before * after
        return cls(rms, time_scale, bands / (4 * rms**2))

    @classmethod
    def learnt(
        cls, times: np.ndarray, information: np.ndarray, evidence: np.ndarray, most: float
    ) -> "Prior":
        """The likeliest, for estimates `evidence` / `information` of variance 1 / `information`.

        Its rms is at `most` that.
        """
        stride = -(-information.size // _MOST_GAINS)
        information, evidence = information[::stride], evidence[::stride].ravel()

        def surprise(log_rms: float, scale: float) -> float:
            prior = cls.of(times, np.exp(log_rms), scale)
            factor, bare = prior.factor(information), cholesky_banded(prior.bands)
            volume = np.log(factor[2]).sum() - len(information) * np.log(bare[2]).sum()
            return volume - np.sum(divided(factor, evidence, transposed=True) ** 2) / 2

        spacing = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        longest = min(_LONGEST, _STEP**3 * (len(times) - 1))
        scales = spacing * np.exp(np.arange(-1, np.log(max(longest, 1)), np.log(_STEP)))
        bounds, coarse = np.log([_SMALLEST * most, most]), {"xatol": 0.3}
        found = {
            scale: minimize_scalar(surprise, args=(scale,), bounds=bounds, options=coarse)
            for scale in scales.tolist()
        }
        best = min(found, key=lambda scale: found[scale].fun)
        return cls.of(times, float(np.exp(found[best].x)), best)

    def stiffness(self, values: np.ndarray) -> np.ndarray:
        """The precision times `values`."""
        total = self.bands[2] * values
        for lag in (1, 2):
            total[:, lag:] += self.bands[2 - lag, lag:] * values[:, :-lag]
            total[:, :-lag] += self.bands[2 - lag, lag:] * values[:, lag:]
        return total

    def factor(self, information: np.ndarray) -> np.ndarray:
        """R, where RᵀR is the precision once the data's `information` is added."""
        bands = np.tile(self.bands, len(information))
        bands[2] += information.ravel()
        return cholesky_banded(bands, check_finite=False)

    def errors(self, information: np.ndarray) -> np.ndarray:
        """The standard deviations that are left: the root of the diagonal of (RᵀR)⁻¹."""
        factor = self.factor(information).reshape(3, *information.shape)
        far, near, middle = np.pad(factor, ((0, 0), (0, 0), (0, 2)))
        variances = np.zeros(middle.shape)
        joint = np.zeros(len(middle))  # the covariance of the next solution with the one after it
        for k in range(information.shape[1] - 1, -1, -1):
            a, b = near[:, k + 1] / middle[:, k], far[:, k + 2] / middle[:, k]
            second = -(a * joint + b * variances[:, k + 2])
            joint = -(a * variances[:, k + 1] + b * joint)
            variances[:, k] = middle[:, k] ** -2.0 - a * joint - b * second
        return np.sqrt(variances[:, :-2])


def divided(factor: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """R⁻¹·`values`, or with the transpose of R."""
    solved, _ = lapack.dtbtrs(factor, values.reshape(-1, 1), trans="T" if transposed else "N")
    return solved.reshape(values.shape)
