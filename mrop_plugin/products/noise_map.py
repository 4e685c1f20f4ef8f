"""The local noise of an image, measured on its residual."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mrop_plugin.core.noise import robust_rms, robust_scatter

# A box is so many beams wide, which gives its rms to about 7%.
_BOX_BEAMS = 15
# A model lowers the median of a box if it covers this part of it.
_MUCH = 0.25


def local_noise(
    residual: np.ndarray, model: np.ndarray, beam: float, expected: float
) -> np.ndarray:
    """The robust rms in overlapping boxes, between which it is interpolated.

    `beam` is the FWHM in pixels. A model takes in errors that lie under it, so a box that it covers
    much of gets no less than the whole residual's rms. No box is below both that and `expected`.
    """
    stride, overall = max(1, int(beam / 2)), robust_rms(residual)
    pixels, covered = residual[::stride, ::stride], model[::stride, ::stride] != 0
    side = min(round(_BOX_BEAMS * max(beam, 1) / stride), *pixels.shape)
    down, across = (
        np.unique(np.linspace(0, n - side, 2 * n // side).astype(int)) for n in pixels.shape
    )
    boxes, covers = (sliding_window_view(image, (side, side)) for image in (pixels, covered))
    noise = np.array([robust_scatter(boxes[y, across], (1, 2)) for y in down])
    much = np.array([covers[y, across].mean((1, 2)) > _MUCH for y in down])
    noise = np.maximum(noise, np.where(much, overall, min(expected, overall)))
    rows, columns = (
        _interpolation(stride * (starts + (side - 1) / 2), count)
        for starts, count in zip((down, across), residual.shape, strict=True)
    )
    return rows @ noise.astype(np.float32) @ columns.T


def _interpolation(centres: np.ndarray, count: int) -> np.ndarray:
    """(pixel, box) weights, which are linear between the `centres` and constant beyond them."""
    pixels = np.arange(count)
    return np.array([np.interp(pixels, centres, box) for box in np.eye(len(centres))], np.float32).T
