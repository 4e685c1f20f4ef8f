"""The spectra of the points, under the prior that `usara.spectra` gives the pixels."""

import numpy as np

from mrop_plugin.solvers.hybrid.draft import Draft
from mrop_plugin.solvers.hybrid.points import Normal
from mrop_plugin.solvers.hybrid.stamps import Stamps
from mrop_plugin.solvers.problem import Problem


def fit_spectra(draft: Draft, problem: Problem, stamps: Stamps, level: float) -> None:
    """One Newton step on the higher terms of all the points. It leaves `draft` up to date."""
    if len(draft.model) == 1:
        return
    draft.update()
    if not len(draft.points):
        return
    normal = Normal.of(stamps, draft.points, problem.convolution)
    before = draft.points[:, 3:].copy()
    scales = np.maximum(abs(draft.points[:, 2:3]) / level, 1e-6) * problem.joint.terms.spreads[1:]
    stiffness = 1 / (problem.convolution.peak * scales**2)

    def slopes() -> np.ndarray:
        """(point, term) of the objective, downhill."""
        data = [normal.basis.adjoint(residual)[:, 0] for residual in draft.residual[1:]]
        return np.transpose(data) - stiffness * draft.points[:, 3:]

    first = slopes()
    step = np.transpose(list(map(normal.solve_fluxes, first.T, stiffness.T)))
    draft.points[:, 3:] = before + step
    draft.update()
    # The equations leave out how one term's sidelobes reach another, which matters with few dishes.
    gain, curvature = np.vdot(step, first), np.vdot(step, first - slopes())
    if gain < curvature:
        draft.points[:, 3:] = before + gain / curvature * step
        draft.update()
