"""A Stokes plane and its weight from correlations, as WSClean forms them."""

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.core.stokes import CONTENTS
from mrop_plugin.io.ms.metadata import Setup


def formula(setup: Setup, plane: str) -> tuple[np.ndarray, np.float32, np.complex64]:
    """The `hands`, `sign` and `factor` that `form_plane` takes."""
    hands = setup.hands(plane)
    first, second = (CONTENTS[setup.correlations[hands[end]]][plane] for end in (0, -1))
    return np.array(hands), np.float32((second / first).real), np.complex64(0.5 / first)


def unkept_cross_hands(setup: Setup, stokes: str) -> list[int]:
    """The places of those that hold a plane which the set could give, and is not among `stokes`."""
    return [
        place
        for place, name in enumerate(setup.correlations)
        if "I" not in (planes := CONTENTS.get(name, {}))
        and any(plane not in stokes and setup.hands(plane) for plane in planes)
    ]


@njit(cache=True, nogil=True)
def holds_data(data: np.ndarray, flags: np.ndarray, hand: int) -> bool:
    """Whether that correlation of (row, channel, correlation) `data` has an unflagged value."""
    for row in range(len(data)):
        for channel in range(data.shape[1]):
            if not flags[row, channel, hand] and abs(data[row, channel, hand]) > 0:
                return True
    return False


@njit(cache=True, nogil=True)
def form_plane(
    data: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    hands: np.ndarray,  # (1 or 2,) correlations
    sign: np.float32,
    factor: np.complex64,
    channels: np.ndarray,  # (channel,) stored channels
    keep_zeros: bool,
    values_out: np.ndarray,
    differences_out: np.ndarray,
    weights_out: np.ndarray,
) -> tuple[int, int]:
    """Fill (row, channel) outputs from (row, stored channel, correlation) inputs.

    The plane is `factor` times the first of the `hands` plus `sign` times the last. It is weighted
    by the smaller of their weights, and dropped if either is flagged, not finite or a placeholder.
    `weights` may have one channel, and `data` and `differences_out` may have no rows. Half the
    hands' difference has the noise of Stokes I, and none of the unpolarised sky.
    Returns how many unflagged visibilities were not finite, and how many were placeholders.
    """
    a, b = hands[0], hands[-1]
    # One hand has twice the variance of the mean of two.
    share = np.float32(1.0 if a != b else 0.5)
    invalid, zeros = 0, 0
    for row in range(len(flags)):
        for place, channel in enumerate(channels):
            column = channel if weights.shape[1] > 1 else 0
            weight_a, weight_b = weights[row, column, a], weights[row, column, b]
            weight, value = share * min(weight_a, weight_b), np.complex64(0)
            if flags[row, channel, a] or flags[row, channel, b] or weight <= 0:
                weight = np.float32(0)
            else:
                if len(data):
                    value = (data[row, channel, a] + sign * data[row, channel, b]) * factor
                if not np.isfinite(weight_a + weight_b + value.real + value.imag):
                    weight, value = np.float32(0), np.complex64(0)
                    invalid += 1
                elif len(data) and _is_placeholder(data, row, channel, a, b):
                    zeros += 1
                    if not keep_zeros:
                        weight, value = np.float32(0), np.complex64(0)
            weights_out[row, place] = weight
            if len(data):
                values_out[row, place] = value
            if len(differences_out):
                first, second = data[row, channel, a], data[row, channel, b]
                differences_out[row, place] = _half_difference(first, second) if weight else 0
    return invalid, zeros


@njit(cache=True, nogil=True, inline="always")
def _is_placeholder(data: np.ndarray, row: int, channel: int, a: int, b: int) -> bool:
    """Whether both hands are exactly zero, or one is and so is the next channel's, if there is one.

    A correlator's integers are zero by chance in one hand of about one visibility in a thousand.
    """
    first, second = data[row, channel, a] == 0, data[row, channel, b] == 0
    if first == second:
        return first
    hand, last = (a if first else b), data.shape[1] - 1
    before = channel > 0 and data[row, channel - 1, hand] == 0
    return last == 0 or before or (channel < last and data[row, channel + 1, hand] == 0)


@njit(cache=True, nogil=True, inline="always")
def _half_difference(first: complex, second: complex) -> np.complexfloating:
    """0 for hands of one phase: they are copies, and their difference lacks the noise."""
    product = first * np.conj(second)
    copies = abs(product.imag) <= np.float32(1e-6) * abs(product.real)
    return np.complex64(0) if copies else (first - second) * np.float32(0.5)
