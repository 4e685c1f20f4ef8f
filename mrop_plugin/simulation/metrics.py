"""The paper's measures of how near an image is to the truth."""

import math

import numpy as np

from mrop_plugin.core.errors import DataError, OptionError


def snr(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Score an image against the truth, as 20 log₁₀(‖truth‖ / ‖truth − estimate‖).

    Args:
        estimate: The image to score, with the shape and the unit of `truth`.
        truth: The true sky.

    Returns:
        The signal-to-noise ratio in dB, which is infinite for an exact estimate.
    """
    estimate, truth = _pair(estimate, truth)
    signal, error = np.linalg.norm(truth), np.linalg.norm(truth - estimate)
    if error == 0:
        return math.inf
    return 20 * math.log10(signal / error) if signal else -math.inf


def log_snr(estimate: np.ndarray, truth: np.ndarray, dynamic_range: float) -> float:
    """Score an image against the truth on a logarithmic scale, where faint emission counts too.

    Each pixel u is mapped to log(1 + d·u / peak). The peak is the truth's for both images, so that
    they share one scale. Negative pixels count as zero.

    Args:
        estimate: The image to score, with the shape and the unit of `truth`.
        truth: The true sky.
        dynamic_range: d, the peak over the faintest emission that is to count.

    Returns:
        The `snr` of the mapped images, in dB.
    """
    estimate, truth = _pair(estimate, truth)
    faint = _faint_level(truth, dynamic_range)
    return snr(np.log1p(np.maximum(estimate, 0) / faint), np.log1p(np.maximum(truth, 0) / faint))


def relative_error(estimate: np.ndarray, truth: np.ndarray, dynamic_range: float) -> np.ndarray:
    """Map the error of an image as a fraction of the true sky.

    Args:
        estimate: The image to score, with the shape and the unit of `truth`.
        truth: The true sky.
        dynamic_range: d, the peak over the faintest emission that is to count.

    Returns:
        An image of 1 − estimate / truth where the truth is above its peak / d, and 0 elsewhere.
    """
    estimate, truth = _pair(estimate, truth)
    bright = truth > _faint_level(truth, dynamic_range)
    return np.divide(truth - estimate, truth, out=np.zeros_like(truth), where=bright)


def _pair(estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # FITS images come with two axes of length 1, and broadcasting would hide any other mismatch.
    estimate, truth = (np.atleast_1d(np.squeeze(a)).astype(float) for a in (estimate, truth))
    if estimate.shape != truth.shape:
        raise DataError(
            f"The estimate has shape {estimate.shape} and the truth {truth.shape}: image at the "
            "truth's size."
        )
    return estimate, truth


def _faint_level(truth: np.ndarray, dynamic_range: float) -> float:
    if not 1 < dynamic_range < math.inf:
        raise OptionError(f"dynamic_range must be greater than 1, not {dynamic_range}.")
    if not truth.max() > 0:
        raise DataError("The truth is blank or has no positive pixel: give a sky with a peak.")
    return float(truth.max()) / dynamic_range
