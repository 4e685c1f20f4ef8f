"""What the rest of the package needs from a gridder."""

from typing import Protocol

import numpy as np


class Gridder(Protocol):
    """The Fourier operator V = Σ I·exp(+2πi(ul + vm + w(n−1))) and its adjoint.

    Images are real, in FITS order [y, x] (see `mrop_plugin.core.geometry`). `uvw` is (row, 3) in
    metres, `frequencies` is (channel,) in Hz and ascending, and visibilities are (row, channel).
    Where `mask` is false, a visibility is not wanted, or is to be taken as zero.
    """

    def degrid(
        self,
        image: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """The visibilities of `image`."""

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """The real part of the adjoint, with no weights and no normalisation."""
