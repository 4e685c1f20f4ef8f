"""Rank-one projections: y[p] = α[p]* C β[p] for each batch.

C is Hermitian with an empty diagonal, and holds a bin's value at (antenna1, antenna2). α and β
have modulus 1. They are drawn for an antenna when a batch first needs it, a tile of projections at
a time, so the cost follows the bins and not the size of the matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.streams import PHASES, Purpose, Streams, phase_bytes, word

_TILE = 64
_VALUES_AT_ONCE = 2**18
# Rows of an antenna's scratch space: α, β, and the antenna's entry of Cβ, each real then imaginary.
_ALPHA, _BETA, _SUM = 0, 2, 4


@dataclass(frozen=True, eq=False)
class Batches:
    """Consecutive batches of some bins. Batch i has bins starts[i] to starts[i + 1]."""

    windows: Windows
    numbers: np.ndarray
    starts: np.ndarray

    def project(self, streams: Streams, values: np.ndarray, projections: int) -> np.ndarray:
        """(batch, projection), from the complex64 `values` of all the bins."""
        out = np.empty((len(self.numbers), projections), np.complex64)
        _project(*self._arguments(streams), values, out)
        return out

    def back_project(self, streams: Streams, projected: np.ndarray, values: np.ndarray) -> None:
        """Add the adjoint of `project` to `values`."""
        projected = np.ascontiguousarray(projected, np.complex64)
        _back_project(*self._arguments(streams), projected, values)

    def _arguments(self, streams: Streams) -> tuple[Any, Any, Any, Any, Any, Any, Any]:
        first, second = map(np.ascontiguousarray, (self.windows.antenna1, self.windows.antenna2))
        key = streams.key(Purpose.SKETCH)
        return key, streams.antennas, PHASES, self.numbers, self.starts, first, second


def in_batches(windows: Windows, values_each: int) -> Iterator[Batches]:
    """The batches of `windows`, few enough at a time to hold `values_each` numbers for each."""
    starts = np.flatnonzero(np.r_[True, windows.batch[1:] != windows.batch[:-1], True])
    step = max(1, _VALUES_AT_ONCE // values_each)
    for first in range(0, len(starts) - 1 if len(windows) else 0, step):
        edges = starts[first : first + step + 1]
        yield Batches(windows, windows.batch[edges[:-1]], edges)


@njit(cache=True, nogil=True, inline="always")
def _draw(
    scratch: np.ndarray, q: np.uint16, key: np.uint64, first: int, width: int, phases: np.ndarray
) -> None:
    """Fill in `width` of antenna q's α and β, in `scratch` (antenna, 6, `_TILE`)."""
    for start in range(0, width, 4):
        bits = word(key, (first + start) >> 2)
        for p in range(4):
            a, b = phase_bytes(bits, p)
            at = np.uint32(start + p)
            scratch[q, _ALPHA, at], scratch[q, _ALPHA + 1, at] = phases[a].real, phases[a].imag
            scratch[q, _BETA, at], scratch[q, _BETA + 1, at] = phases[b].real, phases[b].imag


