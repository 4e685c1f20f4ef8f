"""The PSFs through which spectral terms reach each other: one for each *knot* in frequency."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.core.spectrum import lagrange
from mrop_plugin.gridding.series import MOST_PIXELS
from mrop_plugin.gridding.tables import GROUP
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.operators.band import SpectralWeight
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map

# Straight lines follow the polynomials closely enough, with this many of them for each knot.
_STEPS_A_KNOT = 1.7


def knot_psfs(
    bands: Sequence[GriddedBand],
    shares: Sequence[float],
    knots: np.ndarray,
    disk_cache: DiskCache,
    width: int,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean's PSF, and `solvers.terms.Terms.psfs`. `width` are made at once."""
    pixels = 4 * bands[0].dirty.size
    together, jobs = GROUP if pixels <= MOST_PIXELS else 1, []
    for band, share in zip(bands, shares, strict=True):
        weights, factors = _spectral_weights(band, knots)
        for first in range(0, len(factors), together):
            some = slice(first, first + together)
            jobs.append((band, weights[some], (share * factors[some]).astype(np.float32)))

    def made(job: tuple[GriddedBand, Any, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        band, weights, factors = job
        return band.spectral_psfs(weights) if weights else band.wide_psf(False)[None], factors

    mean = np.zeros([2 * side for side in bands[0].dirty.shape], np.float32)
    psfs = [disk_cache.keep(np.zeros_like(mean)) for _ in knots]
    for stack, factors in threaded_map(made, jobs, width):
        for total, parts in zip((mean, *psfs), (factors.sum(axis=1), *factors.T), strict=True):
            _add(total, parts.copy(), stack)
            disk_cache.release()
        del stack
    return mean, psfs


@njit(cache=True, nogil=True, fastmath=True)
def _add(total: np.ndarray, factors: np.ndarray, stack: np.ndarray) -> None:
    """Add the (image, y, x) `stack` times its `factors` to `total`, with no array between."""
    for y in range(len(total)):
        for number in range(len(factors)):
            line, given, factor = total[y], stack[number, y], factors[number]
            for x in range(len(line) if factor else 0):
                line[x] += factor * given[x]


def _spectral_weights(
    band: GriddedBand, knots: np.ndarray
) -> tuple[list[SpectralWeight], np.ndarray]:
    """The weights of a band's PSFs, if it needs several, and their (PSF, knot) factors.

    A narrow band needs fewer than there are knots. Its weights are shared out between a few
    frequencies of its own, with no part negative, or the solver would meet negative curvature.
    """
    logs, ends = np.log(knots), np.log(band.passband.frequencies[[0, -1]])
    if len(band.spectrum) == 1:
        return [], lagrange(logs, np.log([band.passband.mean])).T
    count = 1 + math.ceil(_STEPS_A_KNOT * len(knots) * np.ptp(ends) / np.ptp(logs))
    if count >= len(knots):
        return [partial(_polynomial, logs, n) for n in range(len(knots))], np.eye(len(knots))
    places = np.linspace(ends[0], ends[1], count)
    return [partial(_tent, places, heights) for heights in np.eye(count)], lagrange(logs, places).T


def _polynomial(logs: np.ndarray, number: int, frequencies: np.ndarray) -> np.ndarray:
    return lagrange(logs, np.log(frequencies), number)


def _tent(logs: np.ndarray, heights: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.interp(np.log(frequencies), logs, heights)
