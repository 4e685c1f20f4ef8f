"""When a band was observed, and how finely in time its bins can tell the antennas' gains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.block import baseline_antennas
from mrop_plugin.sensing.model import Model

# An interval needs so many baselines to an antenna whose runs are no longer than it is. Each has
# two ends, so the mean antenna then has four.
_BASELINES_EACH = 2
# A projection needs so many measurements for each gain.
_MEASUREMENTS_EACH = 2
# Two antennas have no closure, so any error could as well be the sky's.
_FEWEST_ANTENNAS = 3


@dataclass(frozen=True, eq=False)
class Cadence:
    """When a band was observed, and how many rows and runs each baseline has."""

    times: np.ndarray  # (time,) distinct MS seconds, rising
    rows: np.ndarray  # (baseline,) of all the pairs of antennas; those of one time count once
    runs: np.ndarray  # (baseline,) likewise; without averaging, each row is one

    @property
    def antennas(self) -> np.ndarray:
        """The numbers of those that have data."""
        return np.unique(baseline_antennas(np.flatnonzero(self.rows)))

    @property
    def integrations(self) -> int:
        return int(self.rows.max())

    @property
    def integration(self) -> float:
        """Its length in seconds, or 1 if there is only one.

        Some sets scatter an integration over several times, so the shortest steps do not count.
        """
        steps = np.sort(np.diff(self.times))[::-1][: self.integrations - 1]
        return float(np.median(steps)) if len(steps) else 1.0


def shortest_interval(bands: Sequence[tuple[Cadence, Model]]) -> float | None:
    """The seconds between gains that an archive's bands can tell apart; None if there are none."""
    bands = [(cadence, model) for cadence, model in bands if model.keeps_frequencies]
    if not bands:
        return None
    cadence = min((cadence for cadence, _ in bands), key=_by_runs)
    count, antennas = _by_runs(cadence), len(cadence.antennas)
    if any(model.stores == "projections" and model.folded_power() for _, model in bands):
        measurements = sum(model.measurements for _, model in bands)
        gains = antennas * cadence.integrations
        count = max(count, math.ceil(_MEASUREMENTS_EACH * gains / measurements))
    return count * cadence.integration if count <= cadence.integrations else None


def _by_runs(cadence: Cadence) -> float:
    """In integrations."""
    if (antennas := len(cadence.antennas)) < _FEWEST_ANTENNAS:
        return math.inf
    present = cadence.rows > 0
    lengths = np.sort(cadence.rows[present] / cadence.runs[present])
    needed = min(_BASELINES_EACH * antennas, len(lengths) // 2)
    return min(max(round(lengths[needed]), 1), cadence.integrations)
