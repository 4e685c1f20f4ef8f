"""Solving for gains on one sky after another, at one interval, with the sky held in place."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.calibration.anchor import Anchor
from mrop_plugin.calibration.fit import AMPLITUDE, DELAY, PHASE, TILT, fit
from mrop_plugin.calibration.imager import Solved
from mrop_plugin.calibration.interval import Intervals, signal_to_noise
from mrop_plugin.calibration.misfit import Misfit
from mrop_plugin.gains import Gains
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.run import Run
from mrop_plugin.shelf import Shelf

# Gains are supported if they make the held-out measurements e to this power likelier. By Markov's
# inequality, gains that fitted only noise do that once in 20,000 times at most.
_SUPPORT = 10.0
# A band that reaches further than this part from its centre gets slopes.
_WIDE = 0.005
# Of `--memory`, for the model's samples. The rest of them wait on the disk.
_SAMPLES_SHARE = 1 / 4


@dataclass(frozen=True, eq=False)
class Proposal:
    gains: Gains
    errors: np.ndarray  # shaped as `Gains.logs`
    solved: str  # what for, in words
    held_out_fall: float  # the part by which the misfit of the held-out measurements fell
    supported: bool  # whether that is more than chance


class GainSolver:
    """It chooses its interval on the sky of the `first` image, or else raises `Stop`."""

    def __init__(self, run: Run, group: Group, intervals: Intervals, first: Solved) -> None:
        self._run, self._group, passband = run, group, group.problem.passband
        self._made: tuple[Solved, Misfit] | None = None
        given = first.gains or Gains.unit(group.antennas, passband.mean)
        band = group.job.joined.record.low, group.job.joined.record.high
        given = replace(given.of(group.antennas).about(passband.mean), band=band)
        self._reach = float(abs(given.offsets(passband.frequencies)).max())
        snr, self._start = 0.0, given.every(np.inf, intervals.times)
        if first.state:
            misfit = self._misfit(first)
            snr = signal_to_noise(misfit.curvature(misfit.of(self._start)))
        self._start = intervals.choose(snr, given)
        self._anchor = Anchor.of(group.problem, group.members, self._start)
        #: In seconds, and the median antenna's in one.
        self.interval = self._start.interval
        self.signal_to_noise = snr / len(self._start.times) ** 0.5

    def propose(self, image: Solved, amplitude: bool) -> Proposal:
        """Gains for that image's sky, from the gains that it was made with."""
        misfit, wide = self._misfit(image), self._reach > _WIDE
        kinds = [PHASE, *[DELAY] * wide, *[AMPLITUDE] * amplitude, *[TILT] * (wide and amplitude)]
        own = (
            image.gains
            if image.gains and image.gains is not self._run.jobs[0].gains
            else self._start
        )
        start = misfit.of(own)
        found = fit(misfit, start, kinds, self._anchor.effects, self._reach)
        if supported := found.support > _SUPPORT:
            self._made = None  # its room is needed for imaging
        return Proposal(
            self._anchor.levelled(found.trial.gains, self._start, found.weights),
            found.errors,
            "phase" + ", delay" * wide + ", amplitude" * amplitude,
            1 - found.trial.held_out / start.held_out if start.held_out else 0.0,
            supported,
        )

    def _misfit(self, image: Solved) -> Misfit:
        if self._made is None or self._made[0] is not image:
            self._made, run, group = None, self._run, self._group
            with closing(Shelf(run.prefix, _SAMPLES_SHARE * run.workers.memory)) as shelf:
                misfit = Misfit(group.problem, group.members, image.sky, self._start, shelf)
            self._made = image, misfit
        return self._made[1]
