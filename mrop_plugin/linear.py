"""Maps that are linear over the reals, each with its adjoint. `b @ a` applies a, and then b."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any


class Linear(ABC):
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
    first: Linear
    second: Linear

    def forward(self, values: Any) -> Any:
        return self.second.forward(self.first.forward(values))

    def adjoint(self, values: Any) -> Any:
        return self.first.adjoint(self.second.adjoint(values))

    def normal(self, values: Any) -> Any:
        return self.first.adjoint(self.second.normal(self.first.forward(values)))
