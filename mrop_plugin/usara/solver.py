"""The solver's loop of major cycles, and when it ends."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from mrop_plugin.errors import DataError
from mrop_plugin.usara.convolution import rms, spectral_norm
from mrop_plugin.usara.major import advance, coast, first_state, may_coast
from mrop_plugin.usara.minor import Hessian, MinorCycle
from mrop_plugin.usara.restart import propose, restart_is_due
from mrop_plugin.usara.settings import SolverSettings
from mrop_plugin.usara.stand_in import StandIn
from mrop_plugin.usara.state import Solution, SolverState
from mrop_plugin.usara.team import Team
from mrop_plugin.usara.threshold import Schedule

# A change is held to `tolerance` against the model, and to this many times that against noise.
NOISE_ALLOWANCE = 25

# A residual under this part of the dirty peak may be the operator's own rounding.
PRECISION = 1e-5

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
        hessian: Gives Re Φ*WΦ x for an image x. As a rule it is called once in each major cycle.
        noise: h, from `noise_level`. It may be 0.
        settings: The strength of the prior, and when to stop.
        callback: Is given the state after each major cycle that `hessian` has checked.
        state: One that `callback` was given, to go on from.
        psf_norm: `spectral_norm(psf, dirty.shape)`, if that is known.
        response: The Hessian's peak for a source in each pixel, over the PSF's; from 0 to 1.
            Like the PSF, it only saves cycles.
    """
    _check(dirty, psf, noise, state)
    _check_response(response, dirty.shape)
    if state is None:
        state = first_state(np.zeros(dirty.shape), dirty)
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

        def finished(state: SolverState) -> bool:
            out_of_cycles = len(state.history) >= settings.max_cycles
            return out_of_cycles or _settled(state, minor, settings, stand_in.norm)

        while True:
            settled = _settled(state, minor, settings, psf_norm)
            restart = restart_is_due(state, stand_in.noise, settled)
            converged = settled and not restart
            if converged or len(state.history) >= settings.max_cycles:
                break
            proposal = propose(state, minor, stand_in, hessian, restart)
            if may_coast(state, proposal, stand_in):
                state = coast(state, proposal, minor, hessian, stand_in, finished)
            else:
                state = advance(state, proposal, hessian, stand_in)
            if callback is not None:
                callback(state)
    return Solution(state.model, state.residual, converged, state.history)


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
