"""One restoring beam for all the planes of a cube."""

import math
from collections.abc import Sequence

import numpy as np
from ducc0 import fft
from scipy.linalg import eigvalsh

from mrop_plugin.products.beam import Beam

_FWHM = math.sqrt(8 * math.log(2))
# Beams whose areas differ by under this part are one.
_SAME = 0.02


def enclosing(beams: Sequence[Beam]) -> Beam:
    """The one of largest area, widened until it holds all the others."""
    largest = max(beams, key=lambda beam: beam.major * beam.minor)
    times = max(eigvalsh(_covariance(beam), _covariance(largest))[-1] for beam in beams) ** 0.5
    return Beam(times * largest.major, times * largest.minor, largest.angle)


def widened(image: np.ndarray, own: Beam, common: Beam, cell: float) -> np.ndarray:
    """An `image` in Jy for its `own` beam, as it would be for the `common` one."""
    ratio = common.major * common.minor / (own.major * own.minor)
    if ratio < 1 + _SAME:
        return image
    sizes, axes = np.linalg.eigh((_covariance(common) - _covariance(own)) / cell**2)
    (xx, xy), (_, yy) = axes * sizes.clip(0) @ axes.T
    shape = [fft.good_size(side + math.ceil(4 * sizes.max() ** 0.5), True) for side in image.shape]
    # East is towards falling x.
    v, u = np.fft.fftfreq(shape[0])[:, None], -np.fft.rfftfreq(shape[1])
    transfer = np.exp(-2 * np.pi**2 * (xx * u**2 + 2 * xy * u * v + yy * v**2))
    smoothed = np.fft.irfft2(np.fft.rfft2(image, shape, (0, 1)) * transfer, shape, (0, 1))
    return (ratio * smoothed[: len(image), : image.shape[1]]).astype(np.float32)


def _covariance(beam: Beam) -> np.ndarray:
    """On the axes east and north."""
    sine, cosine = math.sin(beam.angle), math.cos(beam.angle)
    axes = np.array([[sine, cosine], [cosine, -sine]]) * [beam.major, beam.minor] / _FWHM
    return axes @ axes.T
