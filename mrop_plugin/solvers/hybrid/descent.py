"""The default method: points as points, uSARA where emission is extended, and a falling level."""

from collections.abc import Sequence

import numpy as np

from mrop_plugin.core.noise import SIGNIFICANT
from mrop_plugin.solvers.assessment import Assessment
from mrop_plugin.solvers.hybrid.assessing import assess
from mrop_plugin.solvers.hybrid.search import Search, Tools
from mrop_plugin.solvers.hybrid.sharing import add_faint, refit_shared
from mrop_plugin.solvers.hybrid.thresholds import MOST_ROUNDS
from mrop_plugin.solvers.problem import Problem, Proposal
from mrop_plugin.solvers.state import SolverState


class Descent:
    """The default method of deconvolution, which fits points and uses uSARA for the rest.

    It first searches for emission, in passes, as the level falls. Then it settles what it found.
    """

    def __init__(self, problem: Problem, partner: "Descent | None" = None) -> None:
        self.tools: Tools = Tools(problem, partner.tools.tiling if partner else None)

    def noise(self, state: SolverState) -> float:
        return self.tools.thresholds.prior_noise(state.history[-1].level)

    def objective(self, state: SolverState, level: float) -> float:
        tools = self.tools
        # A point costs what the faintest that is kept gains.
        points = len(state.points) * tools.thresholds.faintest_point(level) ** 2 / 2
        priors = tools.specks.penalty(state.specks, level) + tools.sweep.penalty(state, level)
        return state.misfit + points / tools.peaks.psf_peak + priors

    def assess(self, state: SolverState) -> Assessment:
        return assess(self.tools, state)

    def has_final_prior(self, state: SolverState) -> bool:
        return True

    def shows_when_smoothed(self, state: SolverState, change: np.ndarray) -> bool:
        """Halos that took in the PSF's errors go only once the exact operator has shown them."""
        if not len(state.halos):
            return False
        scales, least = self.tools.scales, SIGNIFICANT * state.history[-1].level
        smoothed = scales.smoothed(scales.coarse(change[None])[0])
        return any(abs(image).max() > least * scale.noise for scale, image in smoothed)

    def restart_is_due(self, state: SolverState, settled: bool) -> bool:
        """The only one is in the cycle that ends the search."""
        return False

    @classmethod
    def for_skies(cls, problems: Sequence[Problem]) -> list["Descent"]:
        first = cls(problems[0])
        return [first, *(cls(problem, first) for problem in problems[1:])]

    @classmethod
    def propose(
        cls, methods: Sequence["Descent"], states: Sequence[SolverState], restart: bool
    ) -> list[Proposal]:
        """Several skies share their tiles and the places of their points, and have no specks."""
        skies = [Search(method.tools, state) for method, state in zip(methods, states, strict=True)]
        first, shared = skies[0], len(skies) > 1
        provisional, settings = first.tools.problem.provisional, first.tools.problem.settings
        tiles = np.any(
            [first.tools.tiling.blank(), *(s.tiles for s in states if s.tiles.size)], axis=0
        )
        searching = not states[0].has_gone_back
        searching = searching and (states[0].searching or any([sky.reopen() for sky in skies]))
        for _ in range(MOST_ROUNDS if searching else 0):
            tiles, searching = _pass(skies, tiles)
            searching = searching or any([sky.fit_halos(search=True) for sky in skies])
            if restart := not (searching or provisional):
                tiles = np.any([sky.touched(tiles) for sky in skies], axis=0)
                break
            _improve(skies, tiles, -(-settings.minor_iterations // 2), searching=True)
            if not searching or any(sky.misled() for sky in skies):
                break
        if searching and all(sky.in_vain() for sky in skies):
            searching, restart = False, not provisional
        if not (searching or provisional):
            if restart and shared:
                add_faint(skies, tiles)
            elif restart:
                first.tools.specks.add(first.draft, first.level)
            else:
                first.tools.specks.refit(first.draft, first.level)
            _improve(skies, tiles, None if restart else settings.minor_iterations, searching=False)
        return [sky.proposal(tiles, searching, restart and bool(tiles.any())) for sky in skies]


def _pass(skies: Sequence[Search], known: np.ndarray) -> tuple[np.ndarray, bool]:
    """Returns the tiles, and whether more may be found."""
    for sky in skies:
        sky.review(known)
    # A point that one sky has let go must be back before that sky takes its place for a region.
    if len(skies) > 1:
        refit_shared(skies)
    tiles, more = zip(*(sky.look(known) for sky in skies), strict=True)
    if len(skies) > 1:
        refit_shared(skies)
    return np.any(tiles, axis=0), any(more)


def _improve(
    skies: Sequence[Search], tiles: np.ndarray, count: int | None, searching: bool
) -> None:
    for sky in skies:
        sky.improve(tiles, count, searching)
    if len(skies) > 1:
        refit_shared(skies)
    else:
        skies[0].tools.finder.refit(skies[0].draft, skies[0].level)
    for sky in skies:
        sky.draft.update()
