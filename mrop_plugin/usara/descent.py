"""The default method: points as points, uSARA where emission is extended, and a falling level."""

import numpy as np

from mrop_plugin.usara.convolution import rms
from mrop_plugin.usara.draft import Draft
from mrop_plugin.usara.finding import Finder
from mrop_plugin.usara.gauge import Gauge
from mrop_plugin.usara.major import misjudged
from mrop_plugin.usara.peaks import Peaks
from mrop_plugin.usara.problem import Problem, Proposal
from mrop_plugin.usara.specks import Specks
from mrop_plugin.usara.spectra import fit_spectra
from mrop_plugin.usara.stamps import Stamps
from mrop_plugin.usara.state import SolverState
from mrop_plugin.usara.support import Tiling
from mrop_plugin.usara.sweep import Sweep
from mrop_plugin.usara.threshold import CORRECTED, MISLED

# A pass takes no peak under this part of its highest: the PSF's errors could have made it.
# They are worst for the first and brightest sources: 12% of the peak in a MeerKAT snapshot.
_DEPTH, _FIRST_DEPTH = 0.1, 0.2

# The search ends in a pass whose regions grow by less than this part, and whose new points are
# under this many times the gate. Noise alone would keep it going at any less.
_GROWTH, _MARGINAL = 0.1, 1.5

# It also ends after a cycle that finds nothing, and leaves this part of the residual.
_GAINED = 0.99

# Passes share a major cycle until the PSF's errors may have reached this part of the level.
_TOLERABLE = 0.1

# These only bound the work between two checkpoints.
_MOST_PASSES, _MOST_ROUNDS = 6, 8


