"""The spectral index: that of the power law which has the sky's own slope over its mean.

Those two terms are the best measured, so this is the index across the whole band, and its error
follows from the noise alone. A primary beam is part of the fit, so the index is the sky's own.
"""

from typing import TYPE_CHECKING

import numpy as np

from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.noise import SIGNIFICANT
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.products.beam import Beam, restore

if TYPE_CHECKING:
    from mrop_plugin.products.primary_beam import PrimaryBeam

#: An index is blank if its error is above this: it could not tell thermal from synchrotron light.
WORST_ERROR = 0.5

_STEEPEST, _CHANNELS, _NEWTON_STEPS, _AT_ONCE = 10.0, 32, 12, 2**15


def spectral_index(
    sky: SpectralSky,
    grid: Geometry,
    beam: Beam,
    primary: "PrimaryBeam | None",
    seen: np.ndarray | bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The index and its error at the resolution of `beam`, blank but where the sky is `seen`."""
    mean, slope = (restore(sky.model[t], sky.unmodelled[t], beam, grid.cell) for t in (0, 1))
    places = np.flatnonzero((abs(mean) > SIGNIFICANT * sky.errors) & seen)
    index, error = np.full((2, grid.pixels), np.nan, np.float32)
    passband = sky.passband.binned(_CHANNELS)
    logs = np.log(passband.frequencies / passband.mean)
    linear = sky.spectrum.at(passband.frequencies)[1]
    for start in range(0, len(places), _AT_ONCE):
        batch = places[start : start + _AT_ONCE]
        weights = passband.shares[:, None] * np.ones(len(batch))
        if primary:
            y, x = np.array(divmod(batch, grid.size)) - grid.size // 2
            weights *= [primary.at(-x * grid.cell, y * grid.cell, f) for f in passband.frequencies]
        ratio = slope.flat[batch] / mean.flat[batch]
        found, gradient = _solve(weights, logs, linear, ratio)
        spread = np.hypot(1, ratio) * sky.errors.flat[batch] / abs(mean.flat[batch])
        good = (abs(found) < _STEEPEST) & (spread < WORST_ERROR * gradient)
        index[batch[good]], error[batch[good]] = found[good], spread[good] / gradient[good]
    return index.reshape(grid.shape), error.reshape(grid.shape)


def _solve(
    weights: np.ndarray,  # (channel, pixel)
    logs: np.ndarray,  # (channel,) of the frequencies
    linear: np.ndarray,  # (channel,) term 1's polynomial
    ratio: np.ndarray,  # (pixel,) term 1 over term 0
) -> tuple[np.ndarray, np.ndarray]:
    """(pixel,) the indices that give those ratios, and how fast the ratios rise with them."""
    index = np.zeros(len(ratio))
    for _ in range(_NEWTON_STEPS):
        lit = weights * np.exp(np.outer(logs, index))
        lit /= np.maximum(lit.sum(axis=0), 1e-300)
        given = linear @ lit
        gradient = np.maximum((linear * logs) @ lit - given * (logs @ lit), 1e-300)
        step = np.clip((ratio - given) / gradient, -2, 2)
        index = np.clip(index + step, -_STEEPEST, _STEEPEST)
    return index, gradient