@njit(cache=True, nogil=True, fastmath=True)
def _project(
    key: np.uint64,
    antennas: np.ndarray,  # (antenna,) keys
    phases: np.ndarray,  # (256,)
    batches: np.ndarray,  # (batch,) numbers
    starts: np.ndarray,  # (batch + 1,) bins
    antenna1: np.ndarray,  # (bin,)
    antenna2: np.ndarray,  # (bin,)
    values: np.ndarray,  # (bin,)
    out: np.ndarray,  # (batch, P), filled in
) -> None:
    s = np.zeros((len(antennas), 6, _TILE), np.float32)
    drawn, used = np.zeros(len(antennas), np.bool_), np.empty(len(antennas), np.uint16)
    total = np.empty((2, _TILE), np.float32)
    for b, batch in enumerate(batches):
        for first in range(0, out.shape[1], _TILE):
            width, count = min(_TILE, out.shape[1] - first), 0
            for k in range(starts[b], starts[b + 1]):
                i, j = np.uint16(antenna1[k]), np.uint16(antenna2[k])
                for q in (i, j):
                    if not drawn[q]:
                        _draw(s, q, word(word(key, batch), antennas[q]), first, width, phases)
                        drawn[q], used[count] = True, q
                        count += 1
                re, im = values[k].real, values[k].imag
                for p in range(width):
                    s[i, _SUM, p] += re * s[j, _BETA, p] - im * s[j, _BETA + 1, p]
                    s[i, _SUM + 1, p] += re * s[j, _BETA + 1, p] + im * s[j, _BETA, p]
                for p in range(width):
                    s[j, _SUM, p] += re * s[i, _BETA, p] + im * s[i, _BETA + 1, p]
                    s[j, _SUM + 1, p] += re * s[i, _BETA + 1, p] - im * s[i, _BETA, p]
            total[:] = 0
            for n in range(count):
                q = used[n]
                drawn[q] = False
                for p in range(width):
                    re, im = s[q, _SUM, p], s[q, _SUM + 1, p]
                    total[0, p] += s[q, _ALPHA, p] * re + s[q, _ALPHA + 1, p] * im
                    total[1, p] += s[q, _ALPHA, p] * im - s[q, _ALPHA + 1, p] * re
                    s[q, _SUM, p], s[q, _SUM + 1, p] = 0, 0
            for p in range(width):
                out[b, first + p] = complex(total[0, p], total[1, p])


@njit(cache=True, nogil=True, fastmath=True)
def _back_project(
    key: np.uint64,
    antennas: np.ndarray,  # (antenna,) keys
    phases: np.ndarray,  # (256,)
    batches: np.ndarray,  # (batch,) numbers
    starts: np.ndarray,  # (batch + 1,) bins
    antenna1: np.ndarray,  # (bin,)
    antenna2: np.ndarray,  # (bin,)
    projected: np.ndarray,  # (batch, P)
    values: np.ndarray,  # (bin,), added to
) -> None:
    s = np.zeros((len(antennas), 6, _TILE), np.float32)
    drawn_at = np.full(len(antennas), -1, np.int64)
    y = np.empty((2, _TILE), np.float32)
    tile = 0
    for b, batch in enumerate(batches):
        for first in range(0, projected.shape[1], _TILE):
            width, tile = min(_TILE, projected.shape[1] - first), tile + 1
            for p in range(width):
                y[0, p], y[1, p] = projected[b, first + p].real, projected[b, first + p].imag
            for k in range(starts[b], starts[b + 1]):
                i, j = np.uint16(antenna1[k]), np.uint16(antenna2[k])
                for q in (i, j):
                    if drawn_at[q] != tile:
                        drawn_at[q] = tile
                        _draw(s, q, word(word(key, batch), antennas[q]), first, width, phases)
                        for p in range(width):
                            re, im = s[q, _ALPHA, p], s[q, _ALPHA + 1, p]
                            s[q, _SUM, p] = re * y[0, p] - im * y[1, p]
                            s[q, _SUM + 1, p] = re * y[1, p] + im * y[0, p]
                # With g = α·y, the entry gets Σ g[i]·conj(β[j]) + conj(g[j])·β[i].
                re, im = np.float32(0), np.float32(0)
                for p in range(width):
                    gi_re, gi_im = s[i, _SUM, p], s[i, _SUM + 1, p]
                    gj_re, gj_im = s[j, _SUM, p], s[j, _SUM + 1, p]
                    bi_re, bi_im = s[i, _BETA, p], s[i, _BETA + 1, p]
                    bj_re, bj_im = s[j, _BETA, p], s[j, _BETA + 1, p]
                    re += gi_re * bj_re + gi_im * bj_im + gj_re * bi_re + gj_im * bi_im
                    im += gi_im * bj_re - gi_re * bj_im + gj_re * bi_im - gj_im * bi_re
                values[k] += complex(re, im)
