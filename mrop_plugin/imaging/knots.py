"""The PSFs through which spectral terms reach each other: one for each *knot* in frequency."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mrop_plugin.core.spectrum import lagrange
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.operators.band import SpectralWeight
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map

# Straight lines follow the polynomials closely enough, with this many of them for each knot.
_STEPS_A_KNOT = 1.7

# Rows are added this many at a time, which stay in the processor's cache.
_ROWS = 16


def knot_psfs(
    bands: Sequence[GriddedBand],
    shares: Sequence[float],
    knots: np.ndarray,
    disk_cache: DiskCache,
    width: int,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean's PSF, and `solvers.terms.Terms.psfs`. `width` are made at once."""
    jobs = [
        (band, weight, share * factors)
        for band, share in zip(bands, shares, strict=True)
        for weight, factors in _spectral_weights(band, knots)
    ]
    mean = np.zeros([2 * side for side in bands[0].dirty.shape], np.float32)
    psfs = [disk_cache.keep(np.zeros_like(mean)) for _ in knots]
    made = threaded_map(lambda job: (job[0].wide_psf(False, job[1]), job[2]), jobs, width)
    for psf, factors in made:
        for total, factor in zip((mean, *psfs), (factors.sum(), *factors), strict=True):
            for row in range(0, len(psf) if factor else 0, _ROWS):
                total[row : row + _ROWS] += np.float32(factor) * psf[row : row + _ROWS]
            disk_cache.release()
        del psf
    return mean, psfs


def _spectral_weights(
    band: GriddedBand, knots: np.ndarray
) -> list[tuple[SpectralWeight | None, np.ndarray]]:
    """The PSFs to make of a band, each with its factors in those of the `knots`.

    A narrow band needs fewer than there are knots. Its weights are shared out between a few
    frequencies of its own, with no part negative, or the solver would meet negative curvature.
    """
    logs, ends = np.log(knots), np.log(band.passband.frequencies[[0, -1]])
    if len(band.spectrum) == 1:
        return [(None, lagrange(logs, np.log([band.passband.mean]))[:, 0])]
    count = 1 + math.ceil(_STEPS_A_KNOT * len(knots) * np.ptp(ends) / np.ptp(logs))
    if count >= len(knots):
        units = enumerate(np.eye(len(knots)))
        return [(partial(_polynomial, logs, number), unit) for number, unit in units]
    places = np.linspace(ends[0], ends[1], count)
    pairs = zip(np.eye(count), lagrange(logs, places).T, strict=True)
    return [(partial(_tent, places, heights), factors) for heights, factors in pairs]


def _polynomial(logs: np.ndarray, number: int, frequencies: np.ndarray) -> np.ndarray:
    return lagrange(logs, np.log(frequencies), number)


def _tent(logs: np.ndarray, heights: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.interp(np.log(frequencies), logs, heights)
