"""How high the errors stand in an image, and what stands out from them."""

from typing import Any

import numpy as np

#: A peak is emission from this many times the errors' rms. Noise does that once in 3 million beams.
SIGNIFICANT = 5.0
# Errors, and not noise, limit an image whose rms is this many times the noise.
_LIMITED = 1.5
#: Errors of calibration reach up to this part of the peak that they come from.
ERRORS_OF_PEAK = 0.03
# Errors have longer tails than noise, and dig up to so many times their rms.
_DEEPEST = 7.0
# Enough pixels for a median to 1%.
_MOST_PIXELS = 2**17


def robust_scatter(errors: np.ndarray, axis: tuple[int, ...] | None = None) -> Any:
    """The rms of Gaussian errors with the same median size."""
    median = np.median(abs(errors), axis)
    return (median if axis else float(median)) / 0.6745


def robust_rms(image: np.ndarray) -> float:
    """The `robust_scatter` of an image, from only some of its pixels if it is large.

    Pixels that are exactly 0, as where no pointing of a mosaic reaches, do not count.
    """
    stride = 1 + int((image.size / _MOST_PIXELS) ** 0.5)
    pixels = image[::stride, ::stride]
    return robust_scatter(pixels[pixels != 0]) if pixels.any() else 0.0


def limited_by_errors(level: float, noise: float) -> bool:
    return level > _LIMITED * noise


def deepest_error(level: float, noise: float, peak: float) -> float:
    """The depth from which a hole is negative emission. Calibration errors scale with `peak`."""
    return max(_DEEPEST * level, ERRORS_OF_PEAK * peak * limited_by_errors(level, noise))
