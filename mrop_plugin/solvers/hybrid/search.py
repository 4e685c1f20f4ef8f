"""One sky's part in a cycle: looking for emission in it, and improving what was found."""

import numpy as np

from mrop_plugin.core.noise import robust_rms
from mrop_plugin.solvers.convolution import rms
from mrop_plugin.solvers.hybrid.draft import Draft
from mrop_plugin.solvers.hybrid.finding import Finder
from mrop_plugin.solvers.hybrid.halos import Halos
from mrop_plugin.solvers.hybrid.peaks import Peaks
from mrop_plugin.solvers.hybrid.scales import Scales
from mrop_plugin.solvers.hybrid.specks import Specks
from mrop_plugin.solvers.hybrid.spectra import fit_spectra
from mrop_plugin.solvers.hybrid.stamps import Stamps
from mrop_plugin.solvers.hybrid.support import Tiling
from mrop_plugin.solvers.hybrid.sweep import Sweep
from mrop_plugin.solvers.hybrid.thresholds import MOST_ROUNDS, Thresholds
from mrop_plugin.solvers.major import misjudged
from mrop_plugin.solvers.problem import Problem, Proposal
from mrop_plugin.solvers.state import SolverState

# A pass takes no peak under this part of its highest: the PSF's errors could have made it.
# They are worst for the first and brightest sources: 12% of the peak in a MeerKAT snapshot.
_DEPTH = 0.2

# The search goes on while regions grow by this part, or halos would take the rest of their source.
_GROWTH = 0.1

# It ends after a cycle that leaves this part of both the residual and its peak.
_GAINED = 0.99

# Passes share a major cycle until the PSF's errors may have reached this part of the level.
_TOLERABLE = 0.1


class Tools:
    """The parts of the default method that work on one problem's sky.

    It takes the `tiling` of any that it shares tiles with.
    """

    def __init__(self, problem: Problem, tiling: Tiling | None = None) -> None:
        self.problem, kernel, noise = problem, problem.convolution.kernel, problem.least_level
        self.stamps = Stamps(kernel, problem.allowed, noise / float(kernel.max()))
        self.peaks = peaks = Peaks(self.stamps, kernel)
        self.tiling = tiling or Tiling(problem.allowed.shape, peaks.widths, kernel)
        self.thresholds = Thresholds(problem, noise)
        self.finder = Finder(problem, self.stamps, peaks, self.tiling, self.thresholds)
        self.specks = Specks(problem, peaks, self.thresholds)
        self.sweep = Sweep(problem, self.stamps, self.tiling, self.thresholds)
        self.scales = Scales(problem, peaks.widths.prod() ** 0.5)
        self.halos = Halos(problem, self.scales, self.thresholds)
        #: A peak under this part of the highest may be its sidelobe.
        self.share = float(np.clip(1.5 * peaks.sidelobe, _DEPTH, 1 - _DEPTH))

    def freedom(self, state: SolverState) -> float:
        """About how many numbers the model has: one for each beam of its regions."""
        pixels = self.tiling.widened(state.tiles).sum() * self.tiling.side**2
        pixels = min(pixels, self.problem.allowed.sum())
        return pixels / self.peaks.area + 3 * len(state.points) + 4 * len(state.halos)

    def lacks_data(self, state: SolverState) -> bool:
        """Whether the model could fit the errors too, so that the residual does not show them."""
        independent = self.problem.convolution.independent
        sparse = independent < self.problem.allowed.size / self.peaks.area
        return sparse and independent < 2 * self.freedom(state)


