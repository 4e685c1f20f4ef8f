"""The sky while a cycle works on it, with the residual that the PSF foretells."""

import numpy as np

from mrop_plugin.usara.problem import Problem
from mrop_plugin.usara.stamps import Stamps
from mrop_plugin.usara.state import SolverState


class Draft:
    """Change `pixels`, `points` and `specks`; then `update` the `model` and the `residual`.

    `even` is the residual scaled to have the same noise everywhere.
    """

    def __init__(self, state: SolverState, stamps: Stamps, problem: Problem) -> None:
        self._stamps, self._problem = stamps, problem
        self.model, self.residual = state.model, state.residual
        self.pixels = (state.model if state.pixels is None else state.pixels).copy()
        self.momentum = state.momentum.copy()
        self.points, self.specks = state.points.copy(), state.specks
        # After a damped step, the model has not yet reached the points and the specks.
        self.update()

    def update(self) -> None:
        model = self.pixels.copy()
        self._stamps.draw(self.points, model)
        model[tuple(self.specks[:, :2].astype(int).T)] += self.specks[:, 2]
        step = model - self.model
        if step.any():
            self.residual = self.residual - self._problem.convolution(step)
        self.model, self.even = model, self.residual / self._problem.falloff

    def heights(self) -> np.ndarray:
        """What the model could take of `even`."""
        problem = self._problem
        return (abs(self.even) if problem.signed else self.even) * problem.allowed
