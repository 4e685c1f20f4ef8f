"""Solving for gains on one sky after another, at fixed times, with the sky held in place."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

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
from mrop_plugin.core.gains import NO_DATA, SOLVED, Gains
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.run import Run
from mrop_plugin.products.model import SkyModel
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


@dataclass(frozen=True)
class Wanted:
    interval: float | None  # seconds
    amplitude: bool
    rounds: int
    model: Sequence[Path] = ()  # of the sky to start from


@dataclass(frozen=True, eq=False)
class GivenSky:
    """A model that stands in for an image. The sky's place is its own, and is not held."""

    gains: Gains | None
    sky: SkyModel


@dataclass(frozen=True, eq=False)
class ProposedGains:
    gains: Gains
    errors: np.ndarray  # shaped as `Gains.logs`
    solved: str  # what for, in words
    held_out_fall: float  # the part by which the misfit of the held-out measurements fell
    supported: bool  # whether that is more than chance
    #: Whether antennas proved silent, far too weak or far out in delay. The sky has then taken
    #: their missing signal for structure.
    misled: bool


class GainSolver:
    """It chooses the intervals of its `nights` on the `first` image's sky, or else raises `Stop`.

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
        misfit, slopes = self._misfit(image), bool(self._coverage.has_slopes.any())
        kinds = [
            PHASE,
            *[DELAY] * slopes,
            *[AMPLITUDE] * amplitude,
            *[TILT] * (slopes and amplitude),
        ]
        start = misfit.of(
            image.gains if image.gains and image.gains is not self._given else self._start
        )
        found, faulty = self._fitted(misfit, start, kinds)
        support = (start.held_out - found.trial.held_out) / found.noise
        if supported := support > _SUPPORT:
            self._made = None  # its room is needed for imaging
        return ProposedGains(
            self._anchor.levelled(found.trial.gains, found.weights),
            found.errors,
            "phase" + ", delay" * slopes + ", amplitude" * amplitude,
            1 - found.trial.held_out / start.held_out if start.held_out else 0.0,
            supported,
            np.average(faulty, weights=self._coverage.weights) > _MISLEADING,
        )

    def coherence(self, gains: Gains) -> float:
        """The part of a source's flux that is left in an image which lacks those `gains`."""
        weights = self._coverage.weights * (gains.flags == SOLVED)
        phasors = weights * np.exp(1j * (gains.logs - self._start.logs)[..., 0].imag)
        selves, totals = np.sum(weights**2, axis=1), weights.sum(axis=1)
        pairs, every = abs(phasors.sum(axis=1)) ** 2 - selves, totals**2 - selves
        return float(totals @ (pairs / np.where(every > 0, every, 1)) / totals.sum())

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
            self._made, run, group = None, self._run, self._group
            with closing(DiskCache(run.prefix, _SAMPLES_SHARE * run.workers.memory)) as disk_cache:
                misfit = Misfit(group.problem, group.bands, image.sky, self._start, disk_cache)
            self._made = image, misfit
        return self._made[1]