class Search:
    """One sky's search for emission during a major cycle.

    A `draft` of the sky that goes on from `state`. A pass is `review`, and then `look`.
    """

    def __init__(self, tools: Tools, state: SolverState) -> None:
        self.tools, self._state = tools, state
        self.draft = Draft(state, tools.stamps, tools.problem, tools.halos)
        self.level = state.history[-1].level if state.history else np.inf

    def reopen(self) -> bool:
        """Search again if the errors have fallen to half of the level at which the search ended."""
        tools, draft, noise = self.tools, self.draft, self.tools.thresholds.noise
        if self.level <= max(noise, 2 * robust_rms(draft.even)) or tools.lacks_data(self._state):
            return False
        self.level, draft.specks = max(noise, self.level / 2), draft.specks[:0]
        draft.update()
        return True

    def review(self, known: np.ndarray) -> None:
        """Begin a pass: measure the level, and sort the points among the `known` tiles anew."""
        tools, draft = self.tools, self.draft
        self._floor = _DEPTH * draft.heights().max()
        self._before, self.level = self.level, tools.thresholds.level(draft.even, self.level)
        if known.any():
            tools.finder.review(draft, tools.tiling.widened(known), self.level)

    def look(self, known: np.ndarray) -> tuple[np.ndarray, bool]:
        """Add points to the draft. Returns the tiles, and whether more may be found."""
        tools, draft, before, floor = self.tools, self.draft, self._before, self._floor
        finder, thresholds, tiling = tools.finder, tools.thresholds, tools.tiling
        inside = tiling.widened(known)
        blank = not (len(draft.points) or len(draft.halos) or known.any())
        first = blank * thresholds.first_gate(tools.problem.allowed.sum() / tools.peaks.area)
        finder.hop(draft)
        finder.refit(draft, self.level)
        for _ in range(MOST_ROUNDS):
            self.level = level = thresholds.level(draft.even, before)
            self._gate = gate = max(thresholds.gate(draft.even, level), first)
            least = max(gate, floor, tools.share * draft.heights().max())
            new, extended = finder.sort(draft, least, inside, level)
            count = len(draft.points)
            if len(new):
                draft.add_points(new)
                draft.update_mean()
                finder.refit(draft, level)
            if len(draft.points) <= count:
                break

        tiles, left = known.copy(), draft.heights().max()
        # What points have left under the floor is for the next pass to judge.
        if left > floor or floor < gate:
            tiles[tiling.holding(extended)] = True
            residual = np.where(tools.problem.allowed, draft.even, 0)
            for sign in (1, -1) if tools.problem.signed else (1,):
                tiles = tiling.grown(tiles, sign * residual, tools.share)
        fell = thresholds.prior_noise(level) < thresholds.prior_noise(before)
        grew = tiling.widened(tiles).sum() > (1 + _GROWTH) * inside.sum()
        return tiles, bool(fell or grew or min(least, left) > gate)

    def touched(self, tiles: np.ndarray) -> np.ndarray:
        """`tiles`, and those of their margins where the restored pixels stand above the gate.

        Those then get margins of their own. This is done once, as the search ends: repeated, it
        lets a region creep outwards on the errors that it takes in.
        """
        tiles, tiling = tiles.copy(), self.tools.tiling
        for box in tiling.boxes(tiling.widened(tiles)):
            restored = abs(self.tools.peaks.restored(self.draft.pixels[0][box]))
            places = np.argwhere(restored > self._gate) + np.array([box[0].start, box[1].start])
            tiles[tiling.holding(places)] = True
        return tiles

    def improve(self, tiles: np.ndarray, count: int | None, searching: bool) -> None:
        """The points' spectra, and the pixels, as `Sweep.run` does for `count` iterations."""
        tools, draft, level = self.tools, self.draft, self.level
        inside = tools.tiling.widened(tiles)
        fit_spectra(draft, tools.problem, tools.stamps, level)
        signed = tools.finder.signed(draft, inside, level, afresh=count is None)
        tools.sweep.run(draft, inside, signed, level, self._state.stiffness, count)
        self.fit_halos(search=not searching)

    def fit_halos(self, search: bool) -> bool:
        """Refit them, and with `search` look for more. Returns whether that lowered the level."""
        draft, halos = self.draft, self.tools.halos
        if not (search or len(draft.halos)):
            return False
        draft.update()
        sky = (draft.points, draft.pixels[0]) if search else None
        found = halos.improved(draft.halos, draft.residual, self.level, sky)
        if len(found) or len(draft.halos):
            draft.halos = found
            draft.update()
        return self.tools.thresholds.level(draft.even, self.level) < self.level

    def misled(self) -> bool:
        """Whether the PSF's errors, as they were when last checked, may show by now."""
        state = self._state
        part = misjudged(state.history[-1]) if state.history else 1.0
        return part * rms(self.draft.mean - state.residual[0]) > _TOLERABLE * self.level

    def in_vain(self) -> bool:
        """Whether a cycle of passes gained nothing, as when points come and go at the gate."""
        state, draft = self._state, self.draft
        if not state.history or self.level < state.history[-1].level:
            return False
        sizes = rms, (lambda image: abs(image).max()) if self.tools.problem.signed else np.max
        return all(size(draft.mean) > _GAINED * size(state.residual[0]) for size in sizes)

    def proposal(self, tiles: np.ndarray, searching: bool, restarted: bool) -> Proposal:
        draft = self.draft
        sky = draft.model, draft.pixels, draft.momentum, draft.points, draft.specks
        return Proposal(*sky, tiles, self.level, searching, restarted, draft.halos)
