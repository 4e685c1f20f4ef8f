"""What the solver reports, and what it needs to go on after an interruption."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Cycle:
    """The record of one major cycle.

    Attributes:
        cycle: Its number, from 1.
        change: The norm of the step that it proposed, over the norm of the model.
        residual_rms: Of the residual, in Jy/beam; by the PSF if its check was put off.
        flux: The model's sum, in Jy.
        residual_change: The norm of that step's dirty image, over the norm of the residual.
        damping: The part of the step that was taken.
        stiffness: μ, the curvature that the next cycle adds to the PSF's, as a part of L.
        mismatch: The rms by which the PSF misjudged the step's dirty image, in Jy/beam.
        restarted: Whether the step came from running the whole schedule again.
        seeded: Whether a start from point sources was tried.
        rough: Whether the next cycle makes do with a cheaper PSF, since that did nearly as well.
    """

    cycle: int
    change: float
    residual_rms: float
    flux: float
    residual_change: float
    damping: float
    stiffness: float
    mismatch: float
    restarted: bool = False
    seeded: bool = False
    rough: bool = False


@dataclass(frozen=True)
class SolverState:
    """Where the solver stands after a major cycle. Give it to `solve` to go on from there.

    `momentum` is the push, in Jy/pixel, that the next minor iteration starts with.
    """

    model: np.ndarray
    residual: np.ndarray
    momentum: np.ndarray
    history: tuple[Cycle, ...] = ()

    @property
    def stiffness(self) -> float:
        return self.history[-1].stiffness if self.history else 0.0

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, as `numpy.savez` takes them."""
        history = np.array([astuple(record) for record in self.history], float)
        return {
            "model": self.model,
            "residual": self.residual,
            "momentum": self.momentum,
            "history": history,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SolverState":
        kinds: list[Any] = [field.type for field in fields(Cycle)]
        history = tuple(
            Cycle(*(kind(value) for kind, value in zip(kinds, row, strict=False)))
            for row in arrays["history"].tolist()
        )
        return cls(arrays["model"], arrays["residual"], arrays["momentum"], history)


@dataclass(frozen=True)
class Solution:
    """The model in Jy/pixel, and its exact residual, dirty − hessian(model), in Jy/beam."""

    model: np.ndarray
    residual: np.ndarray
    converged: bool
    history: tuple[Cycle, ...]

    @property
    def cycles(self) -> int:
        return len(self.history)
