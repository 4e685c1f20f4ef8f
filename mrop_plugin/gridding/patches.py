"""The visibilities of small patches of sky, wherever those lie."""

from collections.abc import Iterable

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.linear import summed
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.gridding.series import Series
from mrop_plugin.gridding.wgridder import LeanGridder

# No beam is known nearly so well.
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
            where = patch.plane(phase_centre), uvw, frequencies[channels]
            whole = np.array_equal(channels, np.arange(len(frequencies)))
            values = _degridded(patch, spectra[:, channels], *where, threads)
            total[:, slice(None) if whole else channels] += values
    return total


def _degridded(
    patch: SkyPatch,
    spectra: np.ndarray,
    plane: TangentPlane,
    uvw: np.ndarray,
    frequencies: np.ndarray,
    threads: int,
) -> np.ndarray:
    """The spectra of a few channels are nearly alike, so fewer images may serve for them."""
    turns, mixes = np.linalg.qr(spectra.T)
    images = np.tensordot(mixes, patch.pixels, 1)
    sizes = abs(images).sum(axis=(1, 2))
    kept = np.flatnonzero(sizes >= _ACCURACY * sizes.max())
    offset = -patch.offset[1] * patch.cell, patch.offset[0] * patch.cell
    gridder = LeanGridder(images.shape[1:], patch.cell, _ACCURACY, offset=offset)
    factors, wanted = list(turns.T[kept]), np.ones((len(uvw), len(frequencies)), bool)
    moved, gridders = plane.moved(*offset), [gridder] * len(kept)
    if series := Series.of(gridders, factors, moved.turned(uvw), frequencies, wanted, threads):
        return moved.fringes(uvw, frequencies).forward(series.forward(images[kept]))
    turned = plane.turned(uvw)
    each = (gridder.degrid(image, turned, frequencies, threads=threads) for image in images[kept])
    return plane.fringes(uvw, frequencies).forward(summed(map(np.multiply, each, factors)))
