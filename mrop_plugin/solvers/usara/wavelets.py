"""Orthonormal 2-D wavelet transforms with a zero boundary, as PyWavelets' `mode="zero"`.

Along an axis, analysis is c[i] = Σₖ f[k]·x[2i + 1 − k], and synthesis is its adjoint. Each level
is done a row at a time, so the half-transformed image never leaves the cache.

Everything is flat float32. A plane's rows lie `stride` apart: its width, rounded up to `VECTOR`.
`low` and `high` are the (tap,) filters. `levels` is (level + 1, 5): for the image and each level,
its height, width and stride, and where its details and its approximation start in a basis's buffer.
"""

import numpy as np

from mrop_plugin.core.jit import njit

HEIGHT, WIDTH, STRIDE, DETAILS, APPROXIMATION = range(5)

#: Rows are a multiple of this long, so that their loops fill the processor's vector registers.
VECTOR = 16


def line_buffer(stride: int) -> np.ndarray:
    """Working space for an image of that `stride`: six lines, with room for a filter's overhang."""
    return np.zeros(6 * (stride + 4 * VECTOR), np.float32)


# Unsigned indices spare the test for negative ones, which would keep a loop from being vectorised.
# numba's own inline="always" counts references at each call, and is twice as slow as `forceinline`.
@njit(cache=True, nogil=True, fastmath=True, forceinline=True)
def _mix(
    target: np.ndarray,
    places: tuple[int, int],
    matrix: tuple[float, float, float, float],
    one: tuple[np.ndarray, int],
    other: tuple[np.ndarray, int],
    count: int,
) -> None:
    """Add a 2 × 2 `matrix` times two lines, each an array and a start, to two lines of `target`."""
    (f, g, h, k), p, q = matrix, np.uint64(places[0]), np.uint64(places[1])
    for x in range(np.uint64(count)):
        u, v = one[0][np.uint64(one[1]) + x], other[0][np.uint64(other[1]) + x]
        target[p + x] += f * u + g * v
        target[q + x] += h * u + k * v


@njit(cache=True, nogil=True, forceinline=True)
def _clear(target: np.ndarray, places: tuple[int, ...], count: int) -> None:
    for start in places:
        for x in range(np.uint64(count)):
            target[np.uint64(start) + x] = 0


@njit(cache=True, nogil=True, fastmath=True)
def analyse(
    image: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Write the coefficients of `image` to `out`. Their padding comes out as zero."""
    line = len(lines) // 6
    even, odd = 2 * line + VECTOR, 3 * line + VECTOR
    for level in range(1, len(levels)):
        source = image if level == 1 else out
        fine, coarse = levels[level - 1], levels[level]
        height, width, stride, origin = fine[HEIGHT], fine[WIDTH], fine[STRIDE], fine[APPROXIMATION]
        short, band = coarse[STRIDE], coarse[HEIGHT] * coarse[STRIDE]
        _clear(lines, (2 * line,), 2 * line)
        for row in range(coarse[HEIGHT]):
            # Down the columns, two taps at a time, into a low line and a high one.
            _clear(lines, (0, line), stride)
            for k in range(0, len(low), 2):
                y = 2 * row - k
                if 0 <= y < height:
                    at, below = origin + y * stride, y + 1 < height
                    taps = low[k] * below, low[k + 1], high[k] * below, high[k + 1]
                    lower = source, at + stride * below
                    _mix(lines, (0, line), taps, lower, (source, at), stride)

            # Along each, with even and odd columns parted so that the filter reads neighbours.
            for part, first in enumerate((coarse[APPROXIMATION], coarse[DETAILS])):
                lines[part * line + width] = 0
                for x in range(np.uint64((width + 1) // 2)):
                    lines[np.uint64(even) + x] = lines[np.uint64(part * line) + x + x]
                    lines[np.uint64(odd) + x] = lines[np.uint64(part * line + 1) + x + x]
                places = first + row * short, coarse[DETAILS] + (1 + part) * band + row * short
                _clear(out, places, short)
                for k in range(0, len(low), 2):
                    taps = low[k], low[k + 1], high[k], high[k + 1]
                    _mix(out, places, taps, (lines, odd - k // 2), (lines, even - k // 2), short)


@njit(cache=True, nogil=True, fastmath=True)
def synthesise(
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    levels: np.ndarray,
    image: np.ndarray,
    scratch: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Add the image of the coefficients `values` to `image`, whose padding is left meaningless."""
    line = len(lines) // 6
    even, odd = 4 * line, 5 * line
    for level in range(len(levels) - 1, 0, -1):
        source = values if level == len(levels) - 1 else scratch
        target = image if level == 1 else scratch
        fine, coarse = levels[level - 1], levels[level]
        height, stride, origin = fine[HEIGHT], fine[STRIDE], fine[APPROXIMATION]
        short, band = coarse[STRIDE], coarse[HEIGHT] * coarse[STRIDE]
        half = -(-stride // (2 * VECTOR)) * VECTOR
        for pair in range((height + 1) // 2):
            # Down the columns, into a low and a high line for an even row and for an odd one.
            _clear(lines, (0, line, 2 * line, 3 * line), short)
            for k in range(0, len(low), 2):
                taps, down = (low[k + 1], high[k + 1], low[k], high[k]), (pair + k // 2) * short
                smooth, at = coarse[APPROXIMATION] + down, coarse[DETAILS] + down
                _mix(lines, (0, 2 * line), taps, (source, smooth), (values, at), short)
                at += band
                _mix(lines, (line, 3 * line), taps, (values, at), (values, at + band), short)

            # Along each of the two rows, into its even and its odd columns.
            for row in range(2 * pair, min(2 * pair + 2, height)):
                _clear(lines, (even, odd), half)
                for k in range(0, len(low), 2):
                    taps, at = (low[k + 1], high[k + 1], low[k], high[k]), 2 * line * (row % 2)
                    at += k // 2
                    _mix(lines, (even, odd), taps, (lines, at), (lines, at + line), half)
                at = origin + row * stride
                _clear(target, (at,), stride if level > 1 else 0)
                for x in range(np.uint64(stride // 2)):
                    target[np.uint64(at) + x + x] += lines[np.uint64(even) + x]
                    target[np.uint64(at + 1) + x + x] += lines[np.uint64(odd) + x]
