"""Orthonormal 2-D wavelet transforms with a zero boundary, as PyWavelets' `mode="zero"`.

Along an axis, analysis is c[i] = Σₖ f[k]·x[2i + 1 − k], and synthesis is its adjoint. Each level
is done a row at a time, so the half-transformed image never leaves the cache.

Everything is flat float32. A plane's rows lie `pitch` apart: its width, rounded up to whole
vectors. `levels` has a row (height, width, pitch, details, approximation) for the image and for
each level; the last two say where that level's planes start in a basis's buffer.
"""

import numpy as np

from mrop_plugin.jit import njit
from mrop_plugin.usara.lanes import (
    LANES,
    evens,
    fma,
    load,
    odds,
    spread,
    store,
    weave_first,
    weave_second,
    zeros,
)

HEIGHT, WIDTH, PITCH, DETAILS, APPROXIMATION = range(5)

# Room at each end of a line for a filter's overhang and for a vector's.
MARGIN = 3 * LANES


def line_buffer(pitch: int) -> np.ndarray:
    """Working space for the transforms of an image whose rows lie `pitch` apart."""
    return np.zeros((4, pitch // 2 + 2 * MARGIN), np.float32)


@njit(cache=True, nogil=True)
def analyse(
    image: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Write the coefficients of `image` to `out`. Their padding comes out as zero."""
    taps, line = len(low), lines.shape[1]
    low_even, low_odd = MARGIN, MARGIN + line
    high_even, high_odd = MARGIN + 2 * line, MARGIN + 3 * line
    for start in (low_even, low_odd, high_even, high_odd):
        store(lines, start - LANES, zeros())

    for level in range(1, len(levels)):
        source = image if level == 1 else out
        fine, coarse = levels[level - 1], levels[level]
        height, width, pitch, origin = fine[HEIGHT], fine[WIDTH], fine[PITCH], fine[APPROXIMATION]
        coarse_pitch, band = coarse[PITCH], coarse[HEIGHT] * coarse[PITCH]
        for row in range(coarse[HEIGHT]):
            # Down the columns. Even and odd columns are parted, so that the filter along the
            # row reads neighbours although it decimates.
            first, last = max(0, 2 * row + 2 - height), min(taps, 2 * row + 2)
            for x in range(0, pitch, 2 * LANES):
                beside = LANES if x + LANES < pitch else 0
                low_0 = low_1 = high_0 = high_1 = zeros()
                for k in range(first, last):
                    at = origin + (2 * row + 1 - k) * pitch + x
                    left, right = load(source, at), load(source, at + beside)
                    f, g = spread(low, k), spread(high, k)
                    low_0, low_1 = fma(f, left, low_0), fma(f, right, low_1)
                    high_0, high_1 = fma(g, left, high_0), fma(g, right, high_1)
                store(lines, low_even + x // 2, evens(low_0, low_1))
                store(lines, low_odd + x // 2, odds(low_0, low_1))
                store(lines, high_even + x // 2, evens(high_0, high_1))
                store(lines, high_odd + x // 2, odds(high_0, high_1))
            for past in (0, LANES):
                store(lines, low_even + (width + 1) // 2 + past, zeros())
                store(lines, low_odd + width // 2 + past, zeros())
                store(lines, high_even + (width + 1) // 2 + past, zeros())
                store(lines, high_odd + width // 2 + past, zeros())

            # Along the row.
            approximation = coarse[APPROXIMATION] + row * coarse_pitch
            details = coarse[DETAILS] + row * coarse_pitch
            for x in range(0, coarse_pitch, LANES):
                smooth = horizontal = vertical = diagonal = zeros()
                for m in range(taps // 2):
                    lows, highs = load(lines, low_odd + x - m), load(lines, high_odd + x - m)
                    f, g = spread(low, 2 * m), spread(high, 2 * m)
                    smooth, vertical = fma(f, lows, smooth), fma(g, lows, vertical)
                    horizontal, diagonal = fma(f, highs, horizontal), fma(g, highs, diagonal)
                    lows, highs = load(lines, low_even + x - m), load(lines, high_even + x - m)
                    f, g = spread(low, 2 * m + 1), spread(high, 2 * m + 1)
                    smooth, vertical = fma(f, lows, smooth), fma(g, lows, vertical)
                    horizontal, diagonal = fma(f, highs, horizontal), fma(g, highs, diagonal)
                store(out, approximation + x, smooth)
                store(out, details + x, horizontal)
                store(out, details + band + x, vertical)
                store(out, details + 2 * band + x, diagonal)


@njit(cache=True, nogil=True)
def synthesise(
    coefficients: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    levels: np.ndarray,
    image: np.ndarray,
    scratch: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Add the image of `coefficients` to `image`, whose padding is left meaningless."""
    half, line = len(low) // 2, lines.shape[1]
    for level in range(len(levels) - 1, 0, -1):
        source = coefficients if level == len(levels) - 1 else scratch
        target = image if level == 1 else scratch
        fine, coarse = levels[level - 1], levels[level]
        height, pitch, origin = fine[HEIGHT], fine[PITCH], fine[APPROXIMATION]
        coarse_pitch, band = coarse[PITCH], coarse[HEIGHT] * coarse[PITCH]
        approximation, details = coarse[APPROXIMATION], coarse[DETAILS]
        for pair in range((height + 1) // 2):
            # Down the columns, for an even and an odd row at once.
            for x in range(0, coarse_pitch, LANES):
                even_low = even_high = odd_low = odd_high = zeros()
                for m in range(half):
                    at = (pair + m) * coarse_pitch + x
                    lows = load(source, approximation + at)
                    highs = load(coefficients, details + band + at)
                    f, g = spread(low, 2 * m + 1), spread(low, 2 * m)
                    even_low, even_high = fma(f, lows, even_low), fma(f, highs, even_high)
                    odd_low, odd_high = fma(g, lows, odd_low), fma(g, highs, odd_high)
                    lows = load(coefficients, details + at)
                    highs = load(coefficients, details + 2 * band + at)
                    f, g = spread(high, 2 * m + 1), spread(high, 2 * m)
                    even_low, even_high = fma(f, lows, even_low), fma(f, highs, even_high)
                    odd_low, odd_high = fma(g, lows, odd_low), fma(g, highs, odd_high)
                store(lines, x, even_low)
                store(lines, line + x, even_high)
                store(lines, 2 * line + x, odd_low)
                store(lines, 3 * line + x, odd_high)

            # Along each of the two rows.
            for row in range(2 * pair, min(2 * pair + 2, height)):
                start = 2 * line * (row - 2 * pair)
                for x in range(0, pitch, 2 * LANES):
                    at, wide = origin + row * pitch + x, x + LANES < pitch
                    even = odd = zeros()
                    if level == 1:
                        left, right = load(target, at), load(target, at + LANES * wide)
                        even, odd = evens(left, right), odds(left, right)
                    for m in range(half):
                        lows = load(lines, start + x // 2 + m)
                        highs = load(lines, start + line + x // 2 + m)
                        even = fma(spread(low, 2 * m + 1), lows, even)
                        odd = fma(spread(low, 2 * m), lows, odd)
                        even = fma(spread(high, 2 * m + 1), highs, even)
                        odd = fma(spread(high, 2 * m), highs, odd)
                    store(target, at, weave_first(even, odd))
                    if wide:
                        store(target, at + LANES, weave_second(even, odd))
