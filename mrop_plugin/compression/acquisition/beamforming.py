"""Rank-one projections straight from voltages, by random beamforming.

With C the voltages' sample covariance and A = Σ λ·w wᵀ the amplitude weights,

    α*(A ⊙ C)β = Σ λ · mean(μ · conj(ν)),    μ = (α ⊙ w)* x,    ν = (β ⊙ w)* x

so each projection takes 2R beams, and C is never formed.
"""

import numpy as np

from mrop_plugin.compression.acquisition.decomposition import Decomposition

_VALUES_AT_ONCE = 2**16


def antenna_powers(voltages: np.ndarray) -> np.ndarray:
    """The diagonal of C, from complex (antenna, sample) `voltages`."""
    parts = voltages.real, voltages.imag
    squares = [np.einsum("qi,qi->q", part, part, dtype=float) for part in parts]
    return (squares[0] + squares[1]) / voltages.shape[1]


def beamform(
    voltages: np.ndarray,
    powers: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    weights: Decomposition,
) -> np.ndarray:
    """(projection,) values of α*(A ⊙ C)β without C's diagonal; α and β are (projection, antenna).

    Antennas with no weight are not read, so they may hold anything.
    """
    live = np.flatnonzero(weights.vectors.any(axis=0))
    # Double precision: the receivers' own power, taken off below, can dwarf the sky's.
    left, right = (sketch[:, live].conj().astype(complex) for sketch in (alpha, beta))
    samples, step = voltages.shape[1], max(1, _VALUES_AT_ONCE // max(left.shape))
    total = np.zeros(len(alpha), complex)
    for start in range(0, samples, step):
        piece = voltages[live, start : start + step].astype(complex, copy=False)
        for value, vector in zip(weights.values, weights.vectors[:, live], strict=True):
            mu, nu = (left * vector) @ piece, (right * vector) @ piece
            total += value * np.vecdot(nu, mu)
    bias = (left * right.conj()) @ (weights.diagonal[live] * powers[live])
    return total / samples - bias
