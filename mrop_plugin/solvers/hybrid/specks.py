"""Specks: single pixels of either sign, which take up the worst peaks that errors leave.

They are no part of the sky. Taking them clears their sidelobes, as CLEAN does, and taking both
signs leaves the model's flux as it was. An image that is limited by noise has none.
"""

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.core.noise import limited_by_errors
from mrop_plugin.solvers.hybrid.draft import Draft
from mrop_plugin.solvers.hybrid.peaks import Peaks
from mrop_plugin.solvers.hybrid.thresholds import Thresholds
from mrop_plugin.solvers.problem import Problem

# A speck is made at a peak of so many times the level, and leaves so many in the residual. Deeper
# ones quieten a sparse array's image (3C 279), but add flux to a crowded field (VLA at 74 MHz).
_GATE, _LEFT = 3.5, 0.6

# Their equations are dense: this many take 36 MB.
_MOST = 3000

# Searches for specks, and passes of coordinate descent after each.
_ROUNDS, _PASSES = 3, 20


class Specks:
    """Fits a draft's specks: single pixels of either sign, which take up the peaks of errors.

    They are rows of y, x and flux.
    """

    def __init__(self, problem: Problem, peaks: Peaks, thresholds: Thresholds) -> None:
        self._problem, self._peaks, self._thresholds = problem, peaks, thresholds

    def penalty(self, specks: np.ndarray, level: float) -> float:
        """Their part of the objective."""
        falloff = self._problem.falloff[tuple(specks[:, :2].astype(int).T)]
        return self._thresholds.scale * _LEFT * level * float(abs(specks[:, 2]) @ falloff)

    def add(self, draft: Draft, level: float) -> None:
        """Make specks of the residual's peaks and holes."""
        thresholds, peaks = self._thresholds, self._peaks
        if not limited_by_errors(level, thresholds.noise):
            return
        deepest = thresholds.deepest(level, peaks.highest(draft.points))
        for _ in range(_ROUNDS):
            # A deeper hole is negative emission, which must stay in the residual to be seen.
            if -draft.even.min() < deepest:
                sizes = np.where(self._problem.allowed, abs(draft.even), 0)
                found = peaks.find(
                    sizes, thresholds.scale * _GATE * level, _MOST - len(draft.specks)
                )
                found = found[peaks.nearest(found, draft.specks) > 0] * (1, 1, 0)
                draft.specks = np.concatenate([draft.specks, found])
            self.refit(draft, level)

    def refit(self, draft: Draft, level: float) -> None:
        """Give the specks the fluxes of the lasso, and drop those that get none."""
        if not len(draft.specks):
            return
        places = draft.specks[:, :2].astype(int)
        falloff = self._problem.falloff[tuple(places.T)]
        # Fluxes times the falloff, and the residual over it, leave the bare PSF between the two.
        flux, slopes = draft.specks[:, 2] * falloff, draft.even[tuple(places.T)]
        left = self._thresholds.scale * _LEFT * level
        _descend(places, self._problem.convolution.kernel, left, flux, slopes)
        draft.specks = np.column_stack([places, flux / falloff])[flux != 0]
        draft.update_mean()


@njit(cache=True, nogil=True, fastmath=True)
def _descend(
    places: np.ndarray, kernel: np.ndarray, left: float, flux: np.ndarray, slopes: np.ndarray
) -> None:
    """Lower |residual| at (speck, axis) `places` to `left`. `slopes` (speck,) is that residual."""
    count, (ny, nx) = len(flux), kernel.shape
    gram = np.zeros((count, count), np.float32)
    for p in range(count):
        for q in range(p + 1):
            y, x = ny // 2 + places[p, 0] - places[q, 0], nx // 2 + places[p, 1] - places[q, 1]
            if 0 <= y < ny and 0 <= x < nx:
                gram[p, q] = gram[q, p] = kernel[y, x]
    for _ in range(_PASSES):
        for p in range(count):
            alone = slopes[p] + gram[p, p] * flux[p]
            step = (max(alone - left, 0) + min(alone + left, 0)) / gram[p, p] - flux[p]
            if step:
                flux[p] += step
                for q in range(count):
                    slopes[q] -= step * gram[p, q]
