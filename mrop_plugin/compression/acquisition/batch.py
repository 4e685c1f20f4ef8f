"""One batch as the caller gives it, checked and turned into values for each baseline."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from mrop_plugin.archive.codecs.levels import rounded_weights
from mrop_plugin.compression.acquisition.instrument import Instrument
from mrop_plugin.core.arguments import checked_array, checked_uvw
from mrop_plugin.core.errors import DataError

# Far above single precision's rounding, and far below a missing or unconjugated triangle.
_ASYMMETRY = 1e-3
# Products of two stay within the range that the coverage can code.
_LEAST_WEIGHT, _GREATEST_WEIGHT = 1e-18, 1e18


@dataclass(frozen=True, eq=False)
class Batch:
    """The checked coverage and weights of one integration of one channel."""

    time: float
    channel: int
    uvw: np.ndarray  # (antenna, 3), in the caller's order
    weights: np.ndarray  # (baseline,) natural weights as they will be decoded; 0 if unusable
    not_finite: int
    beyond_grid: int
    zeros: int
    zero_uvw: int
    blank: bool = False  # whether its data are all zero, and kept

    @classmethod
    def of(
        cls,
        instrument: Instrument,
        finite: np.ndarray,
        zero: np.ndarray,
        time: float,
        channel: int,
        uvw: ArrayLike,
        weights: ArrayLike | None,
        flags: ArrayLike | None,
    ) -> "Batch":
        """`finite` tells which baselines' data are numbers, and `zero` which are placeholders."""
        frequencies = instrument.band.frequencies
        time = float(checked_array(time, "time", "iuf", ()))
        if not np.isfinite(time):
            raise DataError(f"`time` is {time}: give the integration's midpoint in seconds.")
        if not (isinstance(channel, Integral) and 0 <= channel < len(frequencies)):
            raise DataError(
                f"`channel` is {channel!r}: give a place in `frequencies`, from 0 to "
                f"{len(frequencies) - 1}."
            )
        uvw, channel = checked_uvw(uvw, "uvw", (len(instrument.names), 3)).copy(), int(channel)
        natural = _natural_weights(instrument, weights, _flagged(instrument, flags))
        within = instrument.within_grid(uvw, frequencies[[channel]])[:, 0]
        first, second = instrument.given_pairs
        wanted, losses = natural > 0, []
        for lost in (~finite, ~within, zero, (uvw[first] == uvw[second]).all(axis=1)):
            losses.append(int(np.sum(wanted & lost)))
            wanted &= ~lost
        return cls(time, channel, uvw, natural * wanted, *losses)


def baseline_visibilities(instrument: Instrument, given: ArrayLike) -> np.ndarray:
    """(2, baseline): each entry, and the conjugate of its mirror image."""
    count, (first, second) = len(instrument.names), instrument.given_pairs
    matrix = checked_array(given, "visibilities", "iufc", (count, count))
    return np.array([matrix[first, second], matrix[second, first].conj()], complex)


def usable_visibilities(both: np.ndarray, batch: Batch) -> np.ndarray:
    """(baseline,) values from `baseline_visibilities`, and zero where the batch has no weight."""
    values, mirrored = np.where(batch.weights > 0, both, 0)
    if np.abs(values - mirrored).max() > _ASYMMETRY * np.abs(values).max():
        raise DataError(
            "`visibilities` is not Hermitian: fill both triangles, with [j, i] the conjugate of "
            "[i, j]."
        )
    return values


def checked_voltages(instrument: Instrument, given: ArrayLike) -> np.ndarray:
    voltages = checked_array(given, "voltages", "iufc", (len(instrument.names), "sample"))
    if not np.iscomplexobj(voltages):
        raise DataError("`voltages` are real: give one channel's complex baseband samples.")
    return voltages


def _flagged(instrument: Instrument, given: ArrayLike | None) -> np.ndarray:
    count, (first, second) = len(instrument.names), instrument.given_pairs
    if given is None:
        return np.zeros(len(first), bool)
    flags = checked_array(given, "flags", "biu", (count,), (count, count)).astype(bool)
    if flags.ndim == 1:
        return flags[first] | flags[second]
    return flags[first, second] | flags[second, first]


def _natural_weights(
    instrument: Instrument, given: ArrayLike | None, flagged: np.ndarray
) -> np.ndarray:
    count, (first, second) = len(instrument.names), instrument.given_pairs
    if given is None:
        return (~flagged).astype(np.float32)
    weights = checked_array(given, "weights", "iuf", (count,), (count, count)).astype(float)
    if weights.ndim == 1:
        both = np.array([weights[first], weights[second]])
    else:
        both = np.array([weights[first, second], weights[second, first]])
    both[:, flagged] = 0
    if not ((both == 0) | ((both >= _LEAST_WEIGHT) & (both <= _GREATEST_WEIGHT))).all():
        raise DataError(
            f"An unflagged weight is negative, not finite, or outside {_LEAST_WEIGHT:g} to "
            f"{_GREATEST_WEIGHT:g}: flag it, or scale the weights."
        )
    if weights.ndim == 1:
        # Rounded antenna by antenna, so that their products are still of rank one.
        return rounded_weights(rounded_weights(both).prod(axis=0, keepdims=True))[0]
    if not np.allclose(both[0], both[1], rtol=_ASYMMETRY, atol=0):
        raise DataError("`weights` is not symmetric: fill both triangles alike.")
    return rounded_weights(both[:1])[0]
