"""The inverse problem as a solver sees it: dirty images, a Hessian, PSFs and the noise.

Whatever the data are, they are first put as members, and those make one `Problem`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrop_plugin import usara
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.imaging.knots import knot_psfs
from mrop_plugin.imaging.member import Member
from mrop_plugin.imaging.terms import chosen_terms
from mrop_plugin.operators.stack import Stack, weighted_sum
from mrop_plugin.operators.stages.spectral import Mix
from mrop_plugin.shelf import Shelf
from mrop_plugin.spectrum import Passband
from mrop_plugin.usara import problem as usara_problem
from mrop_plugin.usara import solver
from mrop_plugin.usara.convolution import PsfConvolution
from mrop_plugin.usara.major import Hessian
from mrop_plugin.usara.team import Team
from mrop_plugin.usara.terms import FLAT, TermConvolution, Terms

# L sets the step. L′ only sets the threshold, and by its root.
_NORM_TOLERANCE, _NOISE_NORM_TOLERANCE = 1e-3, 1e-2


@dataclass(eq=False)
class Posed:
    """A problem as the solver takes it. It has none if the sky is surely blank."""

    dirty: np.ndarray  # (term, y, x)
    hessian: Hessian
    problem: usara_problem.Problem | None = None
    noise_norm: float = 0.0  # L′

    def solve(
        self,
        start: usara.SolverState | None = None,
        each_cycle: Callable[[usara.SolverState], None] | None = None,
        **changes: Any,
    ) -> usara.Solution:
        """`changes` are fields of `usara.problem.Problem` that are to differ."""
        return solve_together([self], [start], each_cycle, **changes)[0]


def solve_together(
    posed: Sequence[Posed],
    starts: Sequence[usara.SolverState | None],
    each_cycle: Callable[..., None] | None,
    **changes: Any,
) -> list[usara.Solution]:
    """The one place where a solver is called. Several skies share their support.

    `each_cycle` takes the state of each. Either all or none of them may be surely blank.
    """
    states = [
        start._shaped((-1, *own.dirty.shape[1:])) if start else solver.blank_state(own.dirty)
        for own, start in zip(posed, starts, strict=True)
    ]
    if problems := [replace(own.problem, **changes) for own in posed if own.problem]:
        return solver.cycles(problems, [own.hessian for own in posed], states, each_cycle)
    return [usara.Solution(s.model, s.residual, True, s.history, s.points) for s in states]


class Problem:
    """The `members` together, weighted by `shares` that sum to 1.

    The sky has that many `terms`, or with `choose` as many of them as its dynamic range needs.
    `width` members are worked on at once.
    """

    def __init__(
        self,
        members: Sequence[Member],
        shares: Sequence[float],
        shelf: Shelf,
        terms: int = 1,
        choose: bool = False,
        width: int = 1,
    ) -> None:
        self.width = width
        self._members, self.shares, self._shelf = list(members), shares, shelf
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
        self.response = np.clip(self._sum(lambda member: member.response()), 0, 1)

    def dirty(self) -> np.ndarray:
        """(term, y, x)"""
        return self.from_members(lambda member: member.dirty_terms())

    def hessian(self, sky: np.ndarray, height: float, slack: float = 0.0) -> np.ndarray:
        """Φ*Φ·`sky`, which is (term, y, x): a `usara.major.Hessian`."""
        chains = [m.operator(self._range(height), slack) @ self._mixes[m] for m in self._members]
        return Stack(chains, self.shares, self.each).normal(sky)

    def seen_by(self, member: Member, sky: np.ndarray) -> np.ndarray:
        """`sky` in that member's own terms."""
        return self._mixes[member].forward(sky)

    def from_members(self, terms: Callable[[Any], np.ndarray]) -> np.ndarray:
        """(term, y, x), from what `terms` gives in each member's own."""
        return self._sum(lambda member: self._mixes[member].adjoint(terms(member)))

    def solve(self, settings: usara.SolverSettings) -> usara.Solution:
        with self.posed(settings) as posed:
            return posed.solve()

    @contextmanager
    def posed(
        self,
        settings: usara.SolverSettings,
        mask: np.ndarray | None = None,
        lenient: bool = False,
        like: Posed | None = None,
    ) -> Iterator[Posed]:
        """The PSFs are kept for as long as the block lasts, or are those of the one it is `like`.

        If `lenient`, small steps take a rougher operator or none, so the residual is only near.
        """
        posed = Posed(self._shelf.keep(self.dirty()), self.hessian)
        shape = posed.dirty.shape[1:]
        solver.check_finite(posed.dirty)
        allowed = np.ones(shape, bool) if mask is None else mask
        with closing(Team(settings.threads)) as team:
            if peak := solver.highest(posed.dirty[0], allowed, settings):
                if like and (other := like.problem) and other.image_noise:
                    posed.noise_norm = like.noise_norm * (self.image_noise / other.image_noise) ** 2
                    joint, norm = other.joint, other.norm
                else:
                    posed.noise_norm = self._noise_norm(shape, settings.threads)
                    joint = self._convolution(shape, team)
                    norm = joint.mean.norm(_NORM_TOLERANCE)
                folded = self._sum(lambda member: member.folded_power, power=2)
                noise = usara.noise_level(norm, posed.noise_norm, folded)
                levels = norm, noise, self.image_noise, peak / norm
                posed.problem = usara_problem.Problem(joint, *levels, allowed, settings, lenient)
                del joint
                self._shelf.release()
            try:
                yield posed
            finally:
                posed.problem, posed.dirty = (
                    None,
                    posed.dirty[:0].copy(),
                )  # it may outlive the block

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """For an item of each member."""
        return self._shelf.in_turn(threaded_map(function, items, self.width))

    def _noise_norm(self, shape: tuple[int, ...], threads: int) -> float:
        psf = self._sum(lambda member: member.wide_psf(True), power=2)
        return usara.spectral_norm(psf, shape, threads, _NOISE_NORM_TOLERANCE)

    def _sum(self, function: Callable[[Member], Any], power: float = 1) -> Any:
        return weighted_sum(self.shares, self.each(function, self._members), power)

    def _convolution(self, shape: tuple[int, ...], team: Team) -> TermConvolution:
        if (count := len(self.spectrum)) == 1:
            psf = self._sum(lambda member: member.wide_psf(False))
            return TermConvolution(PsfConvolution(psf, shape, team, self.response), FLAT)
        knots = self.passband.knots(2 * count - 1)
        mean, psfs = knot_psfs(self._members, self.shares, knots, self._shelf, self.width)
        terms = Terms(psfs, self.spectrum.at(knots).T, self.passband.spreads(count))
        return TermConvolution(PsfConvolution(mean, shape, team, self.response), terms, self._shelf)

    def _range(self, height: float) -> float:
        return height / self.image_noise if self.image_noise else math.inf if height else 0.0
