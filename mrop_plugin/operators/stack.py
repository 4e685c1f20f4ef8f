"""Several operators of one sky as one: the rows of bands, or of archives, one below the other."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrop_plugin.linear import Linear


def weighted_sum(shares: Sequence[float], parts: Iterable[Any], power: float = 1) -> Any:
    """The sum of each of `parts` times its share to that `power`."""
    total, weights = None, iter(shares)
    for part in parts:
        share = next(weights)
        part = part if share == len(shares) == 1 else float(share**power) * part
        total = part if total is None else operator.iadd(total, part)
        del part  # before the next is made
    return total


@dataclass(frozen=True, eq=False)
class Stack(Linear):
    """From an image to a list of each operator's values, times the root of its share.

    `each` is like `map`, and may run several of the operators at once.
    """

    operators: Sequence[Linear]
    shares: Sequence[float]
    each: Callable[..., Iterable[Any]] = map

    def forward(self, image: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.operators, self.shares, strict=True)
        return [share**0.5 * own.forward(image) for own, share in pairs]

    def adjoint(self, values: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self.operators, values, strict=True)
        return weighted_sum(self.shares, (own.adjoint(part) for own, part in pairs), power=0.5)

    def normal(self, image: np.ndarray) -> np.ndarray:
        return weighted_sum(self.shares, self.each(lambda own: own.normal(image), self.operators))
