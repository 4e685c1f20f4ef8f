"""Maps that are linear over the reals, each with its adjoint. `b @ a` applies a, and then b."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any


class Linear(ABC):
    """The base of operators that are linear over the reals, each with its adjoint."""

    @abstractmethod
    def forward(self, values: Any, /) -> Any:
        """A·values."""

    @abstractmethod
    def adjoint(self, values: Any, /) -> Any:
        """A*·values, under the inner product Re⟨·,·⟩."""

    def normal(self, values: Any, /) -> Any:
        """A*A·values. An operator overrides it if it need not hold A·values whole."""
        return self.adjoint(self.forward(values))

    def __matmul__(self, first: "Linear") -> "Linear":
        return _Chain(first, self)


@dataclass(frozen=True, eq=False)
class _Chain(Linear):
    """The operator that applies `first` and then `second`, as `second @ first` makes it."""

    first: Linear
    second: Linear

    def forward(self, values: Any) -> Any:
        return self.second.forward(self.first.forward(values))

    def adjoint(self, values: Any) -> Any:
        return self.first.adjoint(self.second.adjoint(values))

    def normal(self, values: Any) -> Any:
        return self.first.adjoint(self.second.normal(self.first.forward(values)))


def summed(parts: Iterable[Any]) -> Any:
    """The sum of `parts`, made in the first of them so that no more than two are ever held."""
    total = None
    for part in parts:
        total = part if total is None else operator.iadd(total, part)
        del part  # before the next is made
    return total


def weighted_sum(shares: Sequence[float], parts: Iterable[Any], power: float = 1) -> Any:
    """The sum of each of `parts` times its share to that `power`. The parts are not changed."""
    if list(shares) == [1]:
        (only,) = parts
        return only
    return summed(map(operator.mul, parts, (float(share**power) for share in shares)))
