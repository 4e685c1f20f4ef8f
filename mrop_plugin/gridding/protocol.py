"""What the rest of the package needs from a gridder."""

from typing import Protocol

import numpy as np


class Gridder(Protocol):
    """The protocol of a gridder, which takes an image to its visibilities and back.

    It is the Fourier operator V = Σ I·exp(+2πi(ul + vm + w(n−1))) and its adjoint. Images are
    real, in FITS order [y, x], with the phase centre at [ny // 2, nx // 2]. x grows to the west
    and y to the north.
    """

    def degrid(
        self,
        image: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """Predict the visibilities of an image.

        Args:
            image: The real sky, [y, x] in Jy/pixel.
            uvw: The baselines, (row, 3) in metres.
            frequencies: The channels, (channel,) in Hz and ascending.
            mask: (row, channel), false where a visibility is not wanted.
            threads: How many threads it may use.

        Returns:
            The complex visibilities, (row, channel) in Jy.
        """

    def grid(
        self,
        visibilities: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """Make an image of visibilities, by the adjoint of `degrid`.

        Args:
            visibilities: Complex values, (row, channel).
            uvw: The baselines, (row, 3) in metres.
            frequencies: The channels, (channel,) in Hz and ascending.
            mask: (row, channel), false where a visibility is to be taken as zero.
            threads: How many threads it may use.

        Returns:
            The real part of the adjoint, [y, x], with no weights and no normalisation.
        """
