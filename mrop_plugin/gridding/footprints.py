"""The loops of `SeriesGridder`: each visibility reads or adds to a square of uv cells.

A cell holds four complex numbers, which are four terms of the series in w, and so one vector.
Only half of the uv plane is there. A row with u < 0 is turned round, and its values conjugated.

Both loops take a `layout`, which is a tuple of:

- `uvw` (row, 3), and `scales`, from metres and hertz to columns, lines and steps of `series`;
- `frequencies` (channel,), and `wanted` (row, channel);
- `kernel` (step, 8): the taps for each fraction of a cell;
- `series` (step, 8): the four terms' coefficients, from the lowest w to the highest;
- `least`: the distance from the middle of `series` under which these terms are negligible;
- `origin`: the column and the line of the first tap for u = v = 0;
- `taps`: a tuple as long as the kernel is wide, since numba unrolls a loop over a tuple's length.
"""

from typing import Any

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.gridding.vectors import LANES, lane, load, pairs, store, swapped


@njit(cache=True, fastmath=True, inline="always")
def _scaled(uvw: np.ndarray, row: int, sign: float, scales: Any) -> tuple[float, float, float]:
    u, v, w = sign * uvw[row, 0], sign * uvw[row, 1], sign * uvw[row, 2]
    return u * scales[0], v * scales[1], w * scales[2]


@njit(cache=True, fastmath=True, inline="always")
def _between(table: np.ndarray, place: float) -> Any:
    """A row of `table` (step, 8), interpolated at a `place` between its steps."""
    step = int(place)
    before, part = load(table, LANES * step), np.float32(place - step)
    return before + (load(table, LANES * (step + 1)) - before) * pairs(part, part)


@njit(cache=True, fastmath=True, inline="always")
def _tap(taps: Any, number: int) -> Any:
    return pairs(lane(taps, number), lane(taps, number))


@njit(cache=True, fastmath=True, inline="always")
def _sum_of_pairs(vector: Any, first: int) -> float:
    near, far = lane(vector, first) + lane(vector, first + 2), lane(vector, first + 4)
    return near + (far + lane(vector, first + 6))


@njit(cache=True, nogil=True, fastmath=True)
def read_cells(
    layout: Any, cells: np.ndarray, visibilities: np.ndarray, first: int, last: int
) -> None:
    """Add `cells` (line, column, 8) to the rows of `visibilities` from `first` to before `last`."""
    uvw, scales, frequencies, wanted, kernel, series, least, origin, taps = layout
    steps, middle, stride = len(kernel) - 2, len(series) // 2, cells.shape[1] * LANES
    for row in range(first, last):
        sign = -1.0 if uvw[row, 0] < 0 else 1.0
        u, v, w = _scaled(uvw, row, sign, scales)
        if abs(w * frequencies[-1]) < least:
            continue
        for channel in range(len(frequencies)):
            frequency = frequencies[channel]
            if not wanted[row, channel] or abs(w * frequency) < least:
                continue
            x, y = origin[0] + u * frequency, origin[1] + v * frequency
            across = _between(kernel, (x - int(x)) * steps)
            down = _between(kernel, (y - int(y)) * steps)
            start, total = int(y) * stride + int(x) * LANES, pairs(0, 0)
            for j in range(len(taps)):
                line = load(cells, start + j * stride) * _tap(across, 0)
                for i in range(1, len(taps)):
                    line = line + load(cells, start + j * stride + i * LANES) * _tap(across, i)
                total = total + line * _tap(down, j)
            factors = _between(series, middle + w * frequency)
            alike, crossed = total * factors, total * swapped(factors)
            real = _sum_of_pairs(alike, 0) - _sum_of_pairs(alike, 1)
            imaginary = _sum_of_pairs(crossed, 0) + _sum_of_pairs(crossed, 1)
            visibilities[row, channel] += complex(real, np.float32(sign) * imaginary)


@njit(cache=True, nogil=True, fastmath=True)
def add_to_cells(
    layout: Any, visibilities: np.ndarray, cells: np.ndarray, first: int, last: int
) -> None:
    """The adjoint of `read_cells`, for the lines from `first` to before `last` alone."""
    uvw, scales, frequencies, wanted, kernel, series, least, origin, taps = layout
    steps, middle, stride = len(kernel) - 2, len(series) // 2, cells.shape[1] * LANES
    for row in range(len(uvw)):
        sign = -1.0 if uvw[row, 0] < 0 else 1.0
        u, v, w = _scaled(uvw, row, sign, scales)
        if abs(w * frequencies[-1]) < least:
            continue
        one, other = origin[1] + v * frequencies[0], origin[1] + v * frequencies[-1]
        if max(one, other) + len(taps) < first or min(one, other) > last:
            continue
        for channel in range(len(frequencies)):
            frequency = frequencies[channel]
            if not wanted[row, channel] or abs(w * frequency) < least:
                continue
            x, y = origin[0] + u * frequency, origin[1] + v * frequency
            across = _between(kernel, (x - int(x)) * steps)
            down = _between(kernel, (y - int(y)) * steps)
            real = visibilities[row, channel].real
            imaginary = np.float32(sign) * visibilities[row, channel].imag
            factors = _between(series, middle + w * frequency)
            value = factors * pairs(real, -real) + swapped(factors) * pairs(imaginary, imaginary)
            start = int(y) * stride + int(x) * LANES
            for j in range(len(taps)):
                if first <= int(y) + j < last:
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
