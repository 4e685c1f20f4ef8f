"""What the solver reports, and what it needs to go on after an interruption."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any

import numpy as np

from mrop_plugin.solvers.assessment import Assessment

_PARTS = "points", "specks", "pixels", "tiles", "halos"


def _no_points() -> np.ndarray:
    return np.zeros((0, 3))


@dataclass(frozen=True)
class Cycle:
    """The record of one major cycle.

    Attributes:
        cycle: Its number, from 1.
        change: The norm of the step that it proposed, over the norm of the model.
        residual_rms: Of the residual, in Jy/beam.
        flux: The model's sum, in Jy.
        residual_change: The norm of that step's dirty image, over the norm of the residual.
        damping: The part of the step that was taken.
        stiffness: μ, the curvature that the next cycle adds to the PSF's, as a part of L.
        mismatch: The rms by which the PSF misjudged the step's dirty image, in Jy/beam; 0 if
            the step was too small to be worth the exact operator.
        restarted: Whether the step came from running the whole schedule again.
        seeded: Always false.
        rough: Always false.
        level: The rms of the errors that its thresholds were set for, in Jy/beam; 0 if plain.
        points: How many points the model has.
        searching: Whether the next cycle may lower that level, and add points and regions.
        pixel_change: `change`, without the part of the step that points and specks made.
        objective: What the default method minimises, under this cycle's level. It is 0 for a blank
            model, and for the plain method.
        accepted: Whether that is no higher than the best model so far has, under the same level.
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
    level: float = 0.0
    points: int = 0
    searching: bool = False
    pixel_change: float = 0.0
    objective: float = 0.0
    accepted: bool = True


@dataclass(frozen=True)
class SolverState:
    """Where the solver stands after a major cycle. Give it to `solve` to go on from there.

    `momentum` is the push, in Jy/pixel, that the next minor iteration starts with. Unless
    the solver is plain, `points` and `specks` have rows of y, x and flux, `halos` have a slope and
    a width besides, `pixels` is the rest of the model, and `tiles` says where those may lie.
    `misfit` is the data's part of the objective. If the last cycle was not accepted, `best` is the
    state to go back to.

    Within the solver images are (term, y, x), and a point has a flux for each spectral term.
    """

    model: np.ndarray
    residual: np.ndarray
    momentum: np.ndarray
    history: tuple[Cycle, ...] = ()
    points: np.ndarray = field(default_factory=_no_points)
    specks: np.ndarray = field(default_factory=_no_points)
    pixels: np.ndarray | None = None
    tiles: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    halos: np.ndarray = field(default_factory=lambda: np.zeros((0, 5)))
    misfit: float = 0.0
    best: "SolverState | None" = None

    @property
    def stiffness(self) -> float:
        """The curvature μ that the next cycle adds to the PSF's, as a part of L."""
        return self.history[-1].stiffness if self.history else 0.0

    @property
    def cycles(self) -> int:
        """The number of major cycles so far."""
        return len(self.history)

    @property
    def searching(self) -> bool:
        """Whether the next cycle may lower the level, and add points and regions."""
        return not self.history or self.history[-1].searching

    @property
    def has_gone_back(self) -> bool:
        """Whether its last cycles were given up, and it is the best that came before them."""
        return bool(self.history) and not (self.history[-1].accepted or self.best)

    def _gone_back(self) -> "SolverState":
        """The best state so far, with the record of every cycle."""
        return replace(self.best, history=self.history) if self.best else self

    def _noting(self, **changes: Any) -> "SolverState":
        """With those changes to its last cycle's record."""
        return replace(self, history=(*self.history[:-1], replace(self.history[-1], **changes)))

    def _without_specks(self) -> np.ndarray:
        """The model as far as it is sky."""
        if not len(self.specks):
            return self.model
        model = self.model.copy()
        model[0][tuple(self.specks[:, :2].astype(int).T)] -= self.specks[:, 2]
        return model

    def _reopened(self, model: np.ndarray, residual: np.ndarray) -> "SolverState":
        """To search again, with no specks, where another operator leaves `residual` of `model`."""
        again = {"cycle": 1, "searching": True, "restarted": False, "accepted": True}
        last = self._noting(**again).history[-1:] if self.history else ()
        sky = replace(self, model=model, residual=residual, specks=_no_points())
        return replace(sky, history=last, best=None)

    def _shaped(self, shape: tuple[int, ...]) -> "SolverState":
        images = {name: getattr(self, name) for name in ("model", "residual", "momentum", "pixels")}
        shaped = {name: image.reshape(shape) for name, image in images.items() if image is not None}
        return replace(self, best=self.best and self.best._shaped(shape), **shaped)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Give the state as plain arrays by name, as `numpy.savez` takes them."""
        history = np.array([astuple(record) for record in self.history], float)
        arrays = {
            "model": self.model,
            "residual": self.residual,
            "momentum": self.momentum,
            "history": history,
            "misfit": np.array(self.misfit),
        }
        if self.points.shape[1] > 3:  # its width counts the terms, even with no points
            arrays["points"] = self.points
        if self.pixels is not None:
            arrays |= {name: getattr(self, name) for name in _PARTS}
        if self.best:
            arrays |= {f"best_{name}": array for name, array in self.best.to_arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SolverState":
        """Make a state again from the arrays that `to_arrays` gave."""
        kinds: list[Any] = [column.type for column in fields(Cycle)]
        history = tuple(
            Cycle(*(kind(value) for kind, value in zip(kinds, row, strict=False)))
            for row in arrays["history"].tolist()
        )
        parts: dict[str, Any] = {name: arrays[name] for name in _PARTS if name in arrays}
        parts["misfit"] = float(arrays.get("misfit", 0))
        if best := {name[5:]: arrays[name] for name in arrays if name.startswith("best_")}:
            parts["best"] = cls.from_arrays(best)
        return cls(arrays["model"], arrays["residual"], arrays["momentum"], history, **parts)


@dataclass(frozen=True)
class Solution:
    """The model of the sky that the solver ended with, and what it leaves of the data.

    Attributes:
        model: The sky, [y, x] in Jy/pixel.
        residual: Its exact residual, dirty − hessian(model), [y, x] in Jy/beam.
        converged: Whether the solver met its rule for stopping.
        history: The record of each major cycle.
        points: Rows of y and x in pixels and flux in Jy. The model includes them.
    """

    model: np.ndarray
    residual: np.ndarray
    converged: bool
    history: tuple[Cycle, ...]
    points: np.ndarray = field(default_factory=_no_points)
    _assessment: Assessment = field(default_factory=Assessment, repr=False)

    @property
    def cycles(self) -> int:
        """The number of major cycles that were run."""
        return len(self.history)
