"""Major cycles: the exact operator corrects what the minor cycles find with the PSF."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from mrop_plugin.errors import DataError
from mrop_plugin.usara.convolution import dot, rms, spectral_norm
from mrop_plugin.usara.minor import MinorCycle
from mrop_plugin.usara.settings import SolverSettings
from mrop_plugin.usara.stand_in import StandIn
from mrop_plugin.usara.state import Cycle, Solution, SolverState
from mrop_plugin.usara.team import Team
from mrop_plugin.usara.threshold import CORRECTED, MISLED, Schedule

Hessian = Callable[[np.ndarray], np.ndarray]

# A change is held to `tolerance` against the model, and to this many times that against noise.
NOISE_ALLOWANCE = 25

# A residual under this part of the dirty peak may be the operator's own rounding.
PRECISION = 1e-5

# A step that has to be damped below this shows that the PSF misleads.
TRUSTED = 0.6

# The residual is level if its rms has hardly changed over this many cycles.
LEVEL_CYCLES = 4

_DEFAULTS = SolverSettings()


def solve(
    dirty: np.ndarray,
    psf: np.ndarray,
    hessian: Hessian,
    noise: float,
    settings: SolverSettings = _DEFAULTS,
    callback: Callable[[SolverState], None] | None = None,
    state: SolverState | None = None,
    *,
    psf_norm: float | None = None,
    response: np.ndarray | float = 1.0,
) -> Solution:
    """The non-negative model that uSARA finds for a dirty image.

    Args:
        dirty: Re Φ*W v, as [y, x], in Jy/beam.
        psf: Centred at [ny // 2, nx // 2] of its own shape, and best twice the size of `dirty`.
            It need only resemble the Hessian: it sets the speed, and through L the prior's weight.
        hessian: Gives Re Φ*WΦ x for an image x. It is called once in each major cycle.
        noise: h, from `noise_level`. It may be 0.
        settings: The strength of the prior, and when to stop.
        callback: Is given the state after each major cycle.
        state: One that `callback` was given, to go on from.
        psf_norm: `spectral_norm(psf, dirty.shape)`, if that is known.
        response: The Hessian's peak for a source in each pixel, over the PSF's; from 0 to 1.
            Like the PSF, it only saves cycles.
    """
    _check(dirty, psf, noise, state)
    _check_response(response, dirty.shape)
    if state is None:
        state = _blank(dirty)
    if dirty.max() <= 0:
        # The gradient at zero points out of the positive orthant everywhere.
        return Solution(state.model, state.residual, True, state.history)

    psf_norm = psf_norm or spectral_norm(psf, dirty.shape, settings.threads)
    if psf_norm <= 0:
        raise DataError("The PSF is blank but the dirty image is not: give the image's own PSF.")
    schedule = Schedule.for_noise(settings.reg_scale * noise, float(dirty.max()) / psf_norm)

    with closing(Team(settings.threads)) as team:
        stand_in = StandIn.of(psf, dirty.shape, psf_norm, schedule.level * psf_norm, response, team)
        minor = MinorCycle(stand_in, schedule, settings, team)
        while True:
            settled = _settled(state, minor, settings, psf_norm)
            restart = _restart_is_due(state, stand_in.noise, settled)
            converged = settled and not restart
            if converged or len(state.history) >= settings.max_cycles:
                break
            proposal = _afresh(state, minor, stand_in) if restart else minor.run(state)
            state = _advance(state, *proposal, hessian, stand_in, restart)
            if callback is not None:
                callback(state)
    return Solution(state.model, state.residual, converged, state.history)


def _blank(dirty: np.ndarray) -> SolverState:
    return SolverState(np.zeros(dirty.shape), dirty.astype(float), np.zeros(dirty.shape, "f4"))


def _restart_is_due(state: SolverState, noise: float, settled: bool) -> bool:
    """Whether the PSF once misled by much more than `noise` in the dirty image, and has ceased."""
    history = state.history
    misled = any(cycle.mismatch > MISLED * noise for cycle in history)
    if not misled or any(cycle.restarted for cycle in history):
        return False
    return settled or history[-1].mismatch < CORRECTED * noise


def _afresh(
    state: SolverState, minor: MinorCycle, stand_in: StandIn
) -> tuple[np.ndarray, np.ndarray]:
    """The model and momentum of the whole schedule, run again from nothing on the PSF alone.

    Errors that the first cycles took for sky leave structure that no measurement sees, and that
    the prior, not being convex, holds on to. By now the residual plus the convolved model is the
    dirty image that the PSF itself would have made, so a second attempt meets no such errors.
    """
    fresh = _blank(state.residual + stand_in.full(state.model))
    while minor.iterations_done(fresh) < minor.schedule.length:
        fresh = _advance(fresh, *minor.run(fresh), stand_in.full, stand_in)
    return fresh.model, fresh.momentum


def _advance(
    state: SolverState,
    proposal: np.ndarray,
    momentum: np.ndarray,
    hessian: Hessian,
    stand_in: StandIn,
    restart: bool = False,
) -> SolverState:
    """Move towards `proposal`, as far as the exact operator bears out the PSF."""
    step = proposal - state.model
    # Applied to the step, the operator's rounding is a part of the step and not of the model.
    response = np.asarray(hessian(step), float)
    if response.shape != step.shape or not np.isfinite(response).all():
        raise DataError("The Hessian must give a finite image of the dirty image's shape.")

    # Where the objective curves more than the PSF foretold, the step overshoots by their ratio.
    convolved = stand_in.after(state)(step)
    by_psf, found = dot(step, convolved), dot(step, response)
    most = stand_in.norm * dot(step, step)
    foretold = by_psf + state.stiffness * most
    damping = foretold / found if found > foretold > 0 else 1.0
    # Damping alone cannot turn the next step away from what the PSF is blind to; stiffness does.
    stiffness = (found - by_psf) / most if damping < TRUSTED else state.stiffness / 2
    if restart and damping >= TRUSTED:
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
        restarted=restart,
        rough=stand_in.rough_would_do(step, response),
    )
    return SolverState(model, residual, damping * momentum, (*state.history, record))


def _settled(
    state: SolverState, minor: MinorCycle, settings: SolverSettings, psf_norm: float
) -> bool:
    """Whether a whole cycle with the final prior left both the model and the residual alone."""
    schedule = minor.schedule
    if minor.iterations_done(state) - settings.minor_iterations < schedule.length:
        return False
    before, last = state.history[-2:]
    if schedule.after(before.mismatch / psf_norm).floor > schedule.level:
        return False
    allowance = NOISE_ALLOWANCE * settings.tolerance
    # A faint model is mostly noise, and never settles to a small part of itself.
    within_noise = last.change * rms(state.model) <= allowance * schedule.level
    # A bright source makes up the model's norm, and would hide changes in all else.
    scale = max(last.residual_rms, PRECISION * schedule.peak * psf_norm)
    stir = last.residual_change * last.residual_rms / scale
    # Around compact sources the minor cycles ring for ever, stirring a residual that falls no more.
    recent = [cycle.residual_rms for cycle in state.history[-LEVEL_CYCLES:]]
    level = len(recent) == LEVEL_CYCLES and max(recent) - min(recent) <= allowance / 10 * scale
    residual_settled = stir <= allowance * (2 if level else 1)
    return (last.change <= settings.tolerance or within_noise) and residual_settled


def _relative(change: np.ndarray, image: np.ndarray) -> float:
    size, scale = rms(change), rms(image)
    return size / scale if scale else float(size > 0)


def _check(dirty: np.ndarray, psf: np.ndarray, noise: float, state: SolverState | None) -> None:
    if dirty.ndim != 2 or np.iscomplexobj(dirty):
        raise DataError(f"The dirty image is {dirty.ndim}-D {dirty.dtype}: give one real plane.")
    if not (np.isfinite(dirty).all() and np.isfinite(psf).all()):
        raise DataError("The dirty image or the PSF holds NaN or infinity: flag the bad data.")
    if not 0 <= noise < np.inf:
        raise DataError(f"The noise level is {noise}: give a finite number, 0 or more.")
    if state is not None and state.model.shape != dirty.shape:
        raise DataError(
            f"The state's shape is {state.model.shape} and the image's is {dirty.shape}: "
            "start again without it."
        )


def _check_response(response: np.ndarray | float, shape: tuple[int, ...]) -> None:
    if np.shape(response) not in ((), shape) or not np.all((response >= 0) & (response <= 1)):
        raise DataError("The response must lie from 0 to 1, and have the dirty image's shape.")
