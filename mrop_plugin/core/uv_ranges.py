"""Selecting visibilities by where they lie in the uv plane."""

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.core.units import LIGHT_SPEED


@njit(cache=True, nogil=True)
def drop_by_position(
    weights: np.ndarray,  # (row, channel)
    wanted_rows: np.ndarray,  # (row,)
    uvw: np.ndarray,  # (row, 3)
    frequencies: np.ndarray,  # (channel,)
    ranges: np.ndarray,
    uv_limit: float,
) -> tuple[int, int, float]:
    """Zero the `weights` outside `ranges`, and at `uv_limit` wavelengths or more.

    `ranges` is (n, 3): low, high, and whether they are in wavelengths; none means all.
    Returns the visibilities left, those beyond the limit, and the largest |u| or |v| left.
    """
    left, beyond, reach = 0, 0, 0.0
    for row in range(len(uvw)):
        u, v, w = uvw[row, 0], uvw[row, 1], uvw[row, 2]
        length, extent = np.sqrt(u * u + v * v), max(abs(u), abs(v))
        wanted = wanted_rows[row] and np.isfinite(length + w)
        for channel, frequency in enumerate(frequencies):
            if weights[row, channel] == 0:
                continue
            per_metre = frequency / LIGHT_SPEED
            chosen = len(ranges) == 0
            for i in range(len(ranges)):
                distance = length * per_metre if ranges[i, 2] else length
                chosen = chosen or ranges[i, 0] <= distance <= ranges[i, 1]
            if wanted and chosen and extent * per_metre < uv_limit:
                left += 1
                reach = max(reach, extent * per_metre)
            else:
                weights[row, channel] = 0
                beyond += wanted and chosen
    return left, beyond, reach
