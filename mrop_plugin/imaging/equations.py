"""The inverse problem as a solver sees it: dirty images, a Hessian, PSFs and the noise.

Whatever the data are, they are first put as bands, and those make one `JointBands`.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from mrop_plugin.solvers import cycles, smoothing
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
    equations: Sequence[NormalEquations],
    starts: Sequence[SolverState | None],
    each_cycle: Callable[..., None] | None,
    **changes: Any,
) -> list[Solution]:
    """The one place where a solver is called. Several skies share their support.

    `each_cycle` takes the state of each. Either all or none of them may be surely blank.
    """
    states = [
        start._shaped((-1, *equations.dirty.shape[1:]))
        if start
        else cycles.blank_state(equations.dirty)
        for equations, start in zip(equations, starts, strict=True)
    ]
    if problems := [
        replace(equations.problem, **changes) for equations in equations if equations.problem
    ]:
        return cycles.cycles(
            problems, [equations.hessian for equations in equations], states, each_cycle
        )
    return [Solution(s.model, s.residual, True, s.history, s.points) for s in states]


class JointBands:
    """The imaging problem of several `bands` that see one sky, with `shares` that sum to 1.

    The sky has that many `terms`, or with `choose` as many of them as its dynamic range needs.
    `width` bands are worked on at once.
    """

    #: What the dirty images and the variance of their noise are multiplied by. See `MosaicBands`.
    dilution = 1.0

    def __init__(
        self,
        bands: Sequence[GriddedBand],
        shares: Sequence[float],
        disk_cache: DiskCache,
        terms: int = 1,
        choose: bool = False,
        width: int = 1,
    ) -> None:
        self.width = width
        self._bands, self.shares, self._disk_cache = list(bands), shares, disk_cache
        self.passband = Passband.joined([band.passband for band in bands], shares)
        variance = weighted_sum(shares, (band.image_noise**2 for band in bands), 2)
        self.image_noise = math.sqrt(self.dilution * variance)
        self.dynamic_range = self._range(self._peak())
        if choose:
            terms = chosen_terms(self.passband, self.dynamic_range, terms)
        self.spectrum = self.passband.polynomials(terms)
        list(self.each(lambda band: band.prepare(self.dynamic_range, self.spectrum), bands))
        self._mixes = {
            m: Mix(m.passband.terms_of(m.spectrum, self.spectrum.at(m.passband.frequencies).T))
            for m in bands
        }

    def dirty(self) -> np.ndarray:
        """(term, y, x)"""
        return self.from_bands(lambda band: band.dirty_terms())

    def hessian(self, sky: np.ndarray, height: float, slack: float = 0.0) -> np.ndarray:
        """Φ*Φ·`sky`, which is (term, y, x): a `solvers.major.Hessian`."""
        dynamic_range = self._range(height)
        return self.from_bands(lambda m: m.hessian(self.seen_by(m, sky), dynamic_range, slack))

    def seen_by(self, band: GriddedBand, sky: np.ndarray) -> np.ndarray:
        """`sky` in that band's own terms."""
        seen = self._mixes[band].forward(sky)
        self._disk_cache.release()
        return seen

    def from_bands(self, terms: Callable[[Any], np.ndarray]) -> np.ndarray:
        """(term, y, x), from what `terms` gives in each band's own."""
        pairs = zip(self._bands, self.shares, strict=True)
        shared = {band: Mix(share * self._mixes[band].matrix) for band, share in pairs}
        return summed(self.each(lambda band: shared[band].adjoint(terms(band)), self._bands))

    def mean_image(
        self, bands: Sequence[Any], shares: Sequence[float], images: Iterable[np.ndarray]
    ) -> np.ndarray:
        """[y, x] from a dirty image of each of some `bands`, whose `shares` sum to 1."""
        return weighted_sum(shares, images)

    def mean_psf(self, shares: Sequence[float], psfs: Iterable[np.ndarray]) -> np.ndarray:
        return weighted_sum(shares, psfs)

    def response(self, bands: Sequence[Any], shares: Sequence[float]) -> Any:
        """The Hessian's peak in each pixel, for those `bands`."""
        return weighted_sum(shares, self.each(lambda band: band.response(), bands))

    def _peak(self) -> float:
        return float(abs(self._sum(lambda band: band.dirty)).max())

    def _kernel(self, psf: np.ndarray) -> np.ndarray:
        """What the solver convolves with, from a wide PSF of the bands."""
        return psf

    def solve(self, settings: SolverSettings) -> Solution:
        with self.equations(settings) as equations:
            return equations.solve()

    @contextmanager
    def equations(
        self,
        settings: SolverSettings,
        mask: np.ndarray | None = None,
        lenient: bool = False,
        like: NormalEquations | None = None,
        dirty: np.ndarray | None = None,
    ) -> Iterator[NormalEquations]:
        """The PSFs are kept for as long as the block lasts, or are those of the one it is `like`.

        If `lenient`, small steps take a rougher operator or none, so the residual is only near.
        A `dirty` (term, y, x) stands in for the data's own.
        """
        dirty = self._disk_cache.keep(self.dirty()) if dirty is None else dirty
        equations = NormalEquations(dirty, self.hessian)
        del dirty
        shape = equations.dirty.shape[1:]
        cycles.check_finite(equations.dirty)
        allowed = np.ones(shape, bool) if mask is None else mask
        with closing(Team(settings.threads)) as team:
            if peak := cycles.highest(equations.dirty[0], allowed, settings):
                folded = self.dilution * self._sum(lambda band: band.folded_power, power=2)
                if like and (other := like.problem) and other.image_noise:
                    equations.noise_norm = (
                        like.noise_norm * (self.image_noise / other.image_noise) ** 2
                    )
                    joint, norm, smoothed = other.joint, other.norm, other.smoothed_noise
                else:
                    equations.noise_norm, powers = self._noise(shape, settings.threads)
                    joint = self._convolution(shape, team)
                    norm = joint.mean.norm(_NORM_TOLERANCE)
                    powers += folded * np.r_[joint.mean.peak, smoothing.powers(joint.mean.kernel)]
                    smoothed = np.sqrt(powers[1:].clip(0) / powers[0]) if powers[0] else None
                noise = noise_level(norm, equations.noise_norm, folded)
                levels = norm, noise, self.image_noise, peak / norm
                equations.problem = Problem(
                    joint, *levels, allowed, settings, lenient, False, smoothed
                )
                del joint
                self._disk_cache.release()
            try:
                yield equations
            finally:
                # It may outlive the block, and must then hold no images.
                equations.problem = None
                equations.dirty = equations.dirty[:0].copy()

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """For an item of each band."""
        return self._disk_cache.in_turn(threaded_map(function, items, self.width))

    def _noise(self, shape: tuple[int, ...], threads: int) -> tuple[float, np.ndarray]:
        """L′; and the noise's PSF at its peak, and then in each of `smoothing.WIDTHS`."""
        psf = self._kernel(self._sum(lambda band: band.wide_psf(True), power=2))
        if not (peak := float(psf.max())):
            return 0.0, np.zeros(1 + len(smoothing.WIDTHS))
        psf /= peak
        norm = spectral_norm(psf, shape, threads, _NOISE_NORM_TOLERANCE)
        peak *= self.dilution
        return peak * norm, peak * np.r_[1, smoothing.powers(psf)]

    def _sum(self, function: Callable[[GriddedBand], Any], power: float = 1) -> Any:
        return weighted_sum(self.shares, self.each(function, self._bands), power)

    def _convolution(self, shape: tuple[int, ...], team: Team) -> TermConvolution:
        if (count := len(self.spectrum)) == 1:
            psf, terms = self._sum(lambda band: band.wide_psf(False)), FLAT
        else:
            knots = self.passband.knots(2 * count - 1)
            psf, psfs = knot_psfs(self._bands, self.shares, knots, self._disk_cache, self.width)
            psfs = [self._disk_cache.keep(self._kernel(psfs.pop(0))) for _ in knots]
            terms = Terms(psfs, self.spectrum.at(knots).T, self.passband.spreads(count))
        response = np.clip(self.response(self._bands, self.shares), 0, 1)
        mean = PsfConvolution(self._kernel(psf), shape, team, response)
        del psf, response
        return TermConvolution(mean, terms, self._disk_cache)

    def _range(self, height: float) -> float:
        return height / self.image_noise if self.image_noise else math.inf if height else 0.0
