"""Starting again on the PSF alone, where the path so far has led astray or has stalled."""

from dataclasses import replace

import numpy as np

from mrop_plugin.usara.major import advance, checked, first_state
from mrop_plugin.usara.minor import Hessian, MinorCycle, Proposal
from mrop_plugin.usara.stand_in import StandIn
from mrop_plugin.usara.state import SolverState
from mrop_plugin.usara.threshold import CORRECTED, MISLED

# The mismatch, in units of the noise, under which each restart is made. The first one's own long
# step is misjudged a little, which costs up to 0.3 dB where the dynamic range is high.
_RESTARTS = CORRECTED, 0.1

# The solver has stalled if, with the final prior, so many cycles each change the model this much.
_STALLED_CYCLES, _STALLED_CHANGE = 3, 0.015

# A point of up to this many times h sharpens in good time without help.
_EASY_RANGE = 3e3
_LOOP_GAIN, _MOST_COMPONENTS = 0.1, 2000


def restart_is_due(state: SolverState, noise: float, settled: bool) -> bool:
    """Whether the PSF once misled by much more than `noise` in the dirty image, and has ceased.

    Errors that the first cycles took for sky leave structure that no measurement sees, and that
    the prior, not being convex, holds on to. A new attempt meets no such errors.
    """
    history = state.history
    misled = any(cycle.mismatch > MISLED * noise for cycle in history)
    done = sum(cycle.restarted for cycle in history)
    if not misled or done == len(_RESTARTS) or history[-1].restarted:
        return False
    return settled or history[-1].mismatch < _RESTARTS[done] * noise


def propose(
    state: SolverState, minor: MinorCycle, stand_in: StandIn, hessian: Hessian, restart: bool
) -> Proposal:
    """The next minor cycle or the restart; or a start from point sources, if that does better.

    A bright point starts as wide as the beam, and gradient steps can take tens of thousands of
    iterations to gather it, while false flux fills in around it. CLEAN finds it at once, but breaks
    up extended sources, so it is tried only after a stall, and the objective decides.
    """
    tried = any(cycle.seeded for cycle in state.history)
    seeding = restart if tried else _stalled(state, minor, stand_in.noise)
    if not (restart or seeding):
        return minor.run(state)

    # The dirty image that the PSF itself would have made.
    dirty = state.residual + stand_in.full(state.model)
    blank = first_state(np.zeros_like(dirty), dirty)
    best = _afresh(blank, minor, stand_in) if restart else minor.run(state)
    least = _EASY_RANGE * minor.schedule.level
    if seeding and (points := _clean(dirty, stand_in.full.psf, least)).any():
        # By the exact operator, or the PSF's errors on the false flux would call for it again.
        residual = state.residual - checked(hessian, points - state.model)
        other = _afresh(first_state(points, residual), minor, stand_in)
        # The PSF would flatter so long a step.
        found = minor.objective(state, other.model, hessian)
        if found < minor.objective(state, best.model, stand_in.full):
            best = other
    return replace(best, restarted=restart, seeded=seeding)


def _stalled(state: SolverState, minor: MinorCycle, noise: float) -> bool:
    """Whether the model keeps moving, though neither the prior nor the PSF's errors move it."""
    before = replace(state, history=state.history[:-_STALLED_CYCLES])
    return minor.iterations_done(before) >= minor.schedule.length and all(
        cycle.change > _STALLED_CHANGE
        and cycle.mismatch < CORRECTED * noise
        and not cycle.restarted
        for cycle in state.history[-_STALLED_CYCLES:]
    )


def _afresh(state: SolverState, minor: MinorCycle, stand_in: StandIn) -> Proposal:
    """The whole schedule, from a first `state`."""
    while minor.iterations_done(state) < minor.schedule.length:
        state = advance(state, minor.run(state), stand_in.full, stand_in)
    return Proposal(state.model, state.momentum, afresh=True)


def _clean(dirty: np.ndarray, psf: np.ndarray, least: float) -> np.ndarray:
    """Högbom's CLEAN, for positive components, down to a flux of `least`."""
    model, residual = np.zeros(dirty.shape), dirty.copy()
    centre, shape = np.array(psf.shape) // 2, np.array(dirty.shape)
    peak = psf[tuple(centre)]
    for _ in range(_MOST_COMPONENTS if peak > 0 else 0):
        place = np.unravel_index(residual.argmax(), dirty.shape)
        if (flux := residual[place] / peak) < least:
            break
        model[place] += _LOOP_GAIN * flux
        shift = centre - place
        low, high = np.maximum(0, -shift), np.minimum(shape, psf.shape - shift)
        lobes = psf[tuple(map(slice, low + shift, high + shift))]
        residual[tuple(map(slice, low, high))] -= _LOOP_GAIN * flux * lobes
    return model
