"""The spectrum: from the terms of the whole sky to those of one band, and on to its channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.linear import Linear, summed


@dataclass(frozen=True, eq=False)
class Mix(Linear):
    """Converts the (term, y, x) spectral terms of the whole sky to a band's own terms.

    A band is narrower than the whole, so it needs fewer terms. Each costs a pass of the gridder.
    """

    matrix: np.ndarray  # (band's term, term)

    def forward(self, terms: np.ndarray) -> np.ndarray:
        return _mixed(self.matrix, terms)

    def adjoint(self, terms: np.ndarray) -> np.ndarray:
        return _mixed(self.matrix.T, terms)


def _mixed(matrix: np.ndarray, terms: np.ndarray) -> np.ndarray:
    flat = matrix.size == 1 and np.isclose(matrix.item(), 1, rtol=1e-12)
    return terms if flat else np.tensordot(matrix.astype(terms.dtype), terms, 1)


@dataclass(frozen=True, eq=False)
class SumOfTerms(Linear):
    """The stage that predicts the visibilities of a sky with a spectrum.

    From (term, y, x) to visibilities: the sum of each image's, times its spectrum.
    """

    degridders: Sequence[Linear]
    spectra: Sequence[np.ndarray | None]  # (channel,) or (row, 1) for each term; None for ones

    def forward(self, terms: np.ndarray) -> np.ndarray:
        def term(degrid: Linear, spectrum: np.ndarray | None, image: np.ndarray) -> np.ndarray:
            values = degrid.forward(image)
            return values if spectrum is None else np.multiply(values, spectrum, out=values)

        return summed(map(term, self.degridders, self.spectra, terms))

    def adjoint(self, visibilities: np.ndarray) -> np.ndarray:
        images = [
            degrid.adjoint(visibilities if spectrum is None else visibilities * spectrum.conj())
            for degrid, spectrum in zip(self.degridders, self.spectra, strict=True)
        ]
        return images[0][None] if len(images) == 1 else np.stack(images)
