"""Several operators of one sky as one: the rows of bands, or of archives, one below the other."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrop_plugin.linear import Linear


@dataclass(frozen=True, eq=False)
class Stack(Linear):
    """From an image to a list of each operator's values, times the root of its share."""

    operators: Sequence[Linear]
    shares: Sequence[float]

    def forward(self, image: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.operators, self.shares, strict=True)
        return [share**0.5 * own.forward(image) for own, share in pairs]

    def adjoint(self, values: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self.operators, values, strict=True)
        return self.weighted_sum((own.adjoint(part) for own, part in pairs), power=0.5)

    def normal(self, image: np.ndarray) -> np.ndarray:
        return self.weighted_sum(own.normal(image) for own in self.operators)

    def weighted_sum(self, terms: Iterable[Any], power: float = 1) -> Any:
        """The sum of each operator's term times its share to that `power`."""
        total = None
        for share, term in zip(self.shares, terms, strict=True):
            scaled = term if share == 1 else share**power * term
            total = scaled if total is None else total + scaled
        return total
