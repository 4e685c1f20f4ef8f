"""The loops of `Series`: each visibility reads or adds to a square of uv cells.

A cell holds four complex numbers, which are those of four components, and so one vector.
Only half of the uv plane is there. A row with u < 0 is turned round, and its values conjugated.

Both loops take a `layout`, which is a tuple of:

- `uvw` (row, 3), and `scales`, from metres and hertz to columns, lines and steps of `series`;
- `frequencies` (channel,), and `wanted` (row, channel);
- `spectra` (any, 8) of the four components, and the `strides` in it of a row and of a channel;
- `kernel` (step, 8): the taps for each fraction of a cell;
- `series` (step, 8): the four components' coefficients, from the lowest w to the highest;
- `least`: the distance from the middle of `series` under which these components are negligible;
- `origin`: the column and the line of the first tap for u = v = 0;
- `taps`: a tuple as long as the kernel is wide, since numba unrolls a loop over a tuple's length.
"""

from typing import Any

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.gridding.tables import KERNEL_STEPS
from mrop_plugin.gridding.vectors import LANES, lane, load, pairs, reordered, store

# Places are whole numbers, with so many to a step of a table, and to a cell.
_FINE = 2**20
_CELL = KERNEL_STEPS * _FINE


@njit(cache=True, fastmath=True, inline="always")
def _scaled(uvw: np.ndarray, row: int, sign: float, scales: Any) -> tuple[float, float, float]:
    u, v, w = sign * uvw[row, 0], sign * uvw[row, 1], sign * uvw[row, 2]
    return u * scales[0] * _CELL, v * scales[1] * _CELL, w * scales[2] * _FINE


@njit(cache=True, fastmath=True, inline="always")
def _between(table: np.ndarray, place: int) -> Any:
    """A row of `table` (step, 8), interpolated at a `place` in units of `_FINE`."""
    start, part = LANES * (place // _FINE), np.float32(place % _FINE) * np.float32(1 / _FINE)
    before = load(table, start)
    return before + (load(table, start + LANES) - before) * pairs(part, part)


@njit(cache=True, fastmath=True, inline="always")
def _tap(taps: Any, number: int) -> Any:
    return pairs(lane(taps, number), lane(taps, number))


@njit(cache=True, fastmath=True, inline="always")
def _times(one: Any, other: Any) -> Any:
    """The four complex products."""
    real = reordered(other, (0, 0, 2, 2, 4, 4, 6, 6))
    imaginary = reordered(other, (1, 1, 3, 3, 5, 5, 7, 7)) * pairs(-1, 1)
    return one * real + reordered(one, (1, 0, 3, 2, 5, 4, 7, 6)) * imaginary


@njit(cache=True, nogil=True, fastmath=True)
def read_cells(
    layout: Any, cells: np.ndarray, visibilities: np.ndarray, first: int, last: int
) -> None:
    """Add `cells` (line, column, 8) to the rows of `visibilities` from `first` to before `last`."""
    uvw, scales, frequencies, wanted, spectra, strides, kernel, series, least, origin, taps = layout
    middle, least = len(series) // 2 * _FINE, least * _FINE
    (left, top), stride = (origin[0] * _CELL, origin[1] * _CELL), cells.shape[1] * LANES
    for row in range(first, last):
        sign = -1.0 if uvw[row, 0] < 0 else 1.0
        (u, v, w), turned = _scaled(uvw, row, sign, scales), pairs(1, sign)
        if abs(w * frequencies[-1]) < least:
            continue
        for channel in range(len(frequencies)):
            frequency = frequencies[channel]
            if not wanted[row, channel] or abs(w * frequency) < least:
                continue
            x, y = int(left + u * frequency), int(top + v * frequency)
            across, down = _between(kernel, x % _CELL), _between(kernel, y % _CELL)
            start, total = y // _CELL * stride + x // _CELL * LANES, pairs(0, 0)
            for j in range(len(taps)):
                line = load(cells, start + j * stride) * _tap(across, 0)
                for i in range(1, len(taps)):
                    line = line + load(cells, start + j * stride + i * LANES) * _tap(across, i)
                total = total + line * _tap(down, j)
            spectrum = load(spectra, LANES * (row * strides[0] + channel * strides[1]))
            factors = _times(_between(series, middle + int(w * frequency)), spectrum * turned)
            total = _times(total, factors)
            total = total + reordered(total, (4, 5, 6, 7, 0, 1, 2, 3))
            total = (total + reordered(total, (2, 3, 0, 1, 6, 7, 4, 5))) * turned
            visibilities[row, channel] += complex(lane(total, 0), lane(total, 1))


@njit(cache=True, nogil=True, fastmath=True)
def add_to_cells(
    layout: Any, visibilities: np.ndarray, cells: np.ndarray, first: int, last: int
) -> None:
    """The adjoint of `read_cells`, for the lines from `first` to before `last` alone."""
    uvw, scales, frequencies, wanted, spectra, strides, kernel, series, least, origin, taps = layout
    middle, least = len(series) // 2 * _FINE, least * _FINE
    (left, top), stride = (origin[0] * _CELL, origin[1] * _CELL), cells.shape[1] * LANES
    for row in range(len(uvw)):
        sign = -1.0 if uvw[row, 0] < 0 else 1.0
        (u, v, w), turned = _scaled(uvw, row, sign, scales), pairs(1, sign)
        if abs(w * frequencies[-1]) < least:
            continue
        one, other = (top + v * frequencies[0]) / _CELL, (top + v * frequencies[-1]) / _CELL
        if max(one, other) + len(taps) < first or min(one, other) > last:
            continue
        for channel in range(len(frequencies)):
            frequency = frequencies[channel]
            if not wanted[row, channel] or abs(w * frequency) < least:
                continue
            x, y = int(left + u * frequency), int(top + v * frequency)
            across, down = _between(kernel, x % _CELL), _between(kernel, y % _CELL)
            value = pairs(visibilities[row, channel].real, visibilities[row, channel].imag)
            spectrum = load(spectra, LANES * (row * strides[0] + channel * strides[1]))
            factors = _times(_between(series, middle + int(w * frequency)), spectrum * turned)
            value = _times(value * turned, factors * pairs(1, -1))
            start = y // _CELL * stride + x // _CELL * LANES
            for j in range(len(taps)):
                if first <= y // _CELL + j < last:
                    line = value * _tap(down, j)
                    for i in range(len(taps)):
                        at = start + j * stride + i * LANES
                        store(cells, at, load(cells, at) + line * _tap(across, i))


@njit(cache=True, nogil=True)
def extents(uvw: np.ndarray, frequencies: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(3,) the largest of |u|, |v| and |w| times a `wanted` frequency. NaN counts as infinite."""
    largest = np.zeros(3)
    for row in range(len(wanted)):
        channel = len(frequencies) - 1
        while channel >= 0 and not wanted[row, channel]:
            channel -= 1
        for axis in range(3):
            size = abs(uvw[row, axis]) * (frequencies[channel] if channel >= 0 else 0)
            largest[axis] = max(largest[axis], size if size == size else np.inf)
    return largest
