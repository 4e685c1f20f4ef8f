"""One pointing's view of a mosaic: its part of the image, through its primary beam."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.linear import Linear


@dataclass(frozen=True, eq=False)
class ThroughBeam(Linear):
    """Applies the primary beam of one pointing of a mosaic.

    From the (term, y, x) of a pointing's part of the mosaic to the terms of one of its bands.

    The beam changes across the band. So the sky is multiplied by it at a few frequencies, the
    *knots*, and the band's terms are those that pass through the products.
    """

    to_knots: np.ndarray  # (knot, term)
    beams: np.ndarray  # (knot, y, x)
    from_knots: np.ndarray  # (band's term, knot)

    def forward(self, terms: np.ndarray) -> np.ndarray:
        return _mixed(self.from_knots, self.beams * _mixed(self.to_knots, terms))

    def adjoint(self, terms: np.ndarray) -> np.ndarray:
        return _mixed(self.to_knots.T, self.beams * _mixed(self.from_knots.T, terms))

    @property
    def mean(self) -> np.ndarray:
        """[y, x] the beam over the whole band."""
        return _mixed(self.from_knots[0], self.beams)


def _mixed(matrix: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(terms.dtype), terms, 1)
