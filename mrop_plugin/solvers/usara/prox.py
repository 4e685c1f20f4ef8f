"""The proximal operator of the weighted SARA prior with its constraints, by dual forward-backward.

    prox(z) = argmin over x ≥ 0 of ½‖x − z‖² + t Σⱼ wⱼ |Θ*x|ⱼ

x is also 0 wherever it is not allowed, and may be negative wherever it is signed.
Its dual v is found by repeating x = max(z − Θv, 0) and v = clip(v + Θ*x, ±t·w), as in Algorithm 2
of Terris et al. (2022). v is kept from call to call, so one step is usually enough.

A step here moves Dirac's dual and those of four wavelets, and the next step the other four. Five
bases allow a step 9/5 as long as nine do, so this gets as far for half the work. With a quarter of
the wavelets in each step, the minor cycles no longer settle.

The kernels take flat arrays of one length.
"""

from collections.abc import Sequence

import numpy as np

from mrop_plugin.core.aligned import aligned_zeros
from mrop_plugin.core.jit import njit
from mrop_plugin.solvers.team import ALONE, Team
from mrop_plugin.solvers.usara import wavelets
from mrop_plugin.solvers.usara.dictionary import SCALE, SaraDictionary, WaveletBasis

_TURNS = 2


class SaraProx:
    """The proximal operator of the weighted SARA prior, on `dictionary`'s planes."""

    def __init__(self, dictionary: SaraDictionary, team: Team = ALONE) -> None:
        self._dictionary, self._team = dictionary, team
        turns = _deal(dictionary.bases, _TURNS)
        self._step = np.float32(1 / (1 + len(turns[0])))
        hands = [_deal(bases, min(team.size, len(bases))) for bases in turns]
        self._shares = [_Share(dictionary, hand) for hand in zip(*hands, strict=True)]
        self._dual, self._weights = dictionary.plane(), dictionary.plane()
        self._allowed, self._least = dictionary.plane(), dictionary.plane()
        self.reset()

    def reset(self, allowed: np.ndarray | bool = True, signed: np.ndarray | bool = False) -> None:
        """Forget the dual, set every weight to 1, and take these constraints."""
        self._turn = 0
        self._dictionary.pixels(self._least)[:] = signed * np.finfo(np.float32).min
        self._dictionary.pixels(self._allowed)[:] = allowed
        self._dual[:], self._weights[:] = 0, 1
        for share in self._shares:
            share.reset()

    def reweight(self, image: np.ndarray, floor: float) -> None:
        """Set w = θ / (θ + |Θ* `image`|), the slope of the log-sum prior, with θ = `floor`."""
        theta = np.float32(floor / SCALE)
        self._team.slabs(_weigh, (image, self._weights), theta)
        self._team.each(lambda share: share.reweight(image, theta), self._shares)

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
        bound = np.float32(threshold * SCALE)
        planes = point, self._shares[0].synthesis, self._allowed, self._least, out
        self._team.slabs(_primal, planes)
        for remaining in reversed(range(iterations)):
            before = self._dictionary.pixels(out).copy() if remaining and tolerance else None
            self._ascend(out, bound)
            self._team.slabs(_primal, planes)
            if before is not None:
                change = np.square(self._dictionary.pixels(out) - before).sum()
                if change <= tolerance**2 * np.square(before).sum():
                    break

    def _ascend(self, image: np.ndarray, bound: np.float32) -> None:
        team, (first, *others) = self._team, self._shares

        def ascend(share: _Share) -> None:
            # Cleared by its own thread, since passing a plane between cores is slow.
            if share is not first:
                share.synthesis[:] = 0
            share.ascend(self._turn, image, self._step, bound)
            if share is first:
                dirac = self._dual, image, self._weights, first.synthesis
                _ascend_dirac(*dirac, self._step, bound)

        team.each(ascend, self._shares)
        self._turn = (self._turn + 1) % _TURNS
        for share in others:
            team.slabs(np.add, (first.synthesis, share.synthesis, first.synthesis))


class _Share:
    """The bases that one thread works on in each turn, and its buffers.

    A step adds its change in Θv to `synthesis`. The first share's holds the whole of Θv.
    """

    def __init__(self, dictionary: SaraDictionary, turns: Sequence[list[WaveletBasis]]) -> None:
        self._turns = [
            [(basis, aligned_zeros(basis.size), aligned_zeros(basis.size)) for basis in bases]
            for bases in turns
        ]
        self._all = [held for turn in self._turns for held in turn]
        self.synthesis = dictionary.plane()
        self._buffer = aligned_zeros(max(basis.buffer_size for basis, _, _ in self._all))
        self._lines = wavelets.line_buffer(dictionary.pitch)

    def reset(self) -> None:
        self.synthesis[:] = 0
        for _, dual, weights in self._all:
            dual[:], weights[:] = 0, 1

    def reweight(self, image: np.ndarray, theta: np.float32) -> None:
        for basis, _, weights in self._all:
            wavelets.analyse(image, basis.low, basis.high, basis.levels, self._buffer, self._lines)
            _weigh(self._buffer, weights, theta)

    def ascend(self, turn: int, image: np.ndarray, step: np.float32, bound: np.float32) -> None:
        buffer, lines = self._buffer, self._lines
        for basis, dual, weights in self._turns[turn]:
            plan = basis.low, basis.high, basis.levels
            wavelets.analyse(image, *plan, buffer, lines)
            _ascend_wavelet(dual, buffer, weights, step, bound)
            wavelets.synthesise(buffer, *plan, self.synthesis, buffer, lines)


def _deal(bases: Sequence[WaveletBasis], count: int) -> list[list[WaveletBasis]]:
    """`count` hands that cost about the same."""
    hands: list[list[WaveletBasis]] = [[] for _ in range(count)]
    for basis in sorted(bases, key=lambda basis: -len(basis.low)):
        min(hands, key=lambda hand: sum(len(held.low) for held in hand)).append(basis)
    return hands


@njit(cache=True, nogil=True, fastmath=True)
def _ascend_wavelet(
    dual: np.ndarray,
    coefficients: np.ndarray,
    weights: np.ndarray,
    step: np.float32,
    bound: np.float32,
) -> None:
    """Leaves the change in `dual` in place of the `coefficients`."""
    for i in range(len(dual)):
        old, limit = dual[i], bound * weights[i]
        dual[i] = new = min(max(old + step * coefficients[i], -limit), limit)
        coefficients[i] = new - old


@njit(cache=True, nogil=True, fastmath=True)
def _ascend_dirac(
    dual: np.ndarray,
    image: np.ndarray,
    weights: np.ndarray,
    synthesis: np.ndarray,
    step: np.float32,
    bound: np.float32,
) -> None:
    for i in range(len(dual)):
        old, limit = dual[i], bound * weights[i]
        dual[i] = new = min(max(old + step * image[i], -limit), limit)
        synthesis[i] += new - old


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _weigh(coefficients: np.ndarray, weights: np.ndarray, theta: np.float32) -> None:
    for i in range(len(weights)):
        weights[i] = theta / (theta + abs(coefficients[i]))


@njit(cache=True, nogil=True, fastmath=True)
def _primal(
    point: np.ndarray,
    synthesis: np.ndarray,
    allowed: np.ndarray,
    least: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        out[i] = allowed[i] * max(point[i] - synthesis[i], least[i])
