"""The proximal operator of the weighted SARA prior with positivity, by dual forward-backward.

    prox(z) = argmin over x ≥ 0 of ½‖x − z‖² + t Σⱼ wⱼ |Θ*x|ⱼ

Its dual v is found by repeating x = max(z − Θv, 0) and v = clip(v + Θ*x, ±t·w), as in Algorithm 2
of Terris et al. (2022). v is kept from call to call, so one step is usually enough.
"""

from concurrent.futures import Executor

import numpy as np
from numba import njit

from mrop_plugin.usara import wavelets
from mrop_plugin.usara.dictionary import SCALE, Basis, SaraDictionary, aligned_zeros


class SaraProx:
    """The prox on `dictionary`'s planes. `pool` needs `threads` − 1 workers."""

    def __init__(
        self, dictionary: SaraDictionary, pool: Executor | None = None, threads: int = 1
    ) -> None:
        self._dictionary = dictionary
        self._pool = pool
        count = min(threads, len(dictionary.bases)) if pool else 1
        self._shares = [_Share(dictionary, bases) for bases in _deal(dictionary.bases, count)]
        self._dual, self._weights = dictionary.plane(), dictionary.plane()
        self._synthesis = dictionary.plane()
        self.reset()

    def reset(self) -> None:
        """Forget the dual, and set every weight to 1."""
        self._dual[:], self._weights[:], self._synthesis[:] = 0, 1, 0
        for share in self._shares:
            for dual, weights in zip(share.duals, share.weights, strict=True):
                dual[:], weights[:] = 0, 1

    def reweight(self, image: np.ndarray, floor: float) -> None:
        """Set w = θ / (θ + |Θ* `image`|), the slope of the log-sum prior, with θ = `floor`."""
        theta = np.float32(floor / SCALE)
        _weigh(image, theta, self._weights)
        for share in self._shares:
            share.reweight(image, theta)

    def apply(
        self,
        point: np.ndarray,
        threshold: float,
        out: np.ndarray,
        iterations: int = 1,
        tolerance: float = 0.0,
    ) -> None:
        """Write the prox of `point` to `out`."""
        # The duals are those of the unscaled bases, so that Θv is a plain sum.
        bound, gain = np.float32(threshold * SCALE), np.float32(SCALE**2)
        _primal(point, self._synthesis, out)
        for remaining in reversed(range(iterations)):
            before = self._dictionary.pixels(out).copy() if remaining else None
            self._ascend(out, gain, bound)
            _primal(point, self._synthesis, out)
            if before is not None:
                change = np.square(self._dictionary.pixels(out) - before).sum()
                if change <= tolerance**2 * np.square(before).sum():
                    break

    def _ascend(self, image: np.ndarray, gain: np.float32, bound: np.float32) -> None:
        own, *others = self._shares
        jobs = [self._pool.submit(s.ascend, image, gain, bound) for s in others if self._pool]
        _clip(self._dual, image, self._weights, gain, bound)
        own.ascend(image, gain, bound)
        np.add(self._dual, own.synthesis, out=self._synthesis)
        for share, job in zip(others, jobs, strict=True):
            job.result()
            self._synthesis += share.synthesis


class _Share:
    """The bases that one thread works on, and its buffers."""

    def __init__(self, dictionary: SaraDictionary, bases: list[Basis]) -> None:
        self.bases = bases
        self.duals = [aligned_zeros(basis.size) for basis in bases]
        self.weights = [aligned_zeros(basis.size) for basis in bases]
        self.synthesis = dictionary.plane()
        self.buffer = aligned_zeros(max(basis.buffer_size for basis in bases))
        self.lines = wavelets.line_buffer(dictionary.pitch)

    def reweight(self, image: np.ndarray, theta: np.float32) -> None:
        for basis, weights in zip(self.bases, self.weights, strict=True):
            wavelets.analyse(image, basis.low, basis.high, basis.levels, self.buffer, self.lines)
            _weigh(self.buffer, theta, weights)

    def ascend(self, image: np.ndarray, gain: np.float32, bound: np.float32) -> None:
        self.synthesis[:] = 0
        for basis, dual, weights in zip(self.bases, self.duals, self.weights, strict=True):
            plan = basis.low, basis.high, basis.levels
            wavelets.analyse(image, *plan, self.buffer, self.lines)
            _clip(dual, self.buffer, weights, gain, bound)
            wavelets.synthesise(dual, *plan, self.synthesis, self.buffer, self.lines)


def _deal(bases: tuple[Basis, ...], count: int) -> list[list[Basis]]:
    hands: list[list[Basis]] = [[] for _ in range(count)]
    for basis in sorted(bases, key=lambda basis: -len(basis.low)):
        min(hands, key=lambda hand: sum(len(held.low) for held in hand)).append(basis)
    return hands


@njit(cache=True, nogil=True, fastmath=True)
def _clip(
    dual: np.ndarray,
    coefficients: np.ndarray,
    weights: np.ndarray,
    gain: np.float32,
    bound: np.float32,
) -> None:
    for i in range(len(dual)):
        limit = bound * weights[i]
        dual[i] = min(max(dual[i] + gain * coefficients[i], -limit), limit)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _weigh(coefficients: np.ndarray, theta: np.float32, weights: np.ndarray) -> None:
    for i in range(len(weights)):
        weights[i] = theta / (theta + abs(coefficients[i]))


@njit(cache=True, nogil=True, fastmath=True)
def _primal(point: np.ndarray, synthesis: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = max(point[i] - synthesis[i], np.float32(0))
