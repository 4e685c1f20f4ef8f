"""A major cycle: the exact operator corrects what a minor cycle found with the PSF."""

from collections.abc import Callable

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.solvers.convolution import dot, rms
from mrop_plugin.solvers.problem import Problem, Proposal
from mrop_plugin.solvers.state import Cycle, SolverState

#: Takes a step; about how high the result will be, which tells how finely to round; and the part of
#: the result's peak by which it may err besides.
Hessian = Callable[[np.ndarray, float, float], np.ndarray]

# A step that has to be damped below this shows that the PSF misleads.
TRUSTED = 0.6

# Where the caller allows it, a step's dirty image may err by this part of the level.
_SLACK = 0.5


def advance(
    state: SolverState, proposal: Proposal, hessian: Hessian, problem: Problem
) -> SolverState:
    """Move towards `proposal`, as far as `hessian` bears out the PSF."""
    disk_cache, plain = problem.disk_cache, proposal.pixels is proposal.model
    step = proposal.model - state.model
    disk_cache.release()
    before = state.model if state.pixels is None else state.pixels
    spread = sum(rms(new - old) ** 2 for new, old in zip(proposal.pixels, before, strict=True))
    kinds = ("model", "momentum") if plain else ("model", "momentum", "pixels")
    proposal = disk_cache.keep_fields(proposal, kinds)
    disk_cache.release()
    convolved = problem.joint(step)
    by_psf, height = dot(step, convolved), _largest(convolved)
    # While the search goes on, the level may yet fall to the noise.
    level = problem.least_level if proposal.searching else proposal.level
    slack = _SLACK * level / height if problem.lenient and height else 0.0
    convolved, step = convolved[:1].copy(), disk_cache.keep_large(step)
    # Applied to the step, the operator's rounding is a part of the step and not of the model.
    height = max(height, _largest(step) * problem.convolution.peak)
    response = _checked(hessian(step, height, slack), step)

    # Where the objective curves more than the PSF predicted, the step overshoots by their ratio.
    found = dot(step, response)
    most = problem.norm * spread * step[0].size
    predicted = by_psf + state.stiffness * most
    damping = predicted / found if found > predicted > 0 else 1.0
    # Damping alone cannot turn the next step away from what the PSF is blind to; stiffness does.
    stiff = damping < TRUSTED and most > 0
    stiffness = (found - by_psf) / max(most, by_psf) if stiff else state.stiffness / 2
    if (proposal.restarted or not plain) and damping >= TRUSTED:
        # A damped step would keep a part of what a restart, or a moved point, is to be rid of.
        damping = 1.0
    moved, stirred, mismatch = rms(step), rms(response), rms(response[0] - convolved[0])
    misfit = state.misfit + damping * (damping * found / 2 - dot(step, state.residual))
    del step, convolved
    residual = -damping * response
    del response
    residual += state.residual
    disk_cache.release()
    model = _between(state.model, proposal.model, damping, disk_cache)
    record = Cycle(
        cycle=len(state.history) + 1,
        change=_relative(moved, rms(model)),
        residual_rms=rms(residual[0]),
        flux=float(model[0].sum(dtype=float)),
        residual_change=_relative(stirred, rms(residual)),
        damping=damping,
        stiffness=stiffness,
        mismatch=mismatch,
        restarted=proposal.restarted,
        level=proposal.level,
        points=len(proposal.points),
        searching=proposal.searching,
        pixel_change=_relative((spread / len(model)) ** 0.5, rms(model)),
    )
    model, residual = disk_cache.keep(model), disk_cache.keep(residual)
    disk_cache.release()
    return SolverState(
        model,
        residual,
        proposal.momentum if damping == 1 else disk_cache.keep(damping * proposal.momentum),
        (*state.history, record),
        proposal.points,
        proposal.specks,
        None if plain else disk_cache.keep(_between(before, proposal.pixels, damping, disk_cache)),
        proposal.tiles,
        proposal.halos,
        misfit,
    )


def misjudged(cycle: Cycle) -> float:
    """The part of its step's dirty image that the PSF got wrong."""
    response = cycle.residual_change * cycle.residual_rms
    return cycle.mismatch / response if response else 0.0


def _largest(image: np.ndarray) -> float:
    return max(float(image.max()), -float(image.min()))


def _checked(response: np.ndarray, image: np.ndarray) -> np.ndarray:
    response = np.asarray(response, image.dtype)
    if response.shape != image.shape or not np.isfinite(response).all():
        raise DataError("The Hessian must give a finite image of the dirty image's shape.")
    return response


def _between(start: np.ndarray, end: np.ndarray, part: float, disk_cache: DiskCache) -> np.ndarray:
    if part == 1:
        return end
    between = np.empty_like(end)
    for term in disk_cache.in_turn(range(len(end))):
        between[term] = (1 - part) * start[term] + part * end[term]
    return between


def _relative(size: float, scale: float) -> float:
    return size / scale if scale else float(size > 0)
