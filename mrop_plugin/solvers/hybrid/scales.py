"""The residual as Gaussians of each width see it, and the noise that it then has.

Imaging weights choose a beam, and most of them hide what the short baselines measure. A smoothed
residual has only those baselines. So it is judged against their noise, whatever their weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mrop_plugin.solvers import smoothing
from mrop_plugin.solvers.convolution import PsfConvolution
from mrop_plugin.solvers.problem import Problem
from mrop_plugin.solvers.team import ALONE, WORTH_THREADS
from mrop_plugin.solvers.terms import FLAT, TermConvolution, Terms

# A Gaussian is too wide for the data if it has under this part of the power of the one before it.
# The baselines that see it then measure under a quarter of its flux.
_SEEN = 0.15


@dataclass(frozen=True, eq=False)
class Scale:
    """Gaussians of one `width`, which is their standard deviation in pixels.

    One of 1 Jy gives the height `power` in its smoothed image. `noise` is the rms of noise there,
    as a part of the unsmoothed image's. That image has its pixels at `places` along each axis.
    """

    width: float
    power: float
    noise: float
    places: list[np.ndarray]
    smoothers: list[csr_array]


class Scales:
    """Smooths the residual by Gaussians of several widths, and knows the noise at each.

    All widths from twice the `beam`'s to the widest that the baselines and the image allow.

    They share a coarse grid with that `stride`, whose own smoothing is half as wide in variance
    as the narrowest of them.
    """

    def __init__(self, problem: Problem, beam: float) -> None:
        self._problem, shape = problem, problem.allowed.shape
        widths, powers = smoothing.WIDTHS, smoothing.powers(problem.convolution.kernel)
        seen = np.cumprod(np.r_[True, powers[1:] > _SEEN * powers[:-1]]) > 0
        usable = np.flatnonzero(seen & (widths > 2 * beam) & (4 * widths < min(shape)))
        self._blur = (widths[usable[0]] if len(usable) else 2) / 2**0.5
        self.stride = max(1, round(self._blur))
        self.allowed = problem.allowed[:: self.stride, :: self.stride]
        self._to_coarse = [
            smoothing.smoother(side, np.arange(0, side, self.stride), self._blur) for side in shape
        ]
        noises = problem.smoothed_noise
        if noises is None:
            noises = np.sqrt(powers.clip(0) / problem.convolution.peak)
        self.each = [self._scale(widths[n], powers[n], noises[n]) for n in usable]

    def coarse(self, images: np.ndarray) -> np.ndarray:
        """(term, y, x) on the coarse grid, for the mean and the slope of the spectrum."""
        return np.stack([smoothing.smoothed(image, *self._to_coarse) for image in images[:2]])

    def smoothed(self, coarse: np.ndarray) -> Iterator[tuple[Scale, np.ndarray]]:
        """Each scale, and the image [y, x] that it makes of a `coarse` one."""
        return ((scale, smoothing.smoothed(coarse, *scale.smoothers)) for scale in self.each)

    def coarse_widths(self, widths: np.ndarray) -> np.ndarray:
        """What is left of `widths` to smooth by, in the coarse grid's pixels."""
        return np.sqrt(widths**2 - self._blur**2) / self.stride

    def at(self, widths: np.ndarray) -> np.ndarray:
        """(2, width): the power and the noise between the scales."""
        known, *values = np.log([(s.width, s.power, s.noise) for s in self.each]).T
        return np.exp([np.interp(np.log(widths), known, value) for value in values])

    @cached_property
    def convolution(self) -> TermConvolution:
        """The PSF on the coarse grid."""
        joint, stride, sides = self._problem.joint, self.stride, self.allowed.shape

        def coarse(psf: np.ndarray) -> np.ndarray:
            smoothers = (
                smoothing.smoother(m, m // 2 + stride * np.arange(1 - n, n), 2**0.5 * self._blur)
                for m, n in zip(psf.shape, sides, strict=True)
            )
            image = smoothing.smoothed(psf, *smoothers)
            joint.disk_cache.release()
            return image

        response = joint.mean.falloff[::stride, ::stride] ** 2
        team = self._problem.team if self.allowed.size >= WORTH_THREADS else ALONE
        mean, terms = PsfConvolution(coarse(joint.mean.kernel), sides, team, response), FLAT
        if len(joint.terms) > 1:
            psfs = [coarse(psf) for psf in joint.terms.psfs]
            terms = Terms(psfs, joint.terms.values[:, :2], joint.terms.spreads[:2])
        return TermConvolution(mean, terms)

    def _scale(self, width: float, power: float, noise: float) -> Scale:
        step, rest = width / 2, float(self.coarse_widths(np.array(width)))
        places = [np.arange(n // 2 % step, n, step) for n in self._problem.allowed.shape]
        smoothers = [
            smoothing.smoother(side, along / self.stride, rest)
            for side, along in zip(self.allowed.shape, places, strict=True)
        ]
        return Scale(width, power, noise, places, smoothers)
