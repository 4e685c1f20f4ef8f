"""Minor cycles on each region of extended emission in turn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrop_plugin.solvers.convolution import PsfConvolution
from mrop_plugin.solvers.hybrid.draft import Draft
from mrop_plugin.solvers.hybrid.points import Normal, stepped
from mrop_plugin.solvers.hybrid.stamps import Stamps
from mrop_plugin.solvers.hybrid.support import Box, Tiling
from mrop_plugin.solvers.hybrid.thresholds import Thresholds
from mrop_plugin.solvers.problem import Problem
from mrop_plugin.solvers.team import ALONE
from mrop_plugin.solvers.terms import TermConvolution
from mrop_plugin.solvers.usara.minor import MinorCycle, Region
from mrop_plugin.solvers.usara.threshold import Schedule

# Regions that together cover this part of the image cost enough to pay for a new residual.
_WORTH_AN_UPDATE = 0.04

# On a smaller region, a second thread costs more than it saves, so each thread takes its own.
_WORTH_THREADS = 160**2

# A region is explained if its residual stays under this many times the level.
_EXPLAINED = 3.5

# The log prior gathers flux into few coefficients, which breaks up a source that is hardly above
# the level. Under this many times the level, θ grows with the square, towards the convex ℓ1 prior.
_FAINT = 20.0


class Sweep:
    """Works on a draft's `pixels`, and on the points that lie among them."""

    def __init__(
        self, problem: Problem, stamps: Stamps, tiling: Tiling, thresholds: Thresholds
    ) -> None:
        self._problem = problem
        self._stamps = stamps
        self._tiling = tiling
        self._thresholds = thresholds
        self._solvers: dict[tuple[int, ...], tuple[TermConvolution, float]] = {}

    def run(
        self,
        draft: Draft,
        tiles: np.ndarray,
        signed: np.ndarray,
        level: float,
        stiffness: float,
        iterations: int | None,
        searching: bool = False,
    ) -> None:
        """Improve `draft` within `tiles`. Without `iterations`, each region starts afresh.

        While `searching`, a small region that is already explained is left alone.
        """
        problem, boxes = self._problem, self._tiling.boxes(tiles)
        shapes = {problem.allowed[box].shape for box in boxes}
        self._solvers = {
            shape: solver for shape, solver in self._solvers.items() if shape in shapes
        }
        if searching:
            boxes = [box for box in boxes if not _explained(draft, box, level)]

        def improve(box: Box) -> None:
            convolution, norm = self._solver(problem.allowed[box].shape)
            minor = MinorCycle(problem, convolution.mean.shape, norm, convolution.mean.team)
            convolution = convolution.with_falloff(problem.convolution.falloff[box])
            within, normal = self._points(draft.points, box, convolution.mean)
            allowed = self._tiling.pixels(tiles, box) & problem.allowed[box]
            pixels, momentum = draft.pixels[:, *box], draft.momentum[:, *box]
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
                schedule = replace(schedule, brightest=float(abs(pixels[0]).max()))
                places = range(schedule.length, schedule.length + iterations)
                found = minor.run(region, schedule, places, stiffness)
            pixels[:], momentum[:] = found.pixels, found.momentum
            draft.points[within] = stepped(draft.points[within], found.amounts, self._stamps)

        for together in _between_updates(boxes, problem.allowed):
            small = [box for box in together if problem.allowed[box].size < _WORTH_THREADS]
            for box in together[: len(together) - len(small)]:
                improve(box)
            problem.team.queue(improve, small)
            draft.update()

    def _solver(self, shape: tuple[int, ...]) -> tuple[TermConvolution, float]:
        """The convolution on patches of `shape`, and its norm."""
        if shape not in self._solvers:
            problem = self._problem
            team = problem.team if np.prod(shape) >= _WORTH_THREADS else ALONE
            whole = shape == problem.allowed.shape
            convolution = problem.joint if whole else problem.joint.part(shape, team)
            known = whole and len(convolution.terms) == 1
            norm = problem.norm if known else convolution.norm()
            self._solvers[shape] = convolution, norm
        return self._solvers[shape]

    def _points(
        self, points: np.ndarray, box: Box, convolution: PsfConvolution
    ) -> tuple[np.ndarray, Normal | None]:
        """Which of `points` have their stamps wholly in `box`, and their equations there."""
        origin = box[0].start, box[1].start
        basis = self._stamps.basis(points).moved(origin)
        reaches = basis.reaches[:, None]
        inside = (basis.middles >= reaches) & (basis.middles + reaches < convolution.shape)
        within = inside.all(axis=1)
        if not within.any():
            return within, None
        return within, Normal.of(self._stamps, points[within], convolution, origin)


def _between_updates(boxes: list[Box], image: np.ndarray) -> Iterator[list[Box]]:
    """Groups of `boxes` that work on one residual, and so can be taken in any order."""
    first, waiting = 0, 0
    for last, box in enumerate(boxes, 1):
        waiting += image[box].size
        if last == len(boxes) or waiting >= _WORTH_AN_UPDATE * image.size:
            yield boxes[first:last]
            first, waiting = last, 0


def _explained(draft: Draft, box: Box, level: float) -> bool:
    """A large region may still hold broad emission that is fainter than any one pixel shows."""
    even = draft.even[box]
    small = even.size < _WORTH_THREADS and draft.pixels[0][box].any()
    return bool(small and abs(even).max() < _EXPLAINED * level)
