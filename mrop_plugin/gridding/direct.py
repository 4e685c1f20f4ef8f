"""The exact gridder: codex-africanus's direct Fourier sum. It costs pixels times visibilities."""

from dataclasses import dataclass

import numpy as np

import mrop_plugin.core.jit  # noqa: F401  (africanus needs a cache as it loads)

# isort: split
from africanus.dft import im_to_vis, vis_to_im


@dataclass(frozen=True)
class DirectGridder:
    """The exact `Gridder`, which is codex-africanus's direct Fourier sum.

    Its cost is the number of pixels times that of visibilities, so it suits small problems.

    Attributes:
        shape: The image's (ny, nx).
        cell: The width of a pixel, in radians.
    """

    shape: tuple[int, int]
    cell: float

    def degrid(
        self,
        image: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """Predict the (row, channel) visibilities of `image` [y, x], as `Gridder.degrid` says."""
        lit = np.flatnonzero(image)
        flux = np.repeat(image.ravel()[lit, None, None].astype(float), len(frequencies), axis=1)
        visibilities = im_to_vis(flux, uvw, self._lm()[lit], frequencies, convention="casa")[..., 0]
        return visibilities if mask is None else np.where(mask, visibilities, 0)

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """Make the image [y, x] of (row, channel) `visibilities`, as `Gridder.grid` says."""
        values = visibilities[..., None].astype(complex)
        flags = np.zeros(values.shape, bool) if mask is None else ~mask[..., None]
        planes = vis_to_im(values, uvw, self._lm(), frequencies, flags, convention="casa")
        return planes.sum(axis=(1, 2)).reshape(self.shape)

    def _lm(self) -> np.ndarray:
        ny, nx = self.shape
        y, x = np.indices(self.shape).reshape(2, -1)
        return np.stack([nx // 2 - x, y - ny // 2], axis=1) * self.cell
