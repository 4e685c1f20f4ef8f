"""Solving for gains on one sky after another, at fixed times, with the sky held in place."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.calibration import skies
from mrop_plugin.calibration.anchor import Anchor
from mrop_plugin.calibration.coverage import AntennaCoverage
from mrop_plugin.calibration.fit import AMPLITUDE, DELAY, PHASE, TILT, Fitted, fit
from mrop_plugin.calibration.fringes import search
from mrop_plugin.calibration.imager import Solved
from mrop_plugin.calibration.interval import (
    Night,
    at_solution_times,
    signal_to_noise,
    with_intervals,
)
from mrop_plugin.calibration.misfit import Misfit, Trial
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import as_path
from mrop_plugin.core.gains import NO_DATA, SOLVED, Gains
from mrop_plugin.core.units import NUMBER
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.run import Run
from mrop_plugin.products.model import SkyModel
from mrop_plugin.products.region_file import RegionFile
from mrop_plugin.runtime.disk_cache import DiskCache

# Gains are supported if they make the held-out measurements e to this power likelier. By Markov's
# inequality, gains that fitted only noise do that once in 20,000 times at most.
_SUPPORT = 10.0
# Of `--memory`, for the model's visibilities. The rest of them wait on the disk.
_SAMPLES_SHARE = 1 / 4
# A sky was misled if such antennas have over this part of the weight.
_MISLEADING = 0.002
# Each antenna is searched for against the others as they stand, so a few searches may be needed.
_MOST_SEARCHES = 4
_MOST_DIRECTIONS = 64


@dataclass(frozen=True)
class Wanted:
    """What the user asked of self-calibration."""

    interval: float | None  # seconds
    amplitude: bool
    rounds: int
    model: Sequence[Path] = ()  # of the sky to start from
    directions: int | RegionFile = 0  # how many sources may get gains of their own, or which


def parse_directions(value: object) -> int | RegionFile:
    """What --directions asks for."""
    if value is None:
        return 0
    if not re.fullmatch(rf"\s*{NUMBER}\s*|True|False|", text := str(value)):
        return RegionFile.read(as_path(text))
    if not (text.strip().isdigit() and int(text) <= _MOST_DIRECTIONS):
        raise OptionError(
            f"--directions must be a whole number up to {_MOST_DIRECTIONS}, or a DS9 file, not "
            f"{value!r}."
        )
    return int(text)


@dataclass(frozen=True, eq=False)
class GivenSky:
    """A model that stands in for an image. The sky's place is its own, and is not held."""

    gains: Gains | None
    sky: SkyModel


@dataclass(frozen=True, eq=False)
class ProposedGains:
    """Newly solved gains, with the evidence for or against keeping them."""

    gains: Gains
    errors: np.ndarray  # shaped as `Gains.logs`
    solved: str  # what for, in words
    held_out_fall: float  # the part by which the misfit of the held-out measurements fell
    supported: bool  # whether that is more than chance
    #: Whether antennas proved silent, far too weak or far out in delay. The sky has then taken
    #: their missing signal for structure.
    misled: bool


def is_supported(before: Trial, after: Trial, noise: float) -> bool:
    """Whether the held-out measurements call for the second gains. `noise` is `Fitted.noise`."""
    return before.held_out - after.held_out > _SUPPORT * noise


