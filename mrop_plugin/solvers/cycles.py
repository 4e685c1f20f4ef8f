"""The solver's loop of major cycles, and when it ends."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby, repeat

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.solvers.convolution import PsfConvolution, rms, spectral_norm
from mrop_plugin.solvers.hybrid.descent import Descent
from mrop_plugin.solvers.major import Hessian, advance
from mrop_plugin.solvers.problem import Problem, Proposal
from mrop_plugin.solvers.protocol import Method
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import Cycle, Solution, SolverState
from mrop_plugin.solvers.team import Team
from mrop_plugin.solvers.terms import FLAT, TermConvolution
from mrop_plugin.solvers.usara.plain import Plain

# A change is held to `tolerance` against the model, and to this many times that against noise.
NOISE_ALLOWANCE = 25

# A residual under this part of the dirty peak may be the operator's own rounding.
PRECISION = 1e-5

# So many cycles in a row may fail to lower the objective, or the residual, before that is given up.
PATIENCE = 4

_DEFAULTS = SolverSettings()


def solve(
    dirty: np.ndarray,
    psf: np.ndarray,
    hessian: Callable[[np.ndarray], np.ndarray],
    noise: float,
    settings: SolverSettings = _DEFAULTS,
    callback: Callable[[SolverState], None] | None = None,
    state: SolverState | None = None,
    *,
    psf_norm: float | None = None,
    response: np.ndarray | float = 1.0,
    image_noise: float | None = None,
    mask: np.ndarray | None = None,
) -> Solution:
    """Deconvolve a dirty image, and return the model and its residual as a `Solution`.

    Args:
        dirty: Re Φ*W v, as [y, x], in Jy/beam.
        psf: Centred at [ny // 2, nx // 2] of its own shape, and best twice the size of `dirty`.
            It need only resemble the Hessian: it sets the speed, and through L the prior's weight.
        hessian: Gives Re Φ*WΦ x for an image x. It is called once in each major cycle.
        noise: h, from `noise_level`. It may be 0.
        settings: The method, the strength of the prior, and when to stop.
        callback: Is given the state after each major cycle.
        state: One that `callback` was given, to go on from.
        psf_norm: `spectral_norm(psf, dirty.shape)`, if that is known.
        response: The Hessian's peak for a source in each pixel, over the PSF's; from 0 to 1.
        image_noise: The rms that noise alone leaves in `dirty`. Points and errors are judged
            against it, so without it the method is the plain one.
        mask: True in the pixels where the model may be other than zero.
    """
    _check(dirty, psf, (noise, image_noise or 0.0), state)
    _check_response(response, dirty.shape)
    allowed = np.ones(dirty.shape, bool) if mask is None else np.asarray(mask, bool)
    if allowed.shape != dirty.shape:
        raise DataError(f"The mask's shape is {allowed.shape}: give the image's, {dirty.shape}.")
    stack = (-1, *dirty.shape)
    state = blank_state(dirty.astype(float)[None]) if state is None else state._shaped(stack)
    each_cycle = callback and (lambda reached: callback(reached._shaped(dirty.shape)))
    solution = Solution(state.model, state.residual, True, state.history)
    if peak := highest(dirty, allowed, settings):
        psf_norm = psf_norm or spectral_norm(psf, dirty.shape, settings.threads)
        if psf_norm <= 0:
            raise DataError(
                "The PSF is blank but the dirty image is not: give the image's own PSF."
            )
        with closing(Team(settings.threads)) as team:
            joint = TermConvolution(PsfConvolution(psf, dirty.shape, team, response), FLAT)
            levels = psf_norm, noise, image_noise, peak / psf_norm
            problem = Problem(joint, *levels, allowed, settings)
            (solution,) = cycles(
                [problem], [lambda x, *_: np.asarray(hessian(x[0]))[None]], [state], each_cycle
            )
    return replace(solution, model=solution.model[0], residual=solution.residual[0])


def highest(dirty: np.ndarray, allowed: np.ndarray, settings: SolverSettings) -> float:
    """The peak that a model could take. If that is 0, a blank model is the best."""
    return float((abs(dirty) if settings.signed else dirty).max(where=allowed, initial=0))


def blank_state(dirty: np.ndarray) -> SolverState:
    """The start, for (term, y, x) `dirty` images. The solver keeps to their precision."""
    model, momentum = np.zeros(dirty.shape, dirty.dtype), np.zeros(dirty[:1].shape, np.float32)
    return SolverState(model, dirty, momentum, points=np.zeros((0, 2 + len(dirty))))


def cycles(
    problems: Sequence[Problem],
    hessians: Sequence[Hessian],
    states: Sequence[SolverState],
    callback: Callable[..., None] | None,
) -> list[Solution]:
    """Major cycles from `states` to the end, on (term, y, x) images.

    Several problems share their support, and `callback` then takes the state of each.
    """
    first, settings = problems[0], problems[0].settings
    kind: type[Method] = Plain if settings.plain or first.image_noise is None else Descent
    methods = kind.for_skies(problems)

    def proposed(settled: bool) -> list[Proposal]:
        """None if the skies have `settled`, and are not to be found afresh."""
        restart = any(map(kind.restart_is_due, methods, states, repeat(settled)))
        return kind.propose(methods, states, restart) if restart or not settled else []

    converged = False
    # A search that has used up its cycles has not converged, whatever it would propose.
    while not ((spent := states[0].cycles >= settings.max_cycles) and states[0].searching):
        proposals = proposed(settled=False)
        if states[0].history and all(map(_settled, states, proposals, methods, problems)):
            levels = zip(states, (proposal.level for proposal in proposals), strict=True)
            states = [state._noting(level=level, searching=False) for state, level in levels]
            if not (proposals := proposed(settled=True)) and states[0].best:
                states = [state._gone_back() for state in states]
                continue
        if (converged := not proposals) or spent:
            break
        last_chance = states[0].has_gone_back
        # Popped, so that each proposal's images are freed once they are in the disk cache.
        reached = [
            advance(state, proposals.pop(0), hessian, problem)
            for state, hessian, problem in zip(states, hessians, problems, strict=True)
        ]
        states = _judged(reached, states, methods)
        best = states[0].best
        if best and (last_chance or states[0].cycles - best.cycles >= PATIENCE):
            states = [state._gone_back() for state in states]
        if callback is not None:
            callback(*states)
        first.disk_cache.release()
        if converged := bool(best and last_chance):
            break
    stalled = _stalled(states[0].history, converged)

    def solution(method: Method, state: SolverState) -> Solution:
        assessment = replace(method.assess(state := state._gone_back()), stalled=stalled)
        reached = converged and not stalled, state.history, state.points
        return Solution(state.model, state.residual, *reached, assessment)

    return list(map(solution, methods, states))


def _stalled(history: Sequence[Cycle], ended: bool) -> bool:
    """Whether cycles were given up that had doubled the residual. Near a minimum they would not."""
    best = 0.0
    for accepted, group in groupby(history, lambda cycle: cycle.accepted):
        run = list(group)
        if accepted:
            best = run[-1].residual_rms
        given_up = not accepted and (len(run) >= PATIENCE or (ended and run[-1] is history[-1]))
        if given_up and np.median([cycle.residual_rms for cycle in run]) > 2 * best:
            return True
    return False


def _judged(
    reached: Sequence[SolverState], before: Sequence[SolverState], methods: Sequence[Method]
) -> list[SolverState]:
    """Accept the states if they lower the objective. If not, each keeps the best so far."""
    skies = list(zip(methods, reached, (state.best or state for state in before), strict=True))
    values = [
        [method.objective(each, state.history[-1].level) for each in (state, rival)]
        for method, state, rival in skies
    ]
    accepted = sum(new - old for new, old in values) <= 0
    return [
        replace(state, best=None if accepted else rival)._noting(objective=new, accepted=accepted)
        for (_, state, rival), (new, _) in zip(skies, values, strict=True)
    ]


def _settled(state: SolverState, proposal: Proposal, method: Method, problem: Problem) -> bool:
    """Whether the next step would leave both the model and the residual alone, by the PSF."""
    if proposal.restarted or proposal.searching or not method.has_final_prior(state):
        return False
    tolerance, residual = problem.settings.tolerance, state.history[-1].residual_rms
    allowance = NOISE_ALLOWANCE * tolerance
    # Around points, halos and negative pixels, flux drifts for ever in a way that no baseline sees.
    recent = state.history[-PATIENCE:]
    if len(recent) == PATIENCE and not any(cycle.searching or cycle.restarted for cycle in recent):
        level = residual > (1 - allowance / 10) * recent[0].residual_rms
        if level and (len(state.points) or len(state.halos) or state.model[0].min() < 0):
            return True
    # Points show fully in the residual, so here only the pixels count.
    change = rms(proposal.pixels - (state.model if state.pixels is None else state.pixels))
    # A faint model is mostly noise, and never settles to a small part of itself.
    if change > max(tolerance * rms(state.model), allowance * method.noise(state)):
        return False
    # Hundreds of specks can change the flux, though each changes the residual by little.
    flux, gained = state.history[-1].flux, proposal.specks[:, 2].sum() - state.specks[:, 2].sum()
    if abs(gained) > allowance / 10 * abs(flux):
        return False
    # A bright source makes up the model's norm, and would hide changes in all else.
    stirred = problem.joint(proposal.model - state.model)
    stir = rms(stirred) * residual / rms(state.residual)
    little = stir <= allowance * max(residual, PRECISION * problem.peak * problem.norm)
    return little and not method.shows_when_smoothed(state, stirred[0])


def check_finite(*images: np.ndarray) -> None:
    if not all(np.isfinite(image).all() for image in images):
        raise DataError("The dirty image or the PSF holds NaN or infinity: flag the bad data.")


def _check(
    dirty: np.ndarray, psf: np.ndarray, noises: tuple[float, ...], state: SolverState | None
) -> None:
    if dirty.ndim != 2 or np.iscomplexobj(dirty):
        raise DataError(f"The dirty image is {dirty.ndim}-D {dirty.dtype}: give one real plane.")
    check_finite(dirty, psf)
    for noise in noises:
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
