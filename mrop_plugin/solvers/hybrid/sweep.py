"""Minor cycles on each region of extended emission in turn."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrop_plugin.solvers.convolution import PsfConvolution, dot
from mrop_plugin.solvers.hybrid.draft import Draft
from mrop_plugin.solvers.hybrid.points import Normal, stepped
from mrop_plugin.solvers.hybrid.stamps import Stamps
from mrop_plugin.solvers.hybrid.support import Box, Tiling
from mrop_plugin.solvers.hybrid.thresholds import Thresholds
from mrop_plugin.solvers.problem import Problem
from mrop_plugin.solvers.state import SolverState
from mrop_plugin.solvers.team import ALONE, WORTH_THREADS
from mrop_plugin.solvers.terms import TermConvolution
from mrop_plugin.solvers.usara.dictionary import LEVELS, SaraDictionary
from mrop_plugin.solvers.usara.minor import MinorCycle, Region
from mrop_plugin.solvers.usara.threshold import Schedule

# Regions that together cover this part of the image cost enough to pay for a new residual.
_WORTH_AN_UPDATE = 0.04

# The log prior gathers flux into few coefficients, which breaks up a source that is hardly above
# the level. Under this many times the level, θ grows with the square, towards the convex ℓ1 prior.
_FAINT = 20.0


class _Step(NamedTuple):
    """How one region's (term, y, x) pixels changed, and that change's product with its image."""

    box: Box
    pixels: np.ndarray
    curvature: float


class Sweep:
    """Runs minor cycles on each region of extended emission in turn.

    Works on a draft's `pixels`, and on the points that lie among them.
    """

    def __init__(
        self, problem: Problem, stamps: Stamps, tiling: Tiling, thresholds: Thresholds
    ) -> None:
        self._problem = problem
        self._stamps = stamps
        self._tiling = tiling
        self._thresholds = thresholds
        self._solvers: dict[tuple[int, ...], tuple[TermConvolution, float]] = {}

    def penalty(self, state: SolverState, level: float) -> float:
        """The prior's part of the objective."""
        if state.pixels is None or not state.tiles.any():
            return 0.0
        noise, total = self._thresholds.prior_noise(level), 0.0
        for box in self._tiling.boxes(self._tiling.widened(state.tiles)):
            image = np.pad(state.pixels[0][box], [(side.start % 2**LEVELS, 0) for side in box])
            total += SaraDictionary(image.shape).log_sum(image, noise / 3)
        return noise * self._problem.norm / 6 * noise / 3 * total

    def run(
        self,
        draft: Draft,
        tiles: np.ndarray,
        signed: np.ndarray,
        level: float,
        stiffness: float,
        iterations: int | None,
    ) -> None:
        """Improve `draft` within `tiles`. Without `iterations`, each region starts afresh."""
        problem, boxes = self._problem, self._tiling.boxes(tiles)
        shapes = {problem.allowed[_aligned(box)].shape for box in boxes}
        self._solvers = {shape: self._solvers[shape] for shape in shapes & set(self._solvers)}
        steps: list[_Step] = []

        def improve(inner: Box) -> None:
            box = _aligned(inner)
            part = tuple(slice(a.start - b.start, None) for a, b in zip(inner, box, strict=True))
            inside = np.zeros(problem.allowed[box].shape, bool)
            inside[part] = True
            convolution, norm = self._solver(inside.shape)
            minor = MinorCycle(problem, inside.shape, norm, convolution.mean.team)
            convolution = convolution.with_falloff(problem.convolution.falloff[box])
            within, normal = self._points(draft.points, box, convolution.mean, inside)
            allowed = self._tiling.pixels(tiles, box) & problem.allowed[box] & inside
            pixels, momentum = draft.pixels[:, *box] * inside, draft.momentum[:, *box] * inside
            residual = draft.residual[:, *box]
            region = Region(
                pixels, residual, momentum, allowed, signed[box], convolution, level, normal
            )
            peak = float(abs(residual[0] + convolution.mean(pixels[0])).max())
            schedule = Schedule.for_noise(self._thresholds.prior_noise(level), peak / problem.norm)
            schedule = replace(schedule, softness=max(1, _FAINT * level / max(peak, level)) ** 2)
            if iterations is None:
                found = minor.afresh(region, schedule)
            else:
                places = range(schedule.length, schedule.length + iterations)
                found = minor.run(region, schedule, places, stiffness)
            step = found.pixels - pixels
            steps.append(_Step(inner, step[:, *part], dot(step, convolution(step))))
            draft.pixels[:, *inner] = found.pixels[:, *part]
            draft.momentum[:, *inner] = found.momentum[:, *part]
            draft.points[within] = stepped(draft.points[within], found.amounts, self._stamps)

        for together in _between_updates(boxes, problem.allowed):
            small = [box for box in together if problem.allowed[box].size < WORTH_THREADS]
            for box in together[: len(together) - len(small)]:
                improve(box)
            problem.team.queue(improve, small)
            if len(steps) > 1:
                self._shorten(draft, steps)
            steps.clear()
            draft.update()

    def _shorten(self, draft: Draft, steps: list[_Step]) -> None:
        """Regions that worked on one residual overshoot if they explained the same part of it."""
        whole = np.zeros(draft.pixels.shape, np.float32)
        for step in steps:
            whole[:, *step.box] = step.pixels
        # Sorted, since threads finish in any order.
        alone = sum(sorted(step.curvature for step in steps))
        together = dot(whole, self._problem.joint(whole))
        for step in steps if together > alone > 0 else ():
            draft.pixels[:, *step.box] -= (1 - alone / together) * step.pixels

    def _solver(self, shape: tuple[int, ...]) -> tuple[TermConvolution, float]:
        """The convolution on patches of `shape`, and its norm."""
        if shape not in self._solvers:
            problem = self._problem
            team = problem.team if np.prod(shape) >= WORTH_THREADS else ALONE
            whole = shape == problem.allowed.shape
            convolution = problem.joint if whole else problem.joint.part(shape, team)
            known = whole and len(convolution.terms) == 1
            norm = problem.norm if known else convolution.norm()
            self._solvers[shape] = convolution, norm
        return self._solvers[shape]

    def _points(
        self, points: np.ndarray, box: Box, convolution: PsfConvolution, inside: np.ndarray
    ) -> tuple[np.ndarray, Normal | None]:
        """Which of `points` have their stamps wholly `inside`, and their equations in `box`."""
        origin = box[0].start, box[1].start
        basis = self._stamps.basis(points).moved(origin)
        reaches = basis.reaches[:, None]
        fits = (basis.middles >= reaches) & (basis.middles + reaches < convolution.shape)
        within = fits.all(axis=1)
        within[within] = inside[tuple((basis.middles - reaches)[within].T)]
        if not within.any():
            return within, None
        return within, Normal.of(self._stamps, points[within], convolution, origin)


def _aligned(box: Box) -> Box:
    """From a corner at which its wavelets are the whole image's."""
    y, x = (slice(side.start - side.start % 2**LEVELS, side.stop) for side in box)
    return y, x


def _between_updates(boxes: list[Box], image: np.ndarray) -> Iterator[list[Box]]:
    """Groups of `boxes` that work on one residual, and so can be taken in any order."""
    first, waiting = 0, 0
    for last, box in enumerate(boxes, 1):
        waiting += image[box].size
        if last == len(boxes) or waiting >= _WORTH_AN_UPDATE * image.size:
            yield boxes[first:last]
            first, waiting = last, 0
