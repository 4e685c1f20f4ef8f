"""Which peaks are points, and keeping the points fitted."""

import numpy as np

from mrop_plugin.core.noise import ERRORS_OF_PEAK, SIGNIFICANT, limited_by_errors, robust_rms
from mrop_plugin.solvers.hybrid.draft import Draft
from mrop_plugin.solvers.hybrid.peaks import Peaks
from mrop_plugin.solvers.hybrid.points import Normal, stepped
from mrop_plugin.solvers.hybrid.stamps import Stamps
from mrop_plugin.solvers.hybrid.support import Tiling
from mrop_plugin.solvers.hybrid.thresholds import LOPSIDED, MOST_ROUNDS, Thresholds
from mrop_plugin.solvers.problem import Problem

# Among pixels, a peak becomes a point from the first sharpness and stays one down to the second.
_SHARP, _BLUNT = 0.85, 0.7

# Errors blur a peak's sharpness by about this over its significance. It must reach the second.
_BLUR, _LEAST_SHARP = 2.0, 0.55

# A spectrum is believed to blunt a point by up to this factor: an index of -4 over an octave.
_STEEPEST = 0.7

# Pixels miss a point by 1 to 2%, which is lost in the noise under this many times the noise.
_BRIGHT = 30

# In the beam's standard deviations: a peak nearer than the first to a point shows that it is
# resolved; pixels within the second are the point's own; two points within the third are one.
APART, OWN, MERGED = 4.0, 2.0, 1.0

# Other sources' sidelobes can lift a lobe of this height above the peak that it belongs to.
_GRATING = 0.7

# The width of the prior on a signed point's height, over the dirty image's peak.
_WIDEST = 2.0

# These only bound the work of one call.
MOST_AT_ONCE, MOST_STEPS = 1000, 4


