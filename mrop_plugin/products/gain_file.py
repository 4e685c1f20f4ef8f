"""PREFIX-gains.npz. docs/guides/selfcal.md describes its arrays."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib.npyio import NpzFile

from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.gains import NO_DATA, NO_SIGNAL, SOLVED, DirectionGains, Gains
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch

# Only a file with directions has the second, so that an earlier release refuses only those.
_FORMATS = "mrop gains 1", "mrop gains 2"
_REMEDY = "give --gains the PREFIX-gains.npz that selfcal wrote"
# Of a log amplitude: no fit has ever come near it.
_ABSURD = 50
# A file with no flags shows a gain that had no data by its phase's error, which is then over both
# so many times the median and so many radians.
_GUESSED = 10, 0.1
#: The real numbers of a gain, as they lie in `Gains.logs`.
KINDS = "log_amplitude", "phase", "tilt", "delay"


def as_arrays(logs: np.ndarray, frequency: float) -> dict[str, np.ndarray]:
    """(solution, antenna) arrays of each of the `KINDS`, with the delay in seconds."""
    values = np.ascontiguousarray(logs).view(float) / _units(frequency)
    return dict(zip(KINDS, np.moveaxis(values, -1, 0), strict=True))


@dataclass(frozen=True, eq=False)
class GainFile:
    """The contents of PREFIX-gains.npz: the antennas' gains and their errors."""

    gains: Gains
    errors: np.ndarray  # shaped as `Gains.logs`
    job: str = ""  # names the run that it is a checkpoint of

    def with_the_rest_of(self, given: "GainFile", nights: np.ndarray) -> "GainFile":
        """With the `given` solutions too, for the times and antennas that it has none for.

        `nights` (night, 2) are the first and last times of the data that it was solved on.
        """
        merged, ours = self._with_common(given, nights), self.gains.directions
        others = (_at_other_times(old, nights) for old in given.gains.directions if old not in ours)
        directions = (*ours, *(old for old in others if old.gains.logs.any()))
        return replace(merged, gains=replace(merged.gains, directions=directions))

    def _with_common(self, given: "GainFile", nights: np.ndarray) -> "GainFile":
        ours, theirs = self.gains, given.gains.about(self.gains.frequency)
        antennas = [
            *ours.antennas,
            *(antenna for antenna in theirs.antennas if antenna not in ours.antennas),
        ]

        # A lone solution stands at the start of its data, and holds for one interval.
        their_times = theirs.times
        if len(their_times) == 1 and np.isfinite(theirs.intervals[0]):
            their_times = their_times[0] + np.array([0, theirs.intervals[0]])
        lacking = ours.of(theirs.antennas).flags_at(their_times) == NO_DATA
        lacking |= _beyond(their_times, nights)[:, None]
        if not (wanted := (lacking & (theirs.flags_at(their_times) != NO_DATA)).any(axis=1)).any():
            return self

        times = np.unique([*ours.times, *nights.ravel(), *their_times[wanted]])
        outer, pairs = _beyond(times, nights), ((theirs, given.errors), (ours, self.errors))
        intervals = np.where(outer, *(gains.intervals[gains.nearest(times)] for gains, _ in pairs))
        old, new = (gains.of(antennas).resampled(times, intervals) for gains, _ in pairs)
        errors = [
            gains.interpolated(replace(gains, logs=e).of(antennas).logs, times)
            for gains, e in pairs
        ]
        kept = outer[:, None] | (new.flags == NO_DATA) & (old.flags != NO_DATA)
        merged = replace(
            new,
            logs=np.where(kept[..., None], old.logs, new.logs),
            flags=np.where(kept, old.flags, new.flags),
            band=(min(ours.band[0], theirs.band[0]), max(ours.band[1], theirs.band[1])),
        )
        return GainFile(merged, np.where(kept[..., None], *errors))

    def write(self, path: Path) -> None:
        directions = self.gains.directions
        arrays = {"format": _FORMATS[bool(directions)], **self._arrays()}
        if directions:
            arrays["directions"] = [direction.name for direction in directions]
        for number, direction in enumerate(directions):
            prefix, aim = f"direction{number}_", direction.aim
            own = GainFile(direction.gains, direction.errors)._arrays() | {"aim": (aim.ra, aim.dec)}
            arrays |= {prefix + name: array for name, array in own.items()}
            arrays |= direction.sky.to_arrays(f"{prefix}sky_")
        with path.open("wb") as file:
            np.savez(file, **arrays)

    def _arrays(self) -> dict[str, Any]:
        gains, errors = self.gains, as_arrays(np.nan_to_num(self.errors), self.gains.frequency)
        return {
            "antennas": gains.antennas,
            "times": gains.times,
            "interval": gains.intervals.max(),
            "intervals": gains.intervals,
            "flags": gains.flags,
            "frequency": gains.frequency,
            "band": gains.band,
            "gains": np.exp(gains.logs[..., 0]),
            **as_arrays(gains.logs, gains.frequency),
            **{f"{kind}_error": values for kind, values in errors.items()},
            **({"job": self.job} if self.job else {}),
        }

    @classmethod
    def read(cls, path: Path, remedy: str = _REMEDY) -> "GainFile":
        try:
            with path.open("rb") as file, NpzFile(file) as arrays:
                return cls._with_directions(arrays)
        except OSError as error:
            files.raise_if_shortage(error, path)
            raise DataError(f"Cannot read {path} ({error.strerror or error}): {remedy}.") from error
        except (KeyError, TypeError, ValueError, EOFError, BadZipFile, zlib.error) as error:
            cause = error.args[0] if error.args else "it is cut short"
            raise DataError(f"{path} does not hold gains ({cause}): {remedy}.") from error

    @classmethod
    def _with_directions(cls, arrays: NpzFile) -> "GainFile":
        if str(arrays["format"]) not in _FORMATS:
            raise ValueError(f"its format is not '{_FORMATS[0]}' or '{_FORMATS[1]}'")
        common, directions = cls._of(arrays), []
        for number, name in enumerate(arrays.get("directions", ())):
            prefix = f"direction{number}_"
            own = {
                key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)
            }
            sky, found, (ra, dec) = SkyPatch.from_arrays(own, "sky_"), cls._of(own), own["aim"]
            aim = Direction(float(ra), float(dec), sky.centre.frame)
            directions.append(DirectionGains(str(name), sky, aim, found.gains, found.errors))
        return replace(common, gains=replace(common.gains, directions=tuple(directions)))

    @classmethod
    def _of(cls, arrays: Mapping[str, Any]) -> "GainFile":
        antennas, times = tuple(map(str, arrays["antennas"])), arrays["times"].astype(float)
        intervals = arrays.get("intervals", arrays["interval"]).astype(float)
        frequency = float(arrays["frequency"])
        names = [*KINDS, *(f"{kind}_error" for kind in KINDS)]
        values = np.stack([arrays[name] for name in names], axis=-1, dtype=float)
        if times.ndim != 1 or values.shape[:-1] != (len(times), len(antennas)) or not values.size:
            raise ValueError("its arrays are not all of (time, antenna)")
        if not (np.isfinite(values).all() and np.isfinite(times).all()):
            raise ValueError("some of its numbers are not finite")
        if not ((np.diff(times) > 0).all() and (intervals > 0).all() and 0 < frequency < math.inf):
            raise ValueError("its times do not rise, or its interval or frequency is not above 0")
        if abs(values[..., 0]).max() > _ABSURD:
            raise ValueError("its amplitudes are absurd")
        logs, errors = np.split((values * np.tile(_units(frequency), 2)).view(complex), 2, axis=-1)
        low, high = map(float, arrays.get("band", (0, math.inf)))
        flags = arrays["flags"] if "flags" in arrays else _flags_of(errors[..., 0].imag)
        if not np.isin(flags, (SOLVED, NO_DATA, NO_SIGNAL)).all():
            raise ValueError("its flags are not 0, 1 or 2")
        gains = Gains(antennas, times, intervals, frequency, logs.copy(), (low, high), flags)
        return cls(gains, errors, str(arrays.get("job", "")))


def _beyond(times: np.ndarray, nights: np.ndarray) -> np.ndarray:
    within = (times[:, None] > nights[:, 0] - 1e-3) & (times[:, None] < nights[:, 1] + 1e-3)
    return ~within.any(axis=1)


def _at_other_times(direction: DirectionGains, nights: np.ndarray) -> DirectionGains:
    """With gains of 1 during those `nights`."""
    gains = direction.gains
    logs = gains.logs * _beyond(gains.times, nights)[:, None, None]
    return replace(direction, gains=replace(gains, logs=logs))


def _flags_of(phase_errors: np.ndarray) -> np.ndarray:
    limit = max(_GUESSED[0] * float(np.median(phase_errors)), _GUESSED[1])
    return np.where(phase_errors > limit, NO_DATA, SOLVED)


def _units(frequency: float) -> np.ndarray:
    return np.array([1, 1, 1, 2 * math.pi * frequency])