class GainSolver:
    """Solves for the antennas' gains on each round's model of the sky.

    It chooses the intervals of its `nights` on the `first` image's sky, or else raises `Stop`.

    `weak` names the antennas that gave little signal on the latest sky.
    """

    def __init__(
        self,
        run: Run,
        group: Group,
        nights: Sequence[Night],
        wanted: Wanted,
        first: Solved | GivenSky,
    ) -> None:
        self._run, self._group, passband = run, group, group.problem.passband
        self._made: tuple[Solved | GivenSky, Misfit] | None = None
        self._given, self._amplitudes = first.gains, wanted.amplitude
        given = first.gains or Gains.unit([*group.antennas], passband.mean)
        given = given.of([*group.antennas], [*group.antennas.values()]).about(passband.mean)
        given = replace(given, band=(group.job.joined.record.low, group.job.joined.record.high))
        self._reach = float(abs(given.offsets(passband.frequencies)).max())
        self._start = replace(given.every(np.inf, nights[0].times), flags=np.array(SOLVED))
        blank = isinstance(first, Solved) and not first.state
        snrs = [0.0] * len(nights) if blank else self._signals_to_noise(first, nights)
        self.nights = with_intervals(nights, snrs, wanted.interval)
        start, self._slices = at_solution_times(given, self.nights)
        self._coverage = AntennaCoverage.of(group.problem, group.bands, start, self._slices)
        self._start = replace(start, flags=np.where(self._coverage.weights > 0, SOLVED, NO_DATA))
        self._anchor = Anchor(self._coverage, self._start, isinstance(first, Solved))
        self.weak: list[str] = []

    def propose(self, image: Solved | GivenSky, amplitude: bool) -> ProposedGains:
        """Gains for that image's sky, from the gains that it was made with."""
        misfit, kinds = self._misfit(image), self._kinds(amplitude)
        start = misfit.of(self.gains_of(image))
        found, faulty = self._fitted(misfit, start, kinds)
        if supported := is_supported(start, found.trial, found.noise):
            self._made = None  # its room is needed for imaging
        return ProposedGains(
            self._anchor.levelled(found.trial.gains, found.weights),
            found.errors,
            "phase" + ", delay" * (DELAY in kinds) + ", amplitude" * amplitude,
            1 - found.trial.held_out / start.held_out if start.held_out else 0.0,
            supported,
            np.average(faulty, weights=self._coverage.weights) > _MISLEADING,
        )

    def gains_of(self, image: Solved | GivenSky) -> Gains:
        """Those that the `image` was made with, at the times that are solved for."""
        return image.gains if image.gains and image.gains is not self._given else self._start

    @property
    def unit(self) -> Gains:
        """Gains of 1, at those times."""
        return replace(self._start, logs=np.zeros_like(self._start.logs), directions=())

    def misfit_of(self, model: skies.Skies) -> Misfit:
        """Any that it holds is let go first, since each is large."""
        self._made, run, group = None, self._run, self._group
        with closing(DiskCache(run.prefix, _SAMPLES_SHARE * run.workers.memory)) as disk_cache:
            return Misfit(group.problem, group.bands, model, self._start, disk_cache)

    def fit_on_top(self, misfit: Misfit, trial: Trial) -> Fitted | None:
        """Gains that multiply the common ones, and leave their sky its flux and its place.

        They are None if that sky is blank.
        """
        if not (curvature := misfit.curvature(trial)).errors[..., 0].any():
            return None
        held, kinds = (
            Anchor(self._coverage, self.unit).held(trial.gains),
            self._kinds(self._amplitudes),
        )
        return fit(misfit, trial, curvature, kinds, held, self._coverage.has_slopes, self._reach)

    def coherence(self, gains: Gains) -> float:
        """The part of a source's flux that is left in an image which lacks those `gains`."""
        weights = self._coverage.weights * (gains.flags == SOLVED)
        phasors = weights * np.exp(1j * (gains.logs - self._start.logs)[..., 0].imag)
        selves, totals = np.sum(weights**2, axis=1), weights.sum(axis=1)
        pairs, every = abs(phasors.sum(axis=1)) ** 2 - selves, totals**2 - selves
        return float(totals @ (pairs / np.where(every > 0, every, 1)) / totals.sum())

    def _kinds(self, amplitude: bool) -> list[int]:
        slopes = bool(self._coverage.has_slopes.any())
        amplitudes = [AMPLITUDE, *[TILT] * slopes]
        return [PHASE, *[DELAY] * slopes, *amplitudes * amplitude]

    def _fitted(
        self, misfit: Misfit, trial: Trial, kinds: Sequence[int]
    ) -> tuple[Fitted, np.ndarray]:
        """Fit from wherever a fringe search leads, until the search has nothing to add.

        It also marks the (solution, antenna) gains whose amplitudes or delays the search moved.
        """
        found, faulty = None, np.zeros(trial.gains.flags.shape, bool)
        for _ in range(_MOST_SEARCHES):
            curvature = misfit.curvature(trial)
            spectra = misfit.spectra(trial, curvature)
            searched = search(spectra, trial.gains, self._coverage, self._slices, self._amplitudes)
            self.weak = searched.weak
            moved = misfit.of(searched.gains) if searched.moved else trial
            if moved.fitted < trial.fitted:
                faulty |= moved.gains.flags != trial.gains.flags
                change = moved.gains.logs - trial.gains.logs
                faulty |= (change[..., 0].real != 0) | (change[..., 1] != 0)
                trial, curvature = moved, misfit.curvature(moved)
            elif found:
                break
            held, slopes = self._anchor.held(trial.gains), self._coverage.has_slopes
            found = fit(misfit, trial, curvature, kinds, held, slopes, self._reach)
            trial = found.trial
        assert found is not None
        return found, faulty

    def _signals_to_noise(self, image: Solved | GivenSky, nights: Sequence[Night]) -> list[float]:
        misfit = self._misfit(image)
        trial = misfit.of(self._start)
        return [signal_to_noise(misfit.curvature(trial, night.archives)) for night in nights]

    def _misfit(self, image: Solved | GivenSky) -> Misfit:
        if self._made is None or self._made[0] is not image:
            if isinstance(image, Solved):
                sky = skies.imaged(self._group.problem, image.sky, image.outside)
            else:
                sky = skies.given(self._group.problem, image.sky)
            self._made = image, self.misfit_of(skies.as_one(sky, image.gains))
        return self._made[1]
