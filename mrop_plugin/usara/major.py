"""A major cycle: the exact operator corrects what a minor cycle found with the PSF."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrop_plugin.errors import DataError
from mrop_plugin.usara.convolution import dot, rms
from mrop_plugin.usara.minor import Hessian, MinorCycle, Proposal
from mrop_plugin.usara.stand_in import StandIn
from mrop_plugin.usara.state import Cycle, SolverState

# A step that has to be damped below this shows that the PSF misleads.
TRUSTED = 0.6

# A mismatch under these parts of the noise and of the residual lets several cycles share a check.
_OF_NOISE, _OF_RESIDUAL = 0.1, 0.25
_MOST_COASTED = 5


def first_state(model: np.ndarray, residual: np.ndarray) -> SolverState:
    return SolverState(model, residual.astype(float), np.zeros(model.shape, "f4"))


def advance(
    state: SolverState, proposal: Proposal, hessian: Hessian, stand_in: StandIn
) -> SolverState:
    """Move towards `proposal`, as far as the exact operator bears out the PSF."""
    step = proposal.model - state.model
    # Applied to the step, the operator's rounding is a part of the step and not of the model.
    response = checked(hessian, step)

    # Where the objective curves more than the PSF foretold, the step overshoots by their ratio.
    convolved = stand_in.after(state)(step)
    by_psf, found = dot(step, convolved), dot(step, response)
    most = stand_in.norm * dot(step, step)
    foretold = by_psf + state.stiffness * most
    damping = foretold / found if found > foretold > 0 else 1.0
    # Damping alone cannot turn the next step away from what the PSF is blind to; stiffness does.
    stiffness = (found - by_psf) / most if damping < TRUSTED else state.stiffness / 2
    if proposal.afresh and damping >= TRUSTED:
        # A damped step would keep a part of what the restart is meant to be rid of.
        damping = 1.0
    model = np.maximum(state.model + damping * step, 0)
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
        seeded=proposal.seeded,
        rough=stand_in.rough_would_do(step, response),
    )
    return SolverState(model, residual, damping * proposal.momentum, (*state.history, record))


def may_coast(state: SolverState, proposal: Proposal, stand_in: StandIn) -> bool:
    """Whether the image is large, and the PSF has been so nearly right that checks can wait."""
    if not (stand_in.large and state.history) or proposal.restarted or proposal.seeded:
        return False
    last = state.history[-1]
    return last.mismatch < min(_OF_NOISE * stand_in.noise, _OF_RESIDUAL * last.residual_rms)


def coast(
    state: SolverState,
    proposal: Proposal,
    minor: MinorCycle,
    hessian: Hessian,
    stand_in: StandIn,
    finished: Callable[[SolverState], bool],
) -> SolverState:
    """Several cycles on the PSF alone. The exact operator corrects their sum, in the last one."""
    ahead = advance(state, proposal, stand_in.full, stand_in)
    while len(ahead.history) < len(state.history) + _MOST_COASTED and not finished(ahead):
        ahead = advance(ahead, minor.run(ahead), stand_in.full, stand_in)
    residual = state.residual - checked(hessian, ahead.model - state.model)
    error, last = residual - ahead.residual, ahead.history[-1]
    last = replace(
        last,
        residual_rms=rms(residual),
        residual_change=last.residual_change + _relative(error, residual),
        mismatch=rms(error),
    )
    return replace(ahead, residual=residual, history=(*ahead.history[:-1], last))


def checked(hessian: Hessian, image: np.ndarray) -> np.ndarray:
    response = np.asarray(hessian(image), float)
    if response.shape != image.shape or not np.isfinite(response).all():
        raise DataError("The Hessian must give a finite image of the dirty image's shape.")
    return response


def _relative(change: np.ndarray, image: np.ndarray) -> float:
    size, scale = rms(change), rms(image)
    return size / scale if scale else float(size > 0)
