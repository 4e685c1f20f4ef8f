"""Stokes I and its weight from correlations, as WSClean forms them."""

import numpy as np
from numba import njit

from mrop_plugin.units import LIGHT_SPEED


@njit(cache=True, nogil=True)
def stokes_i(
    data: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    hands: np.ndarray,
    channels: np.ndarray,
    values_out: np.ndarray,
    differences_out: np.ndarray,
    weights_out: np.ndarray,
) -> int:
    """Fill (row, channel) outputs from (row, stored channel, correlation) inputs.

    Stokes I is the mean of the `hands`, weighted by the smaller of their weights, and dropped if
    either is flagged or not finite. `weights` may have one channel, and `data` may have no rows.
    Half the hands' difference has the same noise, and none of the unpolarised sky.
    Returns how many unflagged samples were not finite.
    """
    a, b = hands[0], hands[-1]
    # One hand has twice the variance of the mean of two.
    share = np.float32(1.0 if a != b else 0.5)
    invalid = 0
    for row in range(len(flags)):
        for place, channel in enumerate(channels):
            own = channel if weights.shape[1] > 1 else 0
            weight_a, weight_b = weights[row, own, a], weights[row, own, b]
            weight, value = share * min(weight_a, weight_b), np.complex64(0)
            if flags[row, channel, a] or flags[row, channel, b] or weight <= 0:
                weight = np.float32(0)
            else:
                if len(data):
                    value = (data[row, channel, a] + data[row, channel, b]) * np.float32(0.5)
                if not np.isfinite(weight_a + weight_b + value.real + value.imag):
                    weight, value = np.float32(0), np.complex64(0)
                    invalid += 1
            weights_out[row, place] = weight
            if len(data):
                values_out[row, place] = value
                first, second = data[row, channel, a], data[row, channel, b]
                differences_out[row, place] = _half_difference(first, second) if weight else 0
    return invalid


@njit(cache=True, nogil=True, inline="always")
def _half_difference(first: complex, second: complex) -> np.complexfloating:
    """0 for hands of one phase: they are copies, and their difference lacks the noise."""
    product = first * np.conj(second)
    copies = abs(product.imag) <= np.float32(1e-6) * abs(product.real)
    return np.complex64(0) if copies else (first - second) * np.float32(0.5)


@njit(cache=True, nogil=True)
def drop_by_position(
    weights: np.ndarray,
    wanted_rows: np.ndarray,
    uvw: np.ndarray,
    frequencies: np.ndarray,
    ranges: np.ndarray,
    uv_limit: float,
) -> tuple[int, int, float]:
    """Zero the weights of samples that lie outside `ranges`, or at `uv_limit` wavelengths or more.

    `ranges` is (n, 3): low, high, and whether they are in wavelengths; none means all.
    Returns the samples left, those beyond the limit, and the largest |u| or |v| left.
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
