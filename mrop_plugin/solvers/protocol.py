"""What the major cycles need of a method. Each method has a folder, and a line in `cycles`."""

from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from mrop_plugin.solvers.assessment import Assessment
from mrop_plugin.solvers.problem import Problem, Proposal
from mrop_plugin.solvers.state import SolverState


class Method(Protocol):
    """Improves the model of one sky with the PSF. The exact operator then corrects each step."""

    @classmethod
    def for_skies(cls, problems: Sequence[Problem]) -> Sequence[Self]:
        """One for each of several skies, such as Stokes Q and U, that may share their support."""

    @classmethod
    def propose(
        cls, methods: Sequence[Self], states: Sequence[SolverState], restart: bool
    ) -> list[Proposal]:
        """The next model of each of those skies."""

    def noise(self, state: SolverState) -> float:
        """In Jy/pixel: a change of the model that is far under this does not count."""

    def objective(self, state: SolverState, level: float) -> float:
        """What a cycle must not raise, under the prior for errors of that `level`."""

    def assess(self, state: SolverState) -> Assessment:
        """What it can say against the model that it ends on."""

    def has_final_prior(self, state: SolverState) -> bool:
        """Whether the last cycle had the thresholds that all later ones will."""

    def shows_when_smoothed(self, state: SolverState, change: np.ndarray) -> bool:
        """Whether a `change` [y, x] of the residual, though faint, matters to wide emission."""

    def restart_is_due(self, state: SolverState, settled: bool) -> bool:
        """Whether the next cycle should find the model afresh."""
