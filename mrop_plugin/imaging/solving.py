"""Solving groups of bands: with checkpoints, and looking outside where errors limit the image."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

from mrop_plugin.core import progress
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.imaging.checkpoint import Checkpoint
from mrop_plugin.imaging.equations import NormalEquations, solve_together
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.outside.looking import look_outside
from mrop_plugin.solvers.state import Cycle, Solution, SolverState

# Each look that finds more starts the image again.
_MOST_LOOKS = 3


class _Found(Exception):
    """Ends a solve, since these sources outside must first be taken from the data."""

    def __init__(self, patches: tuple[SkyPatch, ...]) -> None:
        self.patches = patches


def solve_groups(groups: Sequence[Group], number: int) -> list[Solution]:
    """Each is of another Stokes plane. Q and U share their support. `number` names checkpoints."""
    solutions: dict[Group, Solution] = {}
    with ExitStack() as stack:
        equations: dict[Group, NormalEquations] = {}
        for group in groups:
            like = equations[group.like] if group.like else None
            equations[group] = stack.enter_context(group.equations(like))
        linear = [
            group for group in groups if group.job.stokes in "QU" and equations[group].problem
        ]
        for group in groups:
            if group not in solutions:
                together = linear if group in linear else [group]
                found = _solve(together, [equations[plane] for plane in together], number)
                solutions |= zip(together, found, strict=True)
    return [solutions[group] for group in groups]


def _solve(
    groups: Sequence[Group], equations: Sequence[NormalEquations], number: int
) -> list[Solution]:
    label, first = f"uSARA cycles{groups[0].label}", groups[0]

    def each_cycle(*states: SolverState) -> None:
        for group, state in zip(groups, states, strict=True):
            group.job.checkpoints.save(number, Checkpoint(state, group.outside, group.looks))
        progress.report(label, len(states[0].history), None)

    progress.report(label, 0, None)
    saved = [group.job.checkpoints.load(number) for group in groups]
    starts = [checkpoint.state if checkpoint else None for checkpoint in saved]
    if saved[0] and saved[0].outside:
        first.model_outside(saved[0].outside)
        first.looks = saved[0].looks
    if len(groups) > 1:
        solutions = solve_together(equations, starts, each_cycle)
    else:
        solutions = [solve_looking_outside(first, equations[0], starts[0], each_cycle)]
    progress.report(label, solutions[0].cycles, solutions[0].cycles)
    return solutions


def solve_looking_outside(
    group: Group,
    equations: NormalEquations,
    start: SolverState | None,
    each_cycle: Callable[[SolverState], None],
    **changes: Any,
) -> Solution:
    """As `NormalEquations.solve`. Where the level stops above the noise, it looks beyond the image.

    A model has by then taken some of the sidelobes for sky. So if any sources are found, they are
    taken from the data, and it starts again from a blank sky.
    """
    noise = equations.problem.least_level if equations.problem else 0.0

    latest = start

    def look(state: SolverState) -> None:
        level = state.history[-1].level
        if level > noise and group.job.looks_outside and group.looks < _MOST_LOOKS:
            sky = state._gone_back()._without_specks()
            if (patches := look_outside(group, sky, level)) is not None:
                raise _Found(patches)

    def watched(state: SolverState) -> None:
        nonlocal latest
        if _has_stopped((latest := state).history) and not _has_stopped(state.history[:-1]):
            look(state)
        each_cycle(state)

    while True:
        try:
            solution = equations.solve(start, watched, **changes)
            # A search may end with no further cycle.
            if solution.converged and latest and not _has_stopped(latest.history):
                look(latest)
            return solution
        except _Found as found:
            group.model_outside(found.patches)
        group.looks += 1
        equations.dirty, start = group.dirty(), None


def _has_stopped(history: Sequence[Cycle]) -> bool:
    """Whether the search has ended, or the level has failed to fall."""
    steady = any(later.level >= earlier.level for earlier, later in pairwise(history))
    return steady or not all(cycle.searching for cycle in history)
