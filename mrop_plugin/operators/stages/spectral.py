"""The spectrum: from the terms of the whole sky to those of one band, and on to its windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.linear import Linear


@dataclass(frozen=True, eq=False)
class Mix(Linear):
    """From (term, y, x) to a band's own terms, or to one image [y, x] if it has only one.

    A band is narrower than the whole, so it needs fewer terms. Each costs a pass of the gridder.
    """

    matrix: np.ndarray  # (band's term, term)

    def forward(self, terms: np.ndarray) -> np.ndarray:
        own = np.tensordot(self.matrix.astype(terms.dtype), terms, 1)
        return own[0] if len(own) == 1 else own

    def adjoint(self, own: np.ndarray) -> np.ndarray:
        return np.tensordot(self.matrix.T.astype(own.dtype), own.reshape(-1, *own.shape[-2:]), 1)


@dataclass(frozen=True, eq=False)
class SumOfTerms(Linear):
    """From (term, y, x) to the sum of what each term's own chain makes of its image."""

    chains: Sequence[Linear]

    def forward(self, terms: np.ndarray) -> np.ndarray:
        total = self.chains[0].forward(terms[0])
        for chain, image in zip(self.chains[1:], terms[1:], strict=True):
            total += chain.forward(image)
        return total

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return np.stack([chain.adjoint(values) for chain in self.chains])