class Finder:
    """Finds and fits a draft's point sources, which are rows of y, x and flux."""

    def __init__(
        self, problem: Problem, stamps: Stamps, peaks: Peaks, tiling: Tiling, thresholds: Thresholds
    ) -> None:
        self._problem, self._stamps, self._peaks = problem, stamps, peaks
        self._tiling, self._thresholds = tiling, thresholds
        self._widening = problem.joint.widening()

    def sort(
        self, draft: Draft, least: float, inside: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual's peaks above `least`: new points, and those of extended emission."""
        peaks, tiling, problem = self._peaks, self._tiling, self._problem
        found = peaks.find(draft.heights(), least, MOST_AT_ONCE)
        if not problem.signed:
            # Errors are worst around bright sources, and the holes there tell how high they stand.
            deepest = self._thresholds.deepest(level, peaks.highest(draft.points))
            holes = np.minimum(tiling.holes(draft.even), deepest)
            found = found[found[:, 2] > LOPSIDED * holes[tiling.holding(found)]]
        significance = found[:, 2] / level
        found = peaks.centred(draft.even, found)
        falloff = problem.falloff[tuple(np.rint(found[:, :2]).astype(int).T)]
        # Averaging widens a point's image where it lowers the response.
        needed = np.maximum(_SHARP - _BLUR / significance, _LEAST_SHARP) * falloff**3
        needed *= self._by_spectrum(draft, found)
        point = peaks.sharpness(draft.even, found, np.zeros(len(found))) > needed
        point &= ~inside[tiling.holding(found)] & (peaks.nearest(found, draft.points) > APART)
        extended, found, falloff = found[~point], found[point], falloff[point]
        found[:, 2] /= falloff * peaks.psf_peak
        return found, extended

    def review(self, draft: Draft, inside: np.ndarray, level: float) -> None:
        """In the tiles `inside`, what is bright and sharp is a point, and nothing else is.

        It is judged with the pixels restored, and so does not depend on who holds the flux now.
        """
        peaks, tiling, points = self._peaks, self._tiling, draft.points
        restored = self._restored(draft, inside)
        bright, heights = _BRIGHT * self._thresholds.noise, points[:, 2] * peaks.psf_peak
        stays = (peaks.sharpness(restored, points, heights) > _BLUNT) & (abs(heights) > bright / 2)
        points = points[stays | ~inside[tiling.holding(points)]]

        least = max(bright, 2 * SIGNIFICANT * level)
        found = peaks.find(abs(restored) if self._problem.signed else restored, least, MOST_AT_ONCE)
        found = peaks.centred(restored, found[inside[tiling.holding(found)]])
        found = found[peaks.sharpness(restored, found, np.zeros(len(found))) > _SHARP]
        found = found[peaks.nearest(found, points) > OWN]
        for point in found:
            y, x = peaks.around(point, OWN)
            draft.pixels[:, y, x] = draft.momentum[:, y, x] = 0
        found[:, 2] /= peaks.psf_peak
        if len(found) or len(points) < len(draft.points):
            draft.points = points
            draft.add_points(found)
            draft.update_mean()

    def signed(self, draft: Draft, inside: np.ndarray, level: float, afresh: bool) -> np.ndarray:
        """The pixels that may be negative. Unless the sky is signed, they lie around knots.

        A knot is a bright peak in the tiles `inside` that positive pixels cannot follow, such
        as a close pair of points. It shows by the hole that they leave beside it. So do errors
        of the gains, which is why a provisional model has no knots. So too do pixels that have not
        settled: if noise alone is left, those that start `afresh` first try without.
        """
        # Taking the negative pixels out of a pattern would leave far more than it ever fitted.
        peaks, signed = self._peaks, (draft.pixels[0] < 0) | self._problem.signed
        if self._problem.signed or self._problem.provisional or not inside.any():
            return signed
        if afresh and not limited_by_errors(level, self._thresholds.noise):
            return np.zeros_like(signed)
        restored, deep = self._restored(draft, inside), SIGNIFICANT * level
        found = peaks.find(restored, deep / ERRORS_OF_PEAK, MOST_AT_ONCE)
        knots = np.concatenate([found, draft.points[:, :3]])
        for knot in knots[inside[self._tiling.holding(knots)]]:
            near = peaks.around(knot, APART)
            signed[near] |= draft.pixels[0][near].min() < 0 or draft.even[near].min() < -deep
        return signed

    def hop(self, draft: Draft) -> None:
        """Move each of the brightest points to one of its grating lobes, if that fits better."""
        peaks = self._peaks
        if peaks.sidelobe < _GRATING:
            return
        for number in np.argsort(-abs(draft.points[:, 2]), kind="stable")[:MOST_ROUNDS]:
            point = draft.points[number].copy()
            draft.points[number, 2] = 0
            draft.update_mean()
            image, height = np.sign(point[2]) * draft.even, abs(point[2]) * peaks.psf_peak
            found = peaks.find(image * self._problem.allowed, _GRATING * height, MOST_AT_ONCE)
            found = peaks.centred(image, found[peaks.likeness(found, point) > _GRATING])
            if len(found) > 1:
                best = found[found[:, 2].argmax()]
                if peaks.distances(best[:2] - point[:2]) > OWN:
                    point[:2] = best[:2]
            draft.points[number] = point
            draft.update_mean()

    def step(self, draft: Draft, level: float) -> np.ndarray:
        """The points after one Gauss-Newton step.

        Where few baselines cannot tell them apart, signed points could cancel each other at any
        size. So their fluxes have a Gaussian prior, which is wider than the dirty image's peak.
        """
        problem, points, convolution = self._problem, draft.points, self._problem.convolution
        errors = max(level, robust_rms(draft.mean)) if problem.signed else 0.0
        ridge = (errors / (_WIDEST * problem.peak * problem.norm)) ** 2
        normal = Normal.of(self._stamps, points, convolution, ridge=ridge)
        falloff = problem.falloff[tuple(normal.basis.middles.T)]
        pull = ridge * convolution.peak * falloff**2 * points[:, 2]
        return stepped(points, normal.fit(draft.mean, convolution, pull), self._stamps)

    def refit(self, draft: Draft, level: float) -> None:
        """Gauss-Newton steps on all the points, until the next would be lost in `level`."""
        problem, peaks, thresholds = self._problem, self._peaks, self._thresholds
        for _ in range(MOST_STEPS):
            if not len(draft.points):
                return
            points = self.step(draft, level)
            heights = peaks.psf_peak * (abs(points[:, 2]) if problem.signed else points[:, 2])
            keep = heights > thresholds.faintest_point(level)
            keep[keep] = ~peaks.crowded(points[keep], MERGED)
            moves = peaks.distances(points[:, :2] - draft.points[:, :2])
            draft.points = points[keep]
            draft.update_mean()
            if (abs(heights) * np.where(keep, moves**2 / 2, 1)).max() < level:
                return

    def _by_spectrum(self, draft: Draft, found: np.ndarray) -> np.ndarray | float:
        """The sharpness of points with the slopes of the peaks `found`: a falling one is blunt."""
        if len(self._widening) == 1:
            return 1.0
        places = tuple(np.rint(found[:, :2]).astype(int).T)
        slopes = draft.residual[1][places] / draft.mean[places]
        return np.clip(1 + self._widening[1] * slopes, _STEEPEST, 1)

    def _restored(self, draft: Draft, inside: np.ndarray) -> np.ndarray:
        """The residual, with the pixels of the tiles `inside` restored."""
        restored = draft.even / self._problem.falloff
        for box in self._tiling.boxes(inside):
            restored[box] += self._peaks.restored(draft.pixels[0][box])
        return restored
