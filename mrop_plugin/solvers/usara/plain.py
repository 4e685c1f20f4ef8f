"""uSARA as the paper states it: every pixel, and the threshold that the noise gives."""

from collections.abc import Sequence

import numpy as np

from mrop_plugin.solvers.assessment import Assessment
from mrop_plugin.solvers.problem import Problem, Proposal
from mrop_plugin.solvers.state import SolverState
from mrop_plugin.solvers.usara.minor import MinorCycle, Region
from mrop_plugin.solvers.usara.threshold import CORRECTED, MISLED, Schedule

# The mismatch, in units of hL, under which each restart is made. The first one's own long step is
# misjudged a little, which costs up to 0.3 dB where the dynamic range is high.
_RESTARTS = CORRECTED, 0.1


class Plain:
    """The method of uSARA as the paper states it, with pixels only.

    Runs the whole image along one schedule, which the count of cycles keeps the place in.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        level = problem.settings.reg_scale * problem.noise
        self._schedule = Schedule.for_noise(level, problem.peak)
        norm = problem.norm if len(problem.joint.terms) == 1 else problem.joint.norm()
        self._minor = MinorCycle(problem, problem.allowed.shape, norm, problem.team)

    def noise(self, state: SolverState) -> float:
        return self._schedule.level

    def objective(self, state: SolverState, level: float) -> float:
        """Its prior changes along the schedule, so every cycle is accepted."""
        return 0.0

    def assess(self, state: SolverState) -> Assessment:
        """It has no regions, and measures no errors."""
        return Assessment()

    def has_final_prior(self, state: SolverState) -> bool:
        problem, schedule = self._problem, self._schedule
        if self._iterations(state) - problem.settings.minor_iterations < schedule.length:
            return False
        return schedule.after(state.history[-2].mismatch / problem.norm).floor <= schedule.level

    def shows_when_smoothed(self, state: SolverState, change: np.ndarray) -> bool:
        return False

    def restart_is_due(self, state: SolverState, settled: bool) -> bool:
        """Whether the PSF once misled by much more than the noise, and has ceased to."""
        history, noise = state.history, self._schedule.level * self._problem.norm
        misled = any(cycle.mismatch > MISLED * noise for cycle in history)
        done = sum(cycle.restarted for cycle in history)
        if not misled or done == len(_RESTARTS) or history[-1].restarted:
            return False
        return settled or history[-1].mismatch < _RESTARTS[done] * noise

    @classmethod
    def for_skies(cls, problems: Sequence[Problem]) -> list["Plain"]:
        return list(map(cls, problems))

    @classmethod
    def propose(
        cls, methods: Sequence["Plain"], states: Sequence[SolverState], restart: bool
    ) -> list[Proposal]:
        return [sky._propose(state, restart) for sky, state in zip(methods, states, strict=True)]

    def _propose(self, state: SolverState, restart: bool) -> Proposal:
        problem = self._problem
        images = state.model, state.residual, state.momentum
        region = Region(
            *images, problem.allowed, problem.signed, problem.joint, problem.least_level
        )
        if restart:
            found = self._minor.afresh(region, self._schedule)
        else:
            mismatch = state.history[-1].mismatch if state.history else 0.0
            schedule = self._schedule.after(
                mismatch / problem.norm, float(abs(state.model[0]).max())
            )
            first = self._iterations(state)
            iterations = range(first, first + problem.settings.minor_iterations)
            found = self._minor.run(region, schedule, iterations, state.stiffness)
        sky = found.pixels, found.pixels, found.momentum, state.points, state.specks
        return Proposal(*sky, state.tiles, restarted=restart)

    def _iterations(self, state: SolverState) -> int:
        """How far along the schedule `state` is. A restart runs the whole of it."""
        restarts = sum(cycle.restarted for cycle in state.history)
        each = self._problem.settings.minor_iterations
        return len(state.history) * each + restarts * self._schedule.length
