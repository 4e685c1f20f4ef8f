"""Minor cycles: reweighted forward-backward with momentum, on convolution by the PSF."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mrop_plugin.core.aligned import aligned_zeros
from mrop_plugin.core.jit import njit
from mrop_plugin.solvers.convolution import dot
from mrop_plugin.solvers.problem import Problem
from mrop_plugin.solvers.team import Team
from mrop_plugin.solvers.terms import TermConvolution
from mrop_plugin.solvers.usara.dictionary import SaraDictionary
from mrop_plugin.solvers.usara.prox import SaraProx
from mrop_plugin.solvers.usara.spectra import PixelSpectra
from mrop_plugin.solvers.usara.threshold import THETA_ITERATIONS, Schedule

REWEIGHT_EVERY = 25

# Once θ has fallen, momentum that carries the model uphill is dropped. It is checked this often.
BRAKE_EVERY = 10

# Each cycle finds the prox's dual afresh, in this many steps, so that the state need not hold it.
WARM_UP = 10

# Momentum on an inexact prox leaves the iterates ringing, so a cycle ends on the mean of this many.
AVERAGED = 16

# Pixels and points can explain the same residual, so they share each step. Points take this part.
POINTS_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Region:
    """A rectangle of the sky, with the PSF that acts on it and the points that lie in it.

    The first three are (term, y, x); only the mean keeps its momentum. `level` is the rms of
    the residual's errors.
    """

    pixels: np.ndarray
    residual: np.ndarray
    momentum: np.ndarray
    allowed: np.ndarray
    signed: np.ndarray | bool
    convolution: TermConvolution
    level: float
    points: "PointFit | None" = None


class PointFit(Protocol):
    """Points whose fluxes and places take a step in every iteration, along with the pixels."""

    @property
    def basis(self) -> Any: ...

    def solve(self, slopes: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Found:
    """The outcome of a minor cycle.

    New pixels, the momentum that they end on, and the amounts to add of the points' basis.
    """

    pixels: np.ndarray
    momentum: np.ndarray
    amounts: np.ndarray


class MinorCycle:
    """Minimises the objective on patches of `shape`, where the PSF's norm is `norm`.

    The PSF acts only on the step from the region's pixels, where the gradient is exact. So its
    errors, and those of single precision, shrink with the step and leave no mark on the solution.
    """

    def __init__(self, problem: Problem, shape: tuple[int, ...], norm: float, team: Team) -> None:
        self._problem, self._norm, self._team = problem, norm, team
        self._dictionary = SaraDictionary(shape)
        self._prox = SaraProx(self._dictionary, team)
        terms = problem.joint.terms
        self._spectra = PixelSpectra(problem.convolution, terms.spreads) if len(terms) > 1 else None

    def run(self, region: Region, schedule: Schedule, iterations: range, stiffness: float) -> Found:
        """`iterations` are places in the `schedule`. `stiffness` adds that part of L to the PSF."""
        problem, prox, dictionary = self._problem, self._prox, self._dictionary
        settings, spectra = problem.settings, self._spectra
        # Working in units of the peak keeps any flux scale within the range of float32.
        unit = schedule.peak
        of_pixels = self._norm / (1 - POINTS_SHARE if region.points else 1)
        curvature = of_pixels + stiffness * problem.norm
        paces = region.convolution.paces / curvature
        start, target, model, step, point, new, total = (self._stack() for _ in range(7))
        self._pixels(start)[:] = self._pixels(model)[:] = region.pixels / unit
        self._pixels(target)[:] = (region.pixels + paces[:, None, None] * region.residual) / unit
        self._pixels(step)[:1] = region.momentum / unit
        kept = np.float32(of_pixels / curvature)
        point[:] = target + kept * step
        averaged = max(1, min(AVERAGED, len(iterations) // 6))
        amounts = np.zeros((len(region.points.basis) if region.points else 0, 3))
        ahead, summed = amounts.copy(), amounts.copy()
        strengths = paces * (region.level / unit) ** 2 / problem.convolution.peak

        prox.reset(region.allowed, region.signed)
        for count, iteration in enumerate(iterations):
            if count % REWEIGHT_EVERY == 0:
                prox.reweight(model[0], schedule.theta(iteration) / unit)
                if spectra:
                    spectra.reweight(dictionary.rows(model[0]))
            moved, last = self._rows(step), amounts
            if region.points:
                region.points.basis.add(ahead, (moved := moved.copy())[0])
            region.convolution.add(moved, -paces, self._rows(point))
            if region.points:
                descent = dictionary.rows(point[0] - start[0] - kept * step[0])
                slopes = region.points.basis.adjoint(descent)
                amounts = ahead + POINTS_SHARE * curvature * region.points.solve(slopes)
            steps = settings.prox_iterations if count else max(settings.prox_iterations, WARM_UP)
            tolerance = settings.prox_tolerance if count else 0.0
            threshold = schedule.threshold(iteration) * problem.norm / (unit * curvature)
            prox.apply(point[0], threshold, new[0], steps, tolerance)
            if spectra:
                spectra.apply(point, strengths, new)
            momentum = schedule.momentum(iteration)
            watched = iteration >= THETA_ITERATIONS and count % BRAKE_EVERY == BRAKE_EVERY - 1
            if watched and _overshot(*map(self._pixels, (new, model, start, step))):
                momentum = 0.0
            planes = [stack.reshape(-1) for stack in (new, model, start, target, step, point)]
            self._team.slabs(_extrapolate, planes, np.float32(momentum), kept)
            ahead = amounts + momentum * (amounts - last)
            model, new = new, model
            if count == len(iterations) - averaged:
                earlier = new.copy()
            if count >= len(iterations) - averaged:
                total += model - earlier
                summed += amounts

        mean = self._pixels(earlier).astype(region.pixels.dtype) + self._pixels(total) / averaged
        velocity = self._pixels(model - earlier)[:1] * np.float32(unit / averaged)
        mean[0] = np.where(region.signed, mean[0], np.maximum(mean[0], 0))
        return Found(unit * mean, momentum * velocity, summed * (unit / averaged))

    def afresh(self, region: Region, schedule: Schedule) -> Found:
        """The whole schedule from blank pixels, on the dirty image that the PSF would have made.

        The prior is not convex, and holds on to whatever an earlier path left where no baseline
        sees it. A new attempt, on a residual that the exact operator has corrected, drops that.
        """
        blank = np.zeros_like(region.pixels)
        dirty = region.residual + region.convolution(region.pixels)
        emptied = replace(region, pixels=blank, residual=dirty, momentum=blank[:1])
        return self.run(emptied, schedule, range(schedule.length), 0.0)

    def _stack(self) -> np.ndarray:
        """(term, pixel): one of the dictionary's planes for each term."""
        terms = len(self._problem.joint.terms)
        size = self._dictionary.shape[0] * self._dictionary.pitch
        return aligned_zeros(terms * size).reshape(terms, size)

    def _rows(self, stack: np.ndarray) -> np.ndarray:
        return stack.reshape(len(stack), -1, self._dictionary.pitch)

    def _pixels(self, stack: np.ndarray) -> np.ndarray:
        return self._rows(stack)[..., : self._dictionary.shape[1]]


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

    `target` is where the gradient step from `start` alone would end. All are flat planes.
    """
    for i in range(len(new)):
        step[i] = moved = (new[i] - start[i]) + momentum * (new[i] - old[i])
        point[i] = target[i] + kept * moved
