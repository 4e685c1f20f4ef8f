"""The inverse problem as a solver sees it: dirty images, a Hessian, PSFs and the noise.

Whatever the data are, they are first put as members, and those make one `JointBands`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrop_plugin.core.linear import summed, weighted_sum
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.imaging.knots import knot_psfs
from mrop_plugin.imaging.terms import chosen_terms
from mrop_plugin.operators.stages.spectral import Mix
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.solvers import cycles
from mrop_plugin.solvers.convolution import PsfConvolution, spectral_norm
from mrop_plugin.solvers.major import Hessian
from mrop_plugin.solvers.problem import Problem
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import Solution, SolverState
from mrop_plugin.solvers.team import Team
from mrop_plugin.solvers.terms import FLAT, TermConvolution, Terms
from mrop_plugin.solvers.usara.threshold import noise_level

# L sets the step. L′ only sets the threshold, and by its root.
_NORM_TOLERANCE, _NOISE_NORM_TOLERANCE = 1e-3, 1e-2


@dataclass(eq=False)
class NormalEquations:
    """A problem as the solver takes it. It has none if the sky is surely blank."""

    dirty: np.ndarray  # (term, y, x)
    hessian: Hessian
    problem: Problem | None = None
    noise_norm: float = 0.0  # L′

    def solve(
        self,
        start: SolverState | None = None,
        each_cycle: Callable[[SolverState], None] | None = None,
        **changes: Any,
    ) -> Solution:
        """`changes` are fields of `Problem` that are to differ."""
        return solve_together([self], [start], each_cycle, **changes)[0]


def solve_together(
    posed: Sequence[NormalEquations],
    starts: Sequence[SolverState | None],
    each_cycle: Callable[..., None] | None,
    **changes: Any,
) -> list[Solution]:
    """The one place where a solver is called. Several skies share their support.

    `each_cycle` takes the state of each. Either all or none of them may be surely blank.
    """
    states = [
        start._shaped((-1, *own.dirty.shape[1:])) if start else cycles.blank_state(own.dirty)
        for own, start in zip(posed, starts, strict=True)
    ]
    if problems := [replace(own.problem, **changes) for own in posed if own.problem]:
        return cycles.cycles(problems, [own.hessian for own in posed], states, each_cycle)
    return [Solution(s.model, s.residual, True, s.history, s.points) for s in states]


class JointBands:
    """The `members` together, weighted by `shares` that sum to 1.

    The sky has that many `terms`, or with `choose` as many of them as its dynamic range needs.
    `width` members are worked on at once.
    """

    def __init__(
        self,
        members: Sequence[GriddedBand],
        shares: Sequence[float],
        disk_cache: DiskCache,
        terms: int = 1,
        choose: bool = False,
        width: int = 1,
    ) -> None:
        self.width = width
        self._members, self.shares, self._disk_cache = list(members), shares, disk_cache
        self.passband = Passband.joined([member.passband for member in members], shares)
        self.image_noise = math.sqrt(weighted_sum(shares, (m.image_noise**2 for m in members), 2))
        self.dynamic_range = self._range(float(abs(self._sum(lambda member: member.dirty)).max()))
        if choose:
            terms = chosen_terms(self.passband, self.dynamic_range, terms)
        self.spectrum = self.passband.polynomials(terms)
        list(self.each(lambda member: member.prepare(self.dynamic_range, self.spectrum), members))
        self._mixes = {
            m: Mix(m.passband.terms_of(m.spectrum, self.spectrum.at(m.passband.frequencies).T))
            for m in members
        }

    def dirty(self) -> np.ndarray:
        """(term, y, x)"""
        return self.from_bands(lambda member: member.dirty_terms())

    def hessian(self, sky: np.ndarray, height: float, slack: float = 0.0) -> np.ndarray:
        """Φ*Φ·`sky`, which is (term, y, x): a `usara.major.Hessian`."""
        dynamic_range = self._range(height)
        return self.from_bands(lambda m: m.hessian(self.seen_by(m, sky), dynamic_range, slack))

    def seen_by(self, member: GriddedBand, sky: np.ndarray) -> np.ndarray:
        """`sky` in that member's own terms."""
        return self._mixes[member].forward(sky)

    def from_bands(self, terms: Callable[[Any], np.ndarray]) -> np.ndarray:
        """(term, y, x), from what `terms` gives in each member's own."""
        pairs = zip(self._members, self.shares, strict=True)
        shared = {member: Mix(share * self._mixes[member].matrix) for member, share in pairs}
        return summed(self.each(lambda band: shared[band].adjoint(terms(band)), self._members))

    def solve(self, settings: SolverSettings) -> Solution:
        with self.posed(settings) as posed:
            return posed.solve()

    @contextmanager
    def posed(
        self,
        settings: SolverSettings,
        mask: np.ndarray | None = None,
        lenient: bool = False,
        like: NormalEquations | None = None,
    ) -> Iterator[NormalEquations]:
        """The PSFs are kept for as long as the block lasts, or are those of the one it is `like`.

        If `lenient`, small steps take a rougher operator or none, so the residual is only near.
        """
        posed = NormalEquations(self._disk_cache.keep(self.dirty()), self.hessian)
        shape = posed.dirty.shape[1:]
        cycles.check_finite(posed.dirty)
        allowed = np.ones(shape, bool) if mask is None else mask
        with closing(Team(settings.threads)) as team:
            if peak := cycles.highest(posed.dirty[0], allowed, settings):
                if like and (other := like.problem) and other.image_noise:
                    posed.noise_norm = like.noise_norm * (self.image_noise / other.image_noise) ** 2
                    joint, norm = other.joint, other.norm
                else:
                    posed.noise_norm = self._noise_norm(shape, settings.threads)
                    joint = self._convolution(shape, team)
                    norm = joint.mean.norm(_NORM_TOLERANCE)
                folded = self._sum(lambda member: member.folded_power, power=2)
                noise = noise_level(norm, posed.noise_norm, folded)
                levels = norm, noise, self.image_noise, peak / norm
                posed.problem = Problem(joint, *levels, allowed, settings, lenient)
                del joint
                self._disk_cache.release()
            try:
                yield posed
            finally:
                posed.problem, posed.dirty = (
                    None,
                    posed.dirty[:0].copy(),
                )  # it may outlive the block

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """For an item of each member."""
        return self._disk_cache.in_turn(threaded_map(function, items, self.width))

    def _noise_norm(self, shape: tuple[int, ...], threads: int) -> float:
        psf = self._sum(lambda member: member.wide_psf(True), power=2)
        return spectral_norm(psf, shape, threads, _NOISE_NORM_TOLERANCE)

    def _sum(self, function: Callable[[GriddedBand], Any], power: float = 1) -> Any:
        return weighted_sum(self.shares, self.each(function, self._members), power)

    def _convolution(self, shape: tuple[int, ...], team: Team) -> TermConvolution:
        if (count := len(self.spectrum)) == 1:
            psf, terms = self._sum(lambda member: member.wide_psf(False)), FLAT
        else:
            knots = self.passband.knots(2 * count - 1)
            psf, psfs = knot_psfs(self._members, self.shares, knots, self._disk_cache, self.width)
            terms = Terms(psfs, self.spectrum.at(knots).T, self.passband.spreads(count))
        response = np.clip(self._sum(lambda member: member.response()), 0, 1)
        mean = PsfConvolution(psf, shape, team, response)
        del psf, response
        return TermConvolution(mean, terms, self._disk_cache)

    def _range(self, height: float) -> float:
        return height / self.image_noise if self.image_noise else math.inf if height else 0.0
