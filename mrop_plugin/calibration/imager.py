"""Imaging one sky again and again through other gains, mostly with the same PSFs."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrop_plugin.core import progress
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.outside.looking import look_outside
from mrop_plugin.imaging.solving import solve_looking_outside
from mrop_plugin.products.beam import Beam, fit_beam, restore
from mrop_plugin.solvers.state import Solution, SolverState


@dataclass(frozen=True, eq=False)
class Solved:
    """A sky that was solved through some `gains`. `state` is None if the model is blank."""

    gains: Gains | None
    solution: Solution
    state: SolverState | None
    rms: float  # Jy/beam: the residual's robust rms
    peak: float  # Jy/beam: the restored image's
    noise: float  # Jy/beam: what noise alone would leave
    outside: tuple[SkyPatch, ...]  # the sources beyond it

    @property
    def dynamic_range(self) -> float:
        return self.peak / self.rms if self.rms else 0.0

    @property
    def sky(self) -> np.ndarray:
        """(term, y, x)"""
        return self.state._without_specks() if self.state else self.solution.model


class Imager:
    """Makes the image of each round of self-calibration, through that round's gains.

    Its `group` has all its job's bands, and starts with the job's gains in its operators.

    A *rough* image takes one cycle of the search, and so has only what stands well above errors.
    It holds PSFs until it is closed.
    """

    def __init__(self, group: Group) -> None:
        self.group, self._gains, self._gridded = group, group.job.gains, group.job.gains
        self._held = ExitStack()
        self._equations = self._held.enter_context(group.equations())

    def close(self) -> None:
        self._held.close()

    def first(self, rough: bool) -> Solved:
        """From a blank sky, before any other gains are tried."""
        return self._imaged(None, rough)

    def after(self, before: Solved, gains: Gains, rough: bool) -> Solved:
        """Go on from `before`, through other `gains`."""
        assert before.state is not None
        problem, sky = self.group.problem, before.sky
        self._use(gains, before.outside)
        # Errors of the gains had weakened them, like all else.
        if before.outside and (patches := look_outside(self.group, sky, 0.0, search=False)):
            self.group.model_outside(patches)
        residual = problem.from_bands(lambda band: band.residual_terms(problem.seen_by(band, sky)))
        return self._imaged(before.state._reopened(sky, residual.astype(sky.dtype)), rough)

    def from_blank(self, like: Solved) -> Solved:
        """A rough image, with the gains and the sources outside of another."""
        self._use(like.gains, like.outside)
        problem, sky = self.group.problem, np.zeros_like(like.sky)
        left = problem.from_bands(lambda band: band.residual_terms(problem.seen_by(band, sky)))
        self._equations.dirty = left.astype(sky.dtype)
        return self._imaged(None, rough=True)

    def afresh(self, gains: Gains, rough: bool) -> Solved:
        """From a blank sky and with new PSFs, for `gains` that give some antennas other weights."""
        self.close()
        self.settle_on(gains, self.group.outside)
        self._equations = self._held.enter_context(self.group.equations())
        return self._imaged(None, rough)

    def finished(self, rough: Solved) -> Solved:
        """Go on to the end, from the latest image."""
        assert rough.state is not None and rough.gains is self._gains
        return self._imaged(rough.state._reopened(rough.sky, rough.state.residual), rough=False)

    def misfit(self, image: Solved, blank: bool = False) -> float:
        """The mean square that an `image` leaves in the weighted data, in Jy².

        If `blank`, only its gains and its sources outside count.
        """
        problem, sky = self.group.problem, image.sky * (not blank)

        def of(band: ArchiveBand) -> float:
            left = band.leftover(problem.seen_by(band, sky))[1]
            return left * band.opened.summary.layout.window_power

        self._use(image.gains, image.outside)
        return weighted_sum(problem.shares, problem.each(of, self.group.bands))

    def settle_on(self, gains: Gains | None, outside: tuple[SkyPatch, ...]) -> None:
        """Leave the group with those `gains`, and their dirty images and PSFs."""
        self._use(gains, outside)
        if gains is not self._gridded:
            list(self.group.problem.each(lambda band: band.grid_afresh(), self.group.bands))
            self._gridded = gains

    def _use(self, gains: Gains | None, outside: tuple[SkyPatch, ...]) -> None:
        self.group.model_outside(outside)
        if gains is not self._gains:
            list(self.group.problem.each(lambda band: band.calibrate(gains), self.group.bands))
            self._gains = gains

    def _imaged(self, start: SolverState | None, rough: bool) -> Solved:
        state, label = start, "uSARA cycles"

        def each_cycle(latest: SolverState) -> None:
            nonlocal state
            state = latest._gone_back()
            progress.report(label, len(latest.history), None)

        # The cycle that a state brings along is not this image's.
        settings, brought = self.group.settings, bool(start)
        settings = replace(settings, max_cycles=brought + (1 if rough else settings.max_cycles))
        progress.report(label, 0, None)
        if rough:
            solution = self._equations.solve(start, each_cycle, settings=settings, provisional=True)
        else:
            solving = self.group, self._equations, start, each_cycle
            solution = solve_looking_outside(*solving, settings=settings)
        progress.report(label, solution.cycles, solution.cycles)
        model, residual = solution.model[0], solution.residual[0]
        peak = float(restore(model, residual, self.beam, self.group.job.joined.grid.cell).max())
        rms, kept = robust_rms(residual), state if model.any() else None
        noise = self.group.problem.image_noise
        return Solved(self._gains, solution, kept, rms, peak, noise, self.group.outside)

    @cached_property
    def beam(self) -> Beam:
        psf = weighted_sum(self.group.problem.shares, (band.psf for band in self.group.bands))
        return fit_beam(psf / psf.max(), self.group.job.joined.grid.cell)
