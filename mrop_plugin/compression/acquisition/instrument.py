"""The antennas, channels and field of an acquisition, in the orders that an archive keeps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mrop_plugin.archive.codecs.tracks import uvw_step
from mrop_plugin.core import units
from mrop_plugin.core.arguments import checked_array
from mrop_plugin.core.band import Band
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.limits import MAX_ANTENNAS


@dataclass(frozen=True, eq=False)
class Instrument:
    """The antennas, channels and field of view of an accumulator.

    Antennas are numbered by name, and baselines as `baseline_number` has them.
    """

    fov: FieldOfView
    band: Band
    names: tuple[str, ...]
    order: np.ndarray  # (antenna,) each one's place in the caller's arrays
    antenna1: np.ndarray  # (baseline,)
    antenna2: np.ndarray

    @classmethod
    def of(
        cls,
        fov: FieldOfView,
        antennas: Sequence[str],
        frequencies: ArrayLike,
        channel_width: units.Measure,
    ) -> "Instrument":
        names = _names(antennas)
        order = sorted(range(len(names)), key=names.__getitem__)
        antenna2, antenna1 = (a.astype(np.int32) for a in np.tril_indices(len(names), -1))
        band = _band(frequencies, channel_width)
        return cls(fov, band, tuple(sorted(names)), np.array(order), antenna1, antenna2)

    @property
    def step(self) -> tuple[float, float, float]:
        return uvw_step(self.fov, self.band.frequencies[-1])

    @property
    def given_names(self) -> list[str]:
        return [self.names[number] for number in np.argsort(self.order)]

    @cached_property
    def given_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each baseline lies in a caller's matrix."""
        return self.order[self.antenna1], self.order[self.antenna2]

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """The Hermitian matrix, in the caller's order of antennas, of (baseline,) `values`."""
        first, second = self.given_pairs
        matrix = np.zeros((len(self.names),) * 2, values.dtype)
        matrix[first, second], matrix[second, first] = values, values.conj()
        return matrix

    def within_grid(self, uvw: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(baseline, channel): which samples the image's uv grid holds, for the caller's `uvw`."""
        first, second = self.given_pairs
        extent = np.abs(uvw[first, :2] - uvw[second, :2]).max(axis=1)
        return np.outer(extent, frequencies / units.LIGHT_SPEED) < self.fov.reach

    def rounded_uvw(self, uvw: np.ndarray, baseline: int = 0) -> np.ndarray:
        """(baseline, 3) UVW in whole steps, measured as the coder does from a usable `baseline`.

        Coding leaves these exactly as they are, whatever is flagged, so a sample can be given its
        weight cell before the rest of its integration has come.
        """
        first, second = self.given_pairs
        steps = np.floor((uvw[first[baseline]] - uvw) / self.step + 0.5)
        return (steps[second] - steps[first]) * self.step


def _names(antennas: Sequence[str]) -> list[str]:
    listed = isinstance(antennas, Iterable) and not isinstance(antennas, str | set | frozenset)
    names = list(antennas) if listed else []
    if not (2 <= len(names) <= MAX_ANTENNAS and all(isinstance(name, str) for name in names)):
        raise OptionError(f"`antennas` must be a list of 2 to {MAX_ANTENNAS:,} names, as strings.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise OptionError(
            f"`antennas` names '{twice}' twice, and an antenna's random numbers come from its "
            "name: give each its own."
        )
    return [str(name) for name in names]


def _band(given: ArrayLike, channel_width: units.Measure) -> Band:
    checked = checked_array(given, "frequencies", "iuf", ("channel",), (), error=OptionError)
    frequencies = np.array(checked, float, ndmin=1)
    if not (np.isfinite(frequencies).all() and (np.diff(frequencies, prepend=0) > 0).all()):
        raise OptionError("`frequencies` must be positive and rising: sort them, and give Hz.")
    width = units.parse(channel_width, units.FREQUENCY_UNITS, "`channel_width`")
    if not 0 < width < 2 * frequencies[0]:
        raise OptionError(
            f"`channel_width` is {width:g} Hz for a channel at {frequencies[0]:g} Hz: give a "
            "positive width, and `frequencies` in Hz."
        )
    return Band(frequencies, float(frequencies[0] - width / 2), float(frequencies[-1] + width / 2))
