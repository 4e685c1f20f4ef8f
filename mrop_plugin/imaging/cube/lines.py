"""Which planes of a cube hold more than noise, and the smooth part that they all share."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.ndimage import binary_dilation

from mrop_plugin.core.noise import robust_rms

# Noise alone passes in about one plane of so many.
_FALSE_ALARM = 1 / 300
# Extended emission is looked for in squares that are so many beams wide, if an image has at least
# the second number of those a side.
_SQUARES, _FEWEST_SQUARES = (2, 4, 8), 8
# The first guess at the continuum is the median of so many planes, so many pixels at a time.
_SOME, _SLAB = 33, 2**18
# At least so many planes are taken to have no line, or this part of them.
_FEWEST_FREE, _LEAST_PART = 2, 0.1


def excess(image: np.ndarray, noise: float, beam: float, signed: bool = True) -> float:
    """Its strongest feature, over the height that noise could reach. `beam` is in pixels.

    It is over 1 if the plane holds a source. `noise` is the least that its rms is taken to be.
    """
    best = 0.0
    for side in (1, *(max(round(beams * beam), 2) for beams in _SQUARES)):
        if side > 1 and len(image) < _FEWEST_SQUARES * side:
            break
        # Squares overlap by half, so that no source is cut into four.
        half = max(side // 2, 1)
        cut = image[: len(image) // half * half, : len(image) // half * half]
        means = cut.reshape(-1, half, len(cut) // half, half).mean(axis=(1, 3)) if half > 1 else cut
        means = (
            means[1:, 1:] + means[:-1, 1:] + means[1:, :-1] + means[:-1, :-1] if side > 1 else means
        )
        if rms := max(robust_rms(means), noise * (side == 1)):
            sigmas = math.sqrt(
                2 * math.log(min(means.size, 4 * image.size / beam**2) / _FALSE_ALARM)
            )
            best = max(best, float((abs(means) if signed else means).max()) / (sigmas * rms))
    return best


class Baseline:
    """The spectral baseline of a cube: the smooth part that all its planes share.

    For each pixel, a polynomial of that `order` that is fitted to the `free` planes.

    `noises` (plane,) are NaN for a plane that has no data.
    """

    def __init__(
        self, planes: Sequence[np.ndarray], noises: np.ndarray, free: np.ndarray, order: int
    ) -> None:
        used = np.flatnonzero(free).tolist()
        self._basis = legendre.legvander(np.linspace(-1, 1, len(noises)), min(order, len(used) - 1))
        roots = np.nanmin(noises) / noises[used] if np.nanmin(noises) else np.ones(len(used))
        solver = (np.linalg.pinv(self._basis[used] * roots[:, None]) * roots).astype(np.float32)
        self._terms = np.zeros((len(solver), *planes[used[0]].shape), np.float32)
        for number, factors in zip(used, solver.T, strict=True):
            self._terms += factors[:, None, None] * planes[number]

    def at(self, plane: int) -> np.ndarray:
        return np.tensordot(self._basis[plane].astype(np.float32), self._terms, 1)


def line_free(
    planes: Sequence[np.ndarray], noises: np.ndarray, beam: float, order: int
) -> tuple[np.ndarray, bool]:
    """(plane,) those that hold only a continuum of that `order`; and whether enough truly do.

    A line moves across the sky with frequency, so most of any one pixel's channels are free of it.
    Their median therefore starts the search. If too few planes are free, the quietest stand in.
    """
    live = np.flatnonzero(np.isfinite(noises)).tolist()
    fewest = min(max(_FEWEST_FREE, order + 1, round(_LEAST_PART * len(live))), len(live))
    median = _median([planes[n] for n in live[:: -(-len(live) // _SOME)]])
    scores, free = np.full(len(noises), np.inf), np.zeros(len(noises), bool)
    scores[live] = [excess(planes[n] - median, noises[n], beam) for n in live]
    for _ in range(2):
        free = scores <= max(1, np.sort(scores)[fewest - 1])
        baseline = Baseline(planes, noises, free, order)
        scores[live] = [excess(planes[n] - baseline.at(n), noises[n], beam) for n in live]
    # A line's wings lie under the noise of one plane.
    clear = np.isfinite(noises) & ~binary_dilation(np.isfinite(scores) & (scores > 1))
    free = clear if clear.sum() >= fewest else scores <= max(1, np.sort(scores)[fewest - 1])
    return free, bool((scores <= 1).sum() >= fewest)


def _median(planes: Sequence[np.ndarray]) -> np.ndarray:
    rows = max(1, _SLAB // planes[0].shape[1])
    slabs = (
        [plane[start : start + rows] for plane in planes]
        for start in range(0, len(planes[0]), rows)
    )
    return np.concatenate([np.median(slab, axis=0) for slab in slabs])
