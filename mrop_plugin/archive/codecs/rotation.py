"""The Earth's rotation, which predicts nearly all of the antennas' positions in a block.

It only saves bytes: what it misses is stored.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.codecs.packing import least_cost
from mrop_plugin.archive.codecs.tracks import Tracks

_SIDEREAL_DAY = 86164.0989
_LARGEST = 2.0**52
_LARGEST_EXPONENT = 60
# Rounding alone leaves under this many bits for each number of a position.
_ROUNDING_BITS = 1.0


@dataclass(frozen=True, eq=False)
class Rotation:
    """A fit of the Earth's rotation, which predicts the antennas' UVW through a block.

    A track is a constant, and multiples of the sine and the cosine of the Earth's turn.

    UVW are for the middle of what was not lost of an integration, so each layer may have a delay.
    """

    exponents: np.ndarray  # (4,) each term counts in 2ⁿ steps, and a delay in 2ⁿ seconds
    coefficients: np.ndarray  # (antenna, term, 3) whole
    delays: np.ndarray  # (layer,) whole

    def positions(self, roots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(antenna, layer, 3) steps. Only plain IEEE arithmetic: every machine must round alike."""
        if abs(self.exponents.astype(float)).max() > _LARGEST_EXPONENT:
            raise ValueError("a block's tracks have an impossible unit")
        if not (abs(times) < _LARGEST).all():
            raise ValueError("a block has an impossible time")
        units = np.ldexp(1.0, self.exponents.astype(np.int32))
        terms = _terms(times - times[0] + self.delays * units[3])[None, :, :, None]
        scaled = (self.coefficients * units[:3, None])[:, None]
        fitted = (
            scaled[:, :, 0] + scaled[:, :, 1] * terms[:, :, 1] + scaled[:, :, 2] * terms[:, :, 2]
        )
        return _whole(fitted - fitted[roots, np.arange(len(times))])


def fit_rotation(tracks: Tracks, times: np.ndarray) -> Rotation:
    there, seconds = tracks.roots >= 0, times - times[0]
    usual = np.array([np.bincount(roots[roots >= 0]).argmax() for roots in tracks.roots])
    fitted = tracks.roots == usual[:, None]

    def fit(delays: np.ndarray, exponent: int) -> Rotation:
        terms = _terms(seconds + np.ldexp(delays, exponent))
        coefficients = np.linalg.pinv(terms * fitted[..., None], rcond=1e-9) @ tracks.positions
        # Finer coefficients would cost more than the few misses that they save.
        exponents = -np.frexp(len(times) * abs(terms).max(axis=0) + 2.0**-30)[1]
        whole = _whole(np.ldexp(coefficients, -exponents[:, None]))
        return Rotation(np.r_[exponents, exponent], whole, delays)

    def misses(rotation: Rotation) -> np.ndarray:
        return (tracks.positions - rotation.positions(tracks.roots, times)) * there[..., None]

    def bits(rotation: Rotation) -> float:
        return sum(map(least_cost, (*misses(rotation)[there].T, rotation.delays)))

    best = plain = fit(np.zeros(len(times), np.int64), 0)
    if bits(plain) < _ROUNDING_BITS * 3 * np.count_nonzero(there):
        return plain
    later = Rotation(plain.exponents, plain.coefficients, plain.delays + 1)
    speeds = (misses(plain) - misses(later)).astype(float)
    exponent = -math.frexp(abs(speeds).max() + 1)[1]
    for _ in range(3):
        more = _weighted_medians(misses(best), np.ldexp(speeds, exponent))
        best = fit(best.delays + _whole(more), exponent)
    return min(plain, best, key=bits)


def _weighted_medians(misses: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """(layer,) of `misses` over `speeds`, which are (antenna, layer, 3). Quick ones count most."""
    misses, speeds = (
        array.swapaxes(0, 1).reshape(array.shape[1], -1) for array in (misses, speeds)
    )
    ratios = np.divide(misses, speeds, out=np.zeros(speeds.shape), where=speeds != 0)
    order = np.argsort(ratios, axis=1)
    below = np.cumsum(np.take_along_axis(abs(speeds), order, 1), axis=1)
    layers = np.arange(len(order))
    return ratios[layers, order[layers, np.argmax(2 * below >= below[:, -1:], axis=1)]]


def _whole(values: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(values, -_LARGEST, _LARGEST)).astype(np.int64)


def _terms(seconds: np.ndarray) -> np.ndarray:
    """(layer, 3): 1, the sine, and the cosine less 1, of the Earth's turn in so many `seconds`."""
    turns = seconds / _SIDEREAL_DAY
    angle = (turns - np.rint(turns)) * math.tau
    # Taylor series, as libraries differ in the last bit of a sine.
    sine, cosine, term = np.zeros_like(angle), np.zeros_like(angle), np.ones_like(angle)
    for power in range(1, 29, 2):
        term = term * angle / power
        sine = sine + term
        term = -term * angle / (power + 1)
        cosine = cosine + term
    return np.stack([np.ones_like(angle), sine, cosine], axis=1)
