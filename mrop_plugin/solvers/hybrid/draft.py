"""The sky while a cycle works on it, with the residual that the PSF predicts."""

import numpy as np

from mrop_plugin.solvers.hybrid.halos import Halos
from mrop_plugin.solvers.hybrid.stamps import Stamps
from mrop_plugin.solvers.problem import Problem
from mrop_plugin.solvers.state import SolverState


class Draft:
    """The sky while a major cycle works on it, with the residual that the PSF predicts.

    Change `pixels`, `points`, `halos` and `specks`; then `update` `model` and `residual`.

    Those images are (term, y, x). `mean` is term 0 of the residual, and `even` is that, scaled to
    have the same noise everywhere.
    """

    def __init__(self, state: SolverState, stamps: Stamps, problem: Problem, halos: Halos) -> None:
        self._stamps, self._problem = stamps, problem
        pixels = state.model if state.pixels is None else state.pixels
        copy = problem.disk_cache.copy
        self.model = copy(state.model, seldom_read=True)
        self.pixels = copy(pixels, seldom_read=True)
        self.residual, self.momentum = copy(state.residual), copy(state.momentum)
        self.points, self.specks = state.points.copy(), state.specks
        self._drawer = halos
        self.halos = state.halos
        # After a damped step, the model has not yet reached the points and the specks.
        self.update()

    @property
    def halos(self) -> np.ndarray:
        return self._halos

    @halos.setter
    def halos(self, halos: np.ndarray) -> None:
        terms = range(min(len(self.model), 2) if len(halos) else 0)
        keep = self._problem.disk_cache.keep_large
        self._halos, self._diffuse = halos, [keep(self._drawer.draw(halos, term)) for term in terms]

    def update(self) -> None:
        self.mean = self.even = self.residual[0]  # which frees the old ones
        step = np.empty(self.model.shape, np.float32)
        for term, before in enumerate(self.model):
            np.subtract(drawn := self._drawn(term), before, out=step[term], casting="same_kind")
            np.copyto(before, drawn, where=drawn != before)
            del drawn
            self._problem.disk_cache.release()
        if step.any():
            self._problem.joint.add(step, -1.0, self.residual)
        self.mean, self.even = self.residual[0], self.residual[0] / self._problem.falloff

    def update_mean(self) -> None:
        """Bring only `mean` and `even` up to date, with term 0 alone, which is far quicker."""
        if len(self.model) == 1:
            return self.update()
        self.mean = self.residual[0] - self._problem.convolution(self._drawn(0) - self.model[0])
        self.even = self.mean / self._problem.falloff

    def add_points(self, points: np.ndarray) -> None:
        """Rows of y, x and flux, which start with flat spectra."""
        wide = np.pad(points, ((0, 0), (0, len(self.model) - 1)))
        self.points = np.concatenate([self.points, wide])

    def _drawn(self, term: int) -> np.ndarray:
        image = self.pixels[term].copy()
        self._stamps.draw(self.points, image, term)
        if term < len(self._diffuse):
            image += self._diffuse[term]
        if term == 0:
            image[tuple(self.specks[:, :2].astype(int).T)] += self.specks[:, 2]
        return image

    def heights(self) -> np.ndarray:
        """What the model could take of `even`."""
        problem = self._problem
        return (abs(self.even) if problem.signed else self.even) * problem.allowed
