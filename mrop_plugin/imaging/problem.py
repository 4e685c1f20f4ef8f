"""The inverse problem as a solver sees it: dirty images, a Hessian, PSFs and the noise.

Whatever the data are, they are first put as members, and those make one `Problem`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from mrop_plugin import usara
from mrop_plugin.imaging.terms import chosen_terms
from mrop_plugin.linear import Linear
from mrop_plugin.operators.part import Colour
from mrop_plugin.operators.stack import Stack, weighted_sum
from mrop_plugin.operators.stages.spectral import Mix
from mrop_plugin.shelf import Shelf
from mrop_plugin.spectrum import Passband, Spectrum, lagrange
from mrop_plugin.usara import problem, solver
from mrop_plugin.usara.convolution import PsfConvolution
from mrop_plugin.usara.team import Team
from mrop_plugin.usara.terms import FLAT, TermConvolution, Terms

# L sets the step. L′ only sets the threshold, and by its root.
_NORM_TOLERANCE, _NOISE_NORM_TOLERANCE = 1e-3, 1e-2


class Member(ABC):
    """One set of measurements of the sky, such as a band of an archive. Images are in Jy/beam.

    A *dynamic range* is a peak over the noise of the whole problem.
    """

    passband: Passband
    dirty: np.ndarray  # [y, x]
    image_noise: float  # the rms that noise leaves in `dirty`
    folded_power: float = 0.0  # Jy²: the white noise that projection adds
    spectrum: Spectrum  # its own terms, once it is prepared

    def prepare(self, dynamic_range: float, most_terms: int) -> None:
        """Get ready for a sky of that range, and choose `spectrum`."""
        self.spectrum = self.passband.polynomials(1)

    def dirty_terms(self) -> np.ndarray:
        """(term, y, x) for its own terms."""
        return self.dirty[None]

    @abstractmethod
    def operator(self, dynamic_range: float) -> Linear:
        """Φ with the weights, from its own terms, scaled so that Φ*Φ has a peak of about 1."""

    @abstractmethod
    def wide_psf(self, of_noise: bool, colour: Colour | None = None) -> np.ndarray:
        """The PSF of the weights W or of W²σ², times `colour`, at twice the image's size.

        So it reaches from any pixel to any other. It leaves out the w-term, whose mean is nil.
        """

    def response(self) -> np.ndarray | float:
        """Φ*Φ's peak in each pixel, over that at the centre."""
        return 1.0


class Problem:
    """The `members` together, weighted by `shares` that sum to 1.

    The sky has that many `terms`, or with `choose` as many of them as its dynamic range needs.
    """

    def __init__(
        self,
        members: Sequence[Member],
        shares: Sequence[float],
        shelf: Shelf,
        terms: int = 1,
        choose: bool = False,
    ) -> None:
        self.members, self._shares, self._shelf = list(members), shares, shelf
        self.passband = Passband.joined([member.passband for member in members], shares)
        self.image_noise = math.sqrt(self._sum((m.image_noise**2 for m in members), power=2))
        self.dynamic_range = self._range(float(abs(self._sum(m.dirty for m in members)).max()))
        if choose:
            terms = chosen_terms(self.passband, self.dynamic_range, terms)
        self.spectrum = self.passband.polynomials(terms)
        for member in members:
            member.prepare(self.dynamic_range, terms)
        self._mixes = [
            Mix(m.passband.terms_of(m.spectrum, self.spectrum.at(m.passband.frequencies).T))
            for m in members
        ]
        self.response = np.clip(self._sum(member.response() for member in members), 0, 1)

    def dirty(self) -> np.ndarray:
        """(term, y, x)"""
        pairs = zip(self._mixes, self.members, strict=True)
        return self._sum(mix.adjoint(member.dirty_terms()) for mix, member in pairs)

    def operator(self, height: float) -> Stack:
        """Φ from the sky's terms, accurate enough for a sky whose dirty image has that `height`."""
        pairs = zip(self.members, self._mixes, strict=True)
        return Stack([m.operator(self._range(height)) @ mix for m, mix in pairs], self._shares)

    def seen_by(self, member: Member, sky: np.ndarray) -> np.ndarray:
        """`sky`, which is (term, y, x), as that member's operator takes it."""
        return self._mixes[self.members.index(member)].forward(sky)

    def solve(
        self,
        settings: usara.SolverSettings,
        mask: np.ndarray | None = None,
        each_cycle: Callable[[usara.SolverState], None] | None = None,
        start: usara.SolverState | None = None,
    ) -> usara.Solution:
        """The one place where a solver is called. Its images are (term, y, x)."""
        dirty = self._shelf.keep(self.dirty())
        shape = dirty.shape[1:]
        state = solver.blank_state(dirty) if start is None else start._shaped(dirty.shape)
        solver.check_finite(dirty)
        allowed = np.ones(shape, bool) if mask is None else mask
        if not (peak := solver.highest(dirty[0], allowed, settings)):
            return usara.Solution(state.model, state.residual, True, state.history, state.points)

        noise_psf = self._sum((member.wide_psf(True) for member in self.members), power=2)
        noise_norm = usara.spectral_norm(noise_psf, shape, settings.threads, _NOISE_NORM_TOLERANCE)
        del noise_psf
        with closing(Team(settings.threads)) as team:
            joint = self._convolution(shape, team)
            norm = joint.mean.norm(_NORM_TOLERANCE)
            folded = self._sum((member.folded_power for member in self.members), power=2)
            levels = usara.noise_level(norm, noise_norm, folded), self.image_noise, peak / norm
            posed = problem.Problem(joint, norm, *levels, allowed, settings)
            self._shelf.release()
            return solver.cycles(posed, self._hessian, state, each_cycle)

    def _sum(self, parts: Iterable[Any], power: float = 1) -> Any:
        """The members' `parts`, weighted. What each has read of the shelf is released in turn."""

        def released() -> Iterator[Any]:
            for part in parts:
                yield part
                del part
                self._shelf.release()

        return weighted_sum(self._shares, released(), power)

    def _hessian(self, step: np.ndarray, height: float) -> np.ndarray:
        return self._sum(own.normal(step) for own in self.operator(height).operators)

    def _convolution(self, shape: tuple[int, ...], team: Team) -> TermConvolution:
        def psf(colour: Colour | None = None) -> np.ndarray:
            return self._sum(member.wide_psf(False, colour) for member in self.members)

        if (count := len(self.spectrum)) == 1:
            return TermConvolution(PsfConvolution(psf(), shape, team, self.response), FLAT)
        knots = self.passband.knots(2 * count - 1)
        psfs, mean = [], np.zeros([2 * side for side in shape], np.float32)
        for number in range(len(knots)):
            psfs.append(self._shelf.keep(psf(partial(_colour, knots, number))))
            mean += psfs[-1]
            self._shelf.release()
        terms = Terms(psfs, self.spectrum.at(knots).T, self.passband.spreads(count))
        return TermConvolution(PsfConvolution(mean, shape, team, self.response), terms, self._shelf)

    def _range(self, height: float) -> float:
        return height / self.image_noise if self.image_noise else math.inf if height else 0.0


def _colour(knots: np.ndarray, number: int, frequencies: np.ndarray) -> np.ndarray:
    return lagrange(np.log(knots), np.log(frequencies), number)
