"""A major cycle: the exact operator corrects what a minor cycle found with the PSF."""

from collections.abc import Callable

import numpy as np

from mrop_plugin.errors import DataError
from mrop_plugin.usara.convolution import dot, rms
from mrop_plugin.usara.problem import Problem, Proposal
from mrop_plugin.usara.state import Cycle, SolverState

Hessian = Callable[[np.ndarray], np.ndarray]

# A step that has to be damped below this shows that the PSF misleads.
TRUSTED = 0.6


def advance(
    state: SolverState, proposal: Proposal, hessian: Hessian, problem: Problem
) -> SolverState:
    """Move towards `proposal`, as far as `hessian` bears out the PSF."""
    step = proposal.model - state.model
    before = state.model if state.pixels is None else state.pixels
    spread = proposal.pixels - before
    convolved = problem.convolution(step)
    # Applied to the step, the operator's rounding is a part of the step and not of the model.
    response = _checked(hessian, step)

    # Where the objective curves more than the PSF foretold, the step overshoots by their ratio.
    by_psf, found = dot(step, convolved), dot(step, response)
    most = problem.norm * dot(spread, spread)
    foretold = by_psf + state.stiffness * most
    damping = foretold / found if found > foretold > 0 else 1.0
    # Damping alone cannot turn the next step away from what the PSF is blind to; stiffness does.
    stiff = damping < TRUSTED and most > 0
    stiffness = (found - by_psf) / max(most, by_psf) if stiff else state.stiffness / 2
    if proposal.restarted and damping >= TRUSTED:
        # A damped step would keep a part of what the restart is meant to be rid of.
        damping = 1.0
    model = _between(state.model, proposal.model, damping)
    residual = state.residual - damping * response
    record = Cycle(
        cycle=len(state.history) + 1,
        change=_relative(step, model),
        residual_rms=rms(residual),
        flux=float(model.sum()),
        residual_change=_relative(response, residual),
        damping=damping,
        stiffness=stiffness,
        mismatch=rms(response - convolved),
        restarted=proposal.restarted,
        level=proposal.level,
        points=len(proposal.points),
        searching=proposal.searching,
        pixel_change=_relative(spread, model),
    )
    pixels = None
    if proposal.pixels is not proposal.model:
        pixels = _between(before, proposal.pixels, damping)
    return SolverState(
        model,
        residual,
        damping * proposal.momentum,
        (*state.history, record),
        proposal.points,
        proposal.specks,
        pixels,
        proposal.tiles,
    )


def _checked(hessian: Hessian, image: np.ndarray) -> np.ndarray:
    response = np.asarray(hessian(image), float)
    if response.shape != image.shape or not np.isfinite(response).all():
        raise DataError("The Hessian must give a finite image of the dirty image's shape.")
    return response


def _between(start: np.ndarray, end: np.ndarray, part: float) -> np.ndarray:
    return end if part == 1 else (1 - part) * start + part * end


def _relative(change: np.ndarray, image: np.ndarray) -> float:
    size, scale = rms(change), rms(image)
    return size / scale if scale else float(size > 0)
