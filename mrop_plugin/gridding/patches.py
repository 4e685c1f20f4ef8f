"""The visibilities of small patches of sky, wherever those lie."""

from collections.abc import Iterable

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.linear import summed
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.gridding.series import Series
from mrop_plugin.gridding.wgridder import LeanGridder

# No model of such a source is nearly so good, since the beam changes with time where it lies.
_ACCURACY = 1e-4


def patch_visibilities(
    patches: Iterable[SkyPatch],
    phase_centre: Direction,
    uvw: np.ndarray,
    frequencies: np.ndarray,
    threads: int = 1,
) -> np.ndarray:
    """(row, channel) complex64: their sum, for channels in any order."""
    total = np.zeros((len(uvw), len(frequencies)), np.complex64)
    order = np.argsort(frequencies)
    for patch in patches:
        spectra = patch.spectra_at(frequencies)
        if len(channels := order[spectra[:, order].any(axis=0)]) and len(uvw):
            plane, hertz = patch.plane(phase_centre), frequencies[channels]
            centred = _degridded(patch, spectra[:, channels], plane.turned(uvw), hertz, threads)
            whole = np.array_equal(channels, np.arange(len(frequencies)))
            total[:, slice(None) if whole else channels] += plane.fringes(uvw, hertz).forward(
                centred
            )
    return total


def _degridded(
    patch: SkyPatch, spectra: np.ndarray, uvw: np.ndarray, frequencies: np.ndarray, threads: int
) -> np.ndarray:
    """The spectra of a few channels are nearly alike, so fewer images may serve for them."""
    flat = patch.pixels.reshape(len(spectra), -1).astype(float)
    turns, mixes = np.linalg.qr(spectra.T.astype(float))
    images = (mixes @ flat).reshape(-1, *patch.pixels.shape[1:])
    sizes = abs(images).sum(axis=(1, 2))
    kept = np.flatnonzero(sizes >= _ACCURACY * sizes.max())
    gridder = LeanGridder(images.shape[1:], patch.cell, _ACCURACY)
    factors, wanted = list(turns.T[kept]), np.ones((len(uvw), len(frequencies)), bool)
    if series := Series.of([gridder] * len(kept), factors, uvw, frequencies, wanted, threads):
        return series.forward(images[kept])
    each = (gridder.degrid(image, uvw, frequencies, threads=threads) for image in images[kept])
    return summed(map(np.multiply, each, factors))
