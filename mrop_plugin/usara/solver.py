"""Major cycles: the exact operator corrects what the minor cycles find with the PSF."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mrop_plugin.usara.convolution import PsfConvolution, dot
from mrop_plugin.usara.dictionary import SaraDictionary
from mrop_plugin.usara.prox import SaraProx
from mrop_plugin.usara.settings import SolverSettings
from mrop_plugin.usara.state import Cycle, Solution, SolverState

DESCENT = 4


def solve(
    dirty: np.ndarray,
    psf: np.ndarray,
    hessian: Callable[[np.ndarray], np.ndarray],
    noise: float,
    settings: SolverSettings = SolverSettings(),  # noqa: B008
    callback: Callable[[SolverState], None] | None = None,
    state: SolverState | None = None,
    *,
    psf_norm: float | None = None,
) -> Solution:
    """The uSARA model of `dirty`."""
    state = state or SolverState(np.zeros(dirty.shape), np.array(dirty, float))
    if dirty.max() <= 0:
        return Solution(state.model, state.residual, True, ())
    convolve = PsfConvolution(psf, dirty.shape, settings.threads)
    norm = psf_norm or convolve.norm()
    top = float(dirty.max()) / norm
    level = max(settings.reg_scale * noise, 1e-6 * top)
    top = max(top, level)
    dictionary = SaraDictionary(dirty.shape)
    point, out = dictionary.plane(), dictionary.plane()
    count = settings.minor_iterations

    def converged(history: tuple[Cycle, ...]) -> bool:
        return len(history) > DESCENT + 2 and history[-1].change <= settings.tolerance

    with ThreadPoolExecutor(settings.threads) as pool:
        prox = SaraProx(dictionary, pool, settings.threads)
        while len(state.history) < settings.max_cycles and not converged(state.history):
            cycle = len(state.history)
            start, residual = state.model.astype(np.float32), state.residual.astype(np.float32)
            x = y = start
            prox.reset()
            for k in range(count):
                now = level * (top / level) ** max(0, 1 - (cycle + k / count) / DESCENT)
                if k % 25 == 0 and cycle != DESCENT:
                    dictionary.pixels(out)[:] = x
                    prox.reweight(out, now / 3)
                dictionary.pixels(point)[:] = y + (residual - convolve(y - start)) / norm
                prox.apply(point, now / 6, out, settings.prox_iterations, settings.prox_tolerance)
                new = dictionary.pixels(out).copy()
                x, y = new, new + k / (k + 3) * (new - x)
            step = x - state.model
            response = hessian(step)
            expected, found = dot(step, convolve(step)), dot(step, response)
            damping = expected / found if found > expected > 0 else 1.0
            model, left = state.model + damping * step, state.residual - damping * response
            change = (dot(step, step) / max(dot(model, model), 1e-300)) ** 0.5
            record = Cycle(cycle + 1, change, float(np.mean(left**2) ** 0.5), float(model.sum()))
            state = SolverState(model, left, (*state.history, record))
            if callback:
                callback(state)
    return Solution(state.model, state.residual, converged(state.history), state.history)
