"""Gains of their own for a few pieces of sky, on top of the common ones.

The common gains follow the brightest source, and so are wrong for all the others. The *rest* of the
sky is therefore solved as one more direction. Its gains then join the common ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.calibration import skies
from mrop_plugin.calibration.fit import Fitted
from mrop_plugin.calibration.imager import Solved
from mrop_plugin.calibration.misfit import Misfit
from mrop_plugin.calibration.regions import Region
from mrop_plugin.calibration.result import SolvedDirection
from mrop_plugin.calibration.solver import GainSolver, ProposedGains, is_supported
from mrop_plugin.core.gains import DirectionGains, Gains
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.imaging.group import Group

# The directions are fitted in turn, until a sweep through them wins under this part of the misfit.
_SETTLED, _MOST_SWEEPS = 0.1, 3


@dataclass(frozen=True, eq=False)
class _Tried:
    """A region of sky with the gains that were fitted for it, and how much they helped."""

    region: Region
    sky: SkyPatch
    fitted: Fitted
    fall: float  # the part by which its gains lowered the misfit of the held-out measurements
    supported: bool

    def harm(self, power: float) -> float:
        """How much it needs gains of its own, beside a rest of the sky that has that `power`.

        The rest's gains may be noisy, which overstates a bright source's need. Its need if the rest
        could take its gains is understated. This is the geometric mean of the two.
        """
        return self.fall / max(1 - self.fall, 1e-12) / math.sqrt(self.fitted.power + power)


class DirectionSolver:
    """Solves for direction-dependent gains, on top of the common ones.

    It keeps at `most` so many of the `regions`: those whose own gains do most good.

    `tried` tells of each region that had a sky, as it was last solved.
    """

    def __init__(
        self, solver: GainSolver, group: Group, regions: Sequence[Region], most: int
    ) -> None:
        self._solver, self._group, self._most = solver, group, most
        self._gains = dict.fromkeys(regions, solver.unit)
        self.tried: dict[Region, SolvedDirection] = {}
        self._regions = regions

    @property
    def blank(self) -> list[str]:
        """The names of the regions that never had a sky."""
        return [each.name for each in self._regions if each.name and each not in self.tried]

    def settle(self) -> None:
        """From now on try only those that were last kept. The others join the rest of the sky."""
        kept = [region for region, told in self.tried.items() if told.kept]
        self._gains = {region: self._gains[region] for region in kept} or self._gains

    def propose(self, image: Solved, errors: np.ndarray | None) -> ProposedGains | None:
        """On that `image`, whose common gains have those `errors`. None if no region has a sky."""
        solver, common = self._solver, self._solver.gains_of(image)
        found = {region: region.sky(image, self._group) for region in self._gains}
        if not (parts := {region: sky for region, sky in found.items() if sky}):
            return None
        whole = skies.imaged(self._group.problem, image.sky, image.outside)
        misfit = solver.misfit_of(skies.in_parts(whole, [*parts.values()], common))
        gains = [*(self._gains[region] for region in parts), solver.unit]
        before = misfit.solving(0, gains).of(gains[0])
        *fits, rest = self._swept(misfit, gains)

        tried = [
            _judged(misfit.solving(number, gains), gains[-1], *part, fitted)
            for number, (part, fitted) in enumerate(zip(parts.items(), fits, strict=True))
            if fitted
        ]
        power = rest.power if rest else 0.0
        kept = sorted((t for t in tried if t.supported), key=lambda t: -t.harm(power))[: self._most]
        shared = _shared(gains[-1], power, [each for each in tried if each not in kept])
        directions = [self._direction(each, shared, n) for n, each in enumerate(kept, 1)]
        self._gains = dict.fromkeys(self._gains, solver.unit)
        self._gains |= {t.region: d.gains for t, d in zip(kept, directions, strict=True)}
        names = {t.region: d.name for t, d in zip(kept, directions, strict=True)}
        self.tried |= {each.region: _told(each, names.get(each.region)) for each in tried}
        own = {each.region: each.fitted.trial.gains for each in kept}
        gains = [*(own.get(region, shared) for region in parts), shared]
        after = misfit.solving(0, gains).of(gains[0])
        if errors is None:
            errors = rest.errors if rest else np.zeros_like(common.logs)
        return ProposedGains(
            replace(common, logs=common.logs + shared.logs, directions=tuple(directions)),
            errors,
            f"{len(kept)} direction{'s' * (len(kept) != 1)}",
            1 - after.held_out / before.held_out if before.held_out else 0.0,
            bool(kept),
            misled=False,
        )

    def _swept(self, misfit: Misfit, gains: list[Gains]) -> list[Fitted | None]:
        """Fit each sky's `gains` in turn, in place. The last sky is the rest."""
        fits: list[Fitted | None] = [None] * len(gains)
        for _ in range(_MOST_SWEEPS):
            misfits = []
            for number in range(len(gains)):
                one = misfit.solving(number, gains)
                start = one.of(gains[number])
                fitted = self._solver.fit_on_top(one, start)
                # A faint rest must not make the common gains noisier.
                if fitted and (
                    number < len(gains) - 1 or is_supported(start, fitted.trial, fitted.noise)
                ):
                    fits[number], gains[number] = fitted, fitted.trial.gains
                misfits += [start.fitted, (fitted.trial if fitted else start).fitted]
            if misfits[-1] >= (1 - _SETTLED) * misfits[0]:
                break
        return fits

    def _direction(self, tried: _Tried, rest: Gains, number: int) -> DirectionGains:
        own, aims = tried.fitted.trial.gains, self._group.job.joined.metadata.observation.aims
        name, gains = (
            tried.region.name or f"direction {number}",
            replace(own, logs=own.logs - rest.logs),
        )
        return DirectionGains(name, tried.sky, aims[0], gains, tried.fitted.errors)


def _judged(misfit: Misfit, rest: Gains, region: Region, sky: SkyPatch, fitted: Fitted) -> _Tried:
    """Its own gains, against those of the `rest` of the sky."""
    shared, own = misfit.of(rest), misfit.of(fitted.trial.gains)
    fall = 1 - own.held_out / shared.held_out if shared.held_out else 0.0
    return _Tried(region, sky, fitted, fall, is_supported(shared, own, fitted.noise))


def _shared(rest: Gains, power: float, others: Sequence[_Tried]) -> Gains:
    """The gains that best suit both the `rest` of the sky, which has that `power`, and `others`."""
    if not others:
        return rest
    logs = [rest.logs, *(each.fitted.trial.gains.logs for each in others)]
    powers = [power, *(each.fitted.power for each in others)]
    return replace(rest, logs=np.average(logs, axis=0, weights=powers))


def _told(tried: _Tried, name: str | None) -> SolvedDirection:
    """Only one that is kept has a `name` among the gains."""
    place = tried.sky.position
    where = math.degrees(place.ra) % 360, math.degrees(place.dec)
    return SolvedDirection(
        name or tried.region.name, *where, tried.sky.flux, tried.fall, bool(name)
    )