class Descent:
    """First searches for emission, in passes, as the level falls. Then settles what it found."""

    def __init__(self, problem: Problem) -> None:
        self._problem, kernel = problem, problem.convolution.kernel
        noise = problem.least_level
        self._stamps = Stamps(kernel, problem.allowed, noise / float(kernel.max()))
        self._peaks = peaks = Peaks(self._stamps, kernel)
        self._tiling = Tiling(problem.allowed.shape, peaks.widths, kernel)
        self._gauge = Gauge(problem, noise, peaks.trough)
        self._finder = Finder(problem, self._stamps, peaks, self._tiling, self._gauge)
        self._specks = Specks(problem, peaks, self._tiling, self._gauge)
        self._sweep = Sweep(problem, self._stamps, self._tiling, self._gauge)
        # A peak under this part of the highest may be its sidelobe.
        self._share = float(np.clip(1.5 * peaks.sidelobe, 0.2, 0.8))

    def noise(self, state: SolverState) -> float:
        return self._gauge.prior_noise(state.history[-1].level)

    def has_final_prior(self, state: SolverState) -> bool:
        return bool(state.history) and not state.history[-1].searching

    def restart_is_due(self, state: SolverState, settled: bool) -> bool:
        """The cycle that ends the search makes one. A second is due if the PSF misled in it."""
        restarts = [cycle for cycle in state.history if cycle.restarted]
        if len(restarts) != 1 or state.history[-1].restarted:
            return False
        noise = self.noise(state) * self._problem.norm
        misled = restarts[0].mismatch > MISLED * noise
        return misled and (settled or state.history[-1].mismatch < CORRECTED * noise)

    def propose(self, state: SolverState, restart: bool) -> Proposal:
        draft = Draft(state, self._stamps, self._problem)
        tiles = state.tiles if state.tiles.size else self._tiling.blank()
        level = state.history[-1].level if state.history else np.inf
        iterations = self._problem.settings.minor_iterations
        searching, provisional = not self.has_final_prior(state), self._problem.provisional
        depth = _DEPTH if state.history else _FIRST_DEPTH
        for _ in range(_MOST_PASSES if searching else 0):
            tiles, level, searching = self._search(draft, tiles, level, depth)
            if restart := not (searching or provisional):
                break
            self._improve(draft, tiles, level, state.stiffness, -(-iterations // 2), True)
            misled = _misjudged(state) * rms(draft.mean - state.residual[0]) > _TOLERABLE * level
            if misled or not searching:
                break
        if searching and _in_vain(state, draft, tiles, level):
            searching, restart = False, not provisional
        if not (searching or provisional):
            if restart:
                self._specks.add(draft, tiles, level)
            else:
                self._specks.revise(draft, level)
            self._improve(draft, tiles, level, state.stiffness, None if restart else iterations)
        sky = draft.model, draft.pixels, draft.momentum, draft.points, draft.specks
        return Proposal(*sky, tiles, level, searching, restart and bool(tiles.any()))

    def _improve(
        self,
        draft: Draft,
        tiles: np.ndarray,
        level: float,
        stiffness: float,
        count: int | None,
        searching: bool = False,
    ) -> None:
        inside = self._tiling.widened(tiles)
        fit_spectra(draft, self._problem, self._stamps, level)
        signed = self._finder.signed(draft, inside, level)
        self._sweep.run(draft, inside, signed, level, stiffness, count, searching)
        self._finder.refit(draft, level)
        draft.update()

    def _search(
        self, draft: Draft, known: np.ndarray, before: float, depth: float
    ) -> tuple[np.ndarray, float, bool]:
        """Add points to `draft`. Returns the tiles, the level, and whether more may be found."""
        finder, gauge, tiling = self._finder, self._gauge, self._tiling
        inside, level = tiling.widened(known), gauge.level(draft.even, before)
        floor = depth * draft.heights().max()
        if known.any():
            finder.review(draft, inside, level)
        finder.hop(draft)
        finder.refit(draft, level)
        highest = 0.0
        for _ in range(_MOST_ROUNDS):
            level = gauge.level(draft.even, before)
            gate = gauge.gate(draft.even, level)
            least = max(gate, floor, self._share * draft.heights().max())
            new, extended = finder.sort(draft, least, inside, level)
            count = len(draft.points)
            if len(new):
                highest = max(highest, abs(new[:, 2]).max() * self._peaks.psf_peak)
                draft.add_points(new)
                draft.update_mean()
                finder.refit(draft, level)
            if len(draft.points) <= count:
                break

        tiles, left = known.copy(), draft.heights().max()
        # What points have left under the floor is for the next pass to judge.
        if left > floor or floor < gate:
            tiles[tiling.holding(extended)] = True
            residual = np.where(self._problem.allowed, draft.even, 0)
            for sign in (1, -1) if self._problem.signed else (1,):
                tiles = tiling.grown(tiles, sign * residual, self._share)
        fell = gauge.prior_noise(level) < gauge.prior_noise(before)
        grew = tiling.widened(tiles).sum() > (1 + _GROWTH) * inside.sum()
        more = highest > _MARGINAL * gate or min(least, left) > gate
        if not (fell or grew or more or self._problem.provisional):
            tiles = self._touched(draft, tiles, gate)
        return tiles, level, bool(fell or grew or more)

    def _touched(self, draft: Draft, tiles: np.ndarray, gate: float) -> np.ndarray:
        """`tiles`, and those of their margins where the restored pixels stand above `gate`.

        Those then get margins of their own. This is done once, as the search ends: repeated, it
        lets a region creep outwards on the errors that it takes in.
        """
        tiles, tiling = tiles.copy(), self._tiling
        for box in tiling.boxes(tiling.widened(tiles)):
            restored = abs(self._peaks.restored(draft.pixels[0][box]))
            places = np.argwhere(restored > gate) + np.array([box[0].start, box[1].start])
            tiles[tiling.holding(places)] = True
        return tiles


def _in_vain(state: SolverState, draft: Draft, tiles: np.ndarray, level: float) -> bool:
    """Whether a whole cycle of passes gained nothing, as when points come and go at the gate."""
    if not state.history or level < state.history[-1].level:
        return False
    found = len(draft.points) > len(state.points) or tiles.sum() > state.tiles.sum()
    return not found and rms(draft.mean) > _GAINED * rms(state.residual[0])


def _misjudged(state: SolverState) -> float:
    """The part of a step's dirty image that the PSF got wrong, when it was last checked."""
    checked = [cycle for cycle in state.history if cycle.mismatch] or state.history
    return misjudged(checked[-1]) if checked else 1.0
