"""Solving for gains and imaging in turn, and which of the results to keep.

A finished image has taken some of the errors for sky, and gains that are solved on it keep them
there. So where errors limit the first image, *rough* rounds start from a blank sky, which grows as
the errors fall. But their gains take in what that sky still lacks, so together they must end in a
better image. *Fine* rounds then go on from the best image, and each must better it.
Any rounds for directions come last, and are rough and fine in the same way.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrop_plugin.calibration.directions import DirectionSolver
from mrop_plugin.calibration.doubts import Doubts
from mrop_plugin.calibration.imager import Imager, Solved
from mrop_plugin.calibration.interval import Night, Stop, TooFaint, nights_of
from mrop_plugin.calibration.regions import likely_worst, listed
from mrop_plugin.calibration.result import Round, SolvedDirection
from mrop_plugin.calibration.solver import GainSolver, ProposedGains, Wanted
from mrop_plugin.core import progress
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.noise import limited_by_errors
from mrop_plugin.core.text import named
from mrop_plugin.imaging.run import Run

# Rounds of either kind end once one raises the dynamic range by less than this part.
_SETTLED = 0.03
# Directions are given up unless their first round raises it by this part.
_WORTH_IT = 0.01
# Rough rounds are given up if they stay under this part of the first image's dynamic range. On
# 3C 273 and 3C 279, whose jets need a finished image, they stay at about a half.
_HOPEFUL = 0.7
# A calibrated image whose residual is within this factor of the noise has nothing left to gain.
_QUIET = 1.1
# Under this signal to noise, one solution is uncertain by over 5°.
_FAINT = 11.0

_LABEL = "Rounds of self-calibration"
_UNSUPPORTED = "The last gains fitted the measurements that were held out no better than chance."
_NO_BETTER = "The last gains did not raise the dynamic range."
_LITTLE = f"The last round raised the dynamic range by under {_SETTLED:.0%}."
_AT_THE_NOISE = "The residual's robust rms has come down to the noise."
_NO_DIRECTION = "No direction's own gains fitted the measurements that were held out any better."


class Rounds:
    """Runs the rounds of self-calibration, each a solve for the gains and then an image.

    `best` is the image to write, with the `errors` of its gains if they were solved here.

    `each_kept` is told of every better image's gains and their errors, unless they are in doubt.
    """

    def __init__(
        self, imager: Imager, wanted: Wanted, each_kept: Callable[[Gains, np.ndarray], None]
    ) -> None:
        self._imager, self._wanted, self._each_kept = imager, wanted, each_kept
        self.best = imager.first(rough=False)
        self.doubts = Doubts(imager, self.best)
        self.errors: np.ndarray | None = None
        self.solver: GainSolver | None = None
        self.rounds = [Round(0, "nothing", True, None, self.best.rms, self.best.dynamic_range)]
        self.directions: tuple[SolvedDirection, ...] = ()
        self.warnings: list[str] = []
        self._amplitude, self._objection = False, ""

    def run(self, run: Run) -> str:
        """Returns why they ended."""
        first, doubts = self.best, self.doubts
        try:
            nights = nights_of(self._imager.group, self._wanted.interval)
            if reason := doubts.before_solving():
                return reason
            ending = self._all(run, nights)
        except TooFaint as stop:
            return doubts.lost_phases() or str(stop)
        except Stop as stop:
            return str(stop)
        finally:
            progress.report(_LABEL, len(self.rounds), len(self.rounds))
        if self.best is first:
            return doubts.lost_phases() or ending
        if self._objection:
            self.best, self.errors = first, None
            self._drop(1)
        return self._objection or ending

    def _all(self, run: Run, nights: list[Night]) -> str:
        rough = limited_by_errors(self.best.rms, self.best.noise)
        first = self._imager.first(rough=True) if rough else self.best
        start = first if first.state else self.best
        self.solver = GainSolver(run, self._imager.group, nights, self._wanted, start)
        if rough and first.state:
            self._rough(first)
        if not self._wanted.directions or self._objection:
            return self._fine()
        # Fine rounds are slow where errors remain, and those for directions redo their work.
        put_off = self.errors is not None and limited_by_errors(self.best.rms, self.best.noise)
        ending = "" if put_off else self._fine()
        begun = len(self.rounds)
        ending = ending if self._objection else self._of_directions()
        if put_off and not any(direction.kept for direction in self.directions):
            in_vain, self.rounds[begun:] = self.rounds[begun:], []
            self._fine()
            self.rounds += [replace(r, round=n) for n, r in enumerate(in_vain, len(self.rounds))]
        return ending

    def _of_directions(self) -> str:
        assert self.solver is not None
        group, wanted = self._imager.group, self._wanted.directions
        if isinstance(wanted, int):
            regions = likely_worst(wanted, self.best, group, self._imager.beam)
        else:
            regions = list(listed(wanted, self.best, group))
        most = wanted if isinstance(wanted, int) else len(regions)
        solver = DirectionSolver(self.solver, group, regions, most)
        first, begun, ending = self.best, len(self.rounds), ""
        if limited_by_errors(first.rms, first.noise):
            ending = self._rough_directions(solver)
        if self.best is not first or len(self.rounds) == begun:
            ending = self._fine_directions(solver, begun)
        if self.best is first:
            self._drop(begun)
            self.directions = tuple(replace(each, kept=False) for each in solver.tried.values())
        self.directions = tuple(sorted(self.directions, key=lambda d: (not d.kept, d.name)))
        if solver.blank:
            self.warnings.append(f"The model has nothing in {named(solver.blank)} of {wanted}.")
        return ending

    def _rough_directions(self, solver: DirectionSolver) -> str:
        """The best image has taken the directions' errors for sky, so these start from none."""
        image, last, begun = self._imager.from_blank(self.best), None, len(self.rounds)
        while len(self.rounds) - begun < self._wanted.rounds:
            if not (proposal := self._propose_directions(solver, image)) or not proposal.supported:
                break
            before, last, tried = image, proposal, tuple(solver.tried.values())
            image = self._imager.after(image, proposal.gains, rough=True)
            self._show(image, kept=True)
            if image.rms < _QUIET * image.noise or not _rose(before, image):
                break
        if not (last and image.state):
            return _NO_DIRECTION
        image = self._imager.finished(image)
        self._show(image, True, max(done.round for done in self.rounds if done.kept))
        if _rose(self.best, image, _WORTH_IT) and self._keep(image, last):
            self.directions = tried
        return _NO_BETTER

    def _fine_directions(self, solver: DirectionSolver, begun: int) -> str:
        while len(self.rounds) - begun < self._wanted.rounds:
            before = self.best
            solver.settle()
            if not (proposal := self._propose_directions(solver, before)):
                return "No direction holds any of the model."
            if not proposal.supported:
                return _NO_DIRECTION
            image = self._imager.after(before, proposal.gains, rough=False)
            worth_it = bool(self.directions) or _rose(before, image, _WORTH_IT)
            self._show(image, worth_it and self._keep(image, proposal))
            if self.best is before:
                return _NO_BETTER
            self.directions = tuple(solver.tried.values())
            if not _rose(before, image):
                return _LITTLE
        return f"It reached --rounds {self._wanted.rounds}."

    def _propose_directions(self, solver: DirectionSolver, image: Solved) -> ProposedGains | None:
        progress.report(_LABEL, len(self.rounds) - 1, None)
        if proposal := solver.propose(image, self.errors) if image.state else None:
            number = len(self.rounds)
            self.rounds.append(Round(number, proposal.solved, False, proposal.held_out_fall))
        return proposal

    def _drop(self, first: int) -> None:
        self.rounds[first:] = [replace(done, kept=False) for done in self.rounds[first:]]

    def _rough(self, image: Solved) -> None:
        last, hopeful, begun = None, False, len(self.rounds)
        while self._has_rounds and image.state:
            phases_first = self._phases_first
            if (proposal := self._propose(image)).supported:
                before, last = image, proposal
                image = self._imaged(image, proposal, rough=True)
                self._show(image, kept=True)
            hopeful = image.dynamic_range > _HOPEFUL * self.best.dynamic_range
            rising = proposal.supported and (proposal.misled or (hopeful and _rose(before, image)))
            if not (phases_first or rising):
                break
        if last := last if image.state and hopeful else None:
            image = self._imager.finished(image)
            self._show(image, True, max(done.round for done in self.rounds if done.kept))
        if not (last and self._keep(image, last)):
            self._drop(begun)
            self._amplitude = False

    def _fine(self) -> str:
        while self._has_rounds and self.best.state:
            amplitudes_due = self._wanted.amplitude and "amplitude" not in self.rounds[-1].solved
            quiet = self.best.rms < _QUIET * self.best.noise
            if quiet and self.errors is not None and not amplitudes_due:
                return _AT_THE_NOISE
            before, phases_first, ending = self.best, self._phases_first, _UNSUPPORTED
            if (proposal := self._propose(before)).supported:
                image = self._imaged(before, proposal, rough=False)
                self._show(image, self._keep(image, proposal))
                ending = _NO_BETTER
                if self.best is image:
                    ending = _LITTLE
            if not phases_first and not _rose(before, self.best):
                return ending + self._doubt
        return f"It reached --rounds {self._wanted.rounds}."

    @property
    def _doubt(self) -> str:
        assert self.solver is not None
        brightest = max(night.signal_to_noise for night in self.solver.nights)
        if self.errors is not None or brightest > _FAINT:
            return ""
        return " The sky may be too faint to show the errors."

    @property
    def _has_rounds(self) -> bool:
        return len(self.rounds) <= self._wanted.rounds

    @property
    def _phases_first(self) -> bool:
        """Whether the next round is for phases alone, with amplitudes to come."""
        last = len(self.rounds) == self._wanted.rounds
        return self._wanted.amplitude and not (self._amplitude or last)

    def _propose(self, image: Solved) -> ProposedGains:
        assert self.solver is not None
        progress.report(_LABEL, len(self.rounds) - 1, None)
        proposal = self.solver.propose(image, self._wanted.amplitude and not self._phases_first)
        self.rounds.append(Round(len(self.rounds), proposal.solved, False, proposal.held_out_fall))
        self._amplitude = True
        return proposal

    def _imaged(self, before: Solved, proposal: ProposedGains, rough: bool) -> Solved:
        if proposal.misled:
            return self._imager.afresh(proposal.gains, rough)
        return self._imager.after(before, proposal.gains, rough)

    def _keep(self, image: Solved, proposal: ProposedGains) -> bool:
        if better := image.dynamic_range > self.best.dynamic_range:
            self.best, self.errors = image, proposal.errors
            assert self.solver is not None
            self._objection = self.doubts.after_solving(
                image, self.solver.coherence(proposal.gains)
            )
            if not self._objection:
                self._each_kept(proposal.gains, proposal.errors)
        return better

    def _show(self, image: Solved, kept: bool, number: int = -1) -> None:
        self.rounds[number] = replace(
            self.rounds[number],
            kept=kept,
            residual_rms_jy=image.rms,
            dynamic_range=image.dynamic_range,
        )


def _rose(before: Solved, after: Solved, part: float = _SETTLED) -> bool:
    return after.dynamic_range > (1 + part) * before.dynamic_range
