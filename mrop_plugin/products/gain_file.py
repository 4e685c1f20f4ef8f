"""PREFIX-gains.npz. docs/selfcal.md describes its arrays."""

import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib.npyio import NpzFile

from mrop_plugin import files
from mrop_plugin.errors import DataError
from mrop_plugin.gains import Gains

_FORMAT = "mrop gains 1"
_REMEDY = "give --gains the PREFIX-gains.npz that selfcal wrote"
# Of a log amplitude and its tilt. Beyond it, single precision could overflow.
_LARGEST = 20
#: The real numbers of a gain, as they lie in `Gains.logs`.
KINDS = "log_amplitude", "phase", "tilt", "delay"


def as_arrays(logs: np.ndarray, frequency: float) -> dict[str, np.ndarray]:
    """(solution, antenna) arrays of each of the `KINDS`, with the delay in seconds."""
    values = np.ascontiguousarray(logs).view(float) / _units(frequency)
    return dict(zip(KINDS, np.moveaxis(values, -1, 0), strict=True))


@dataclass(frozen=True, eq=False)
class GainFile:
    gains: Gains
    errors: np.ndarray  # shaped as `Gains.logs`
    job: str = ""  # names the run that it is a checkpoint of

    def write(self, path: Path) -> None:
        gains, errors = self.gains, as_arrays(self.errors, self.gains.frequency)
        arrays: dict[str, Any] = {
            "format": _FORMAT,
            "antennas": gains.antennas,
            "times": gains.times,
            "interval": gains.interval,
            "frequency": gains.frequency,
            "band": gains.band,
            "gains": np.exp(gains.logs[..., 0]),
            **as_arrays(gains.logs, gains.frequency),
            **{f"{kind}_error": values for kind, values in errors.items()},
            **({"job": self.job} if self.job else {}),
        }
        with path.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def read(cls, path: Path, remedy: str = _REMEDY) -> "GainFile":
        try:
            with path.open("rb") as file, NpzFile(file) as arrays:
                return cls._of(arrays)
        except OSError as error:
            files.raise_if_shortage(error, path)
            raise DataError(f"Cannot read {path} ({error.strerror or error}): {remedy}.") from error
        except (KeyError, TypeError, ValueError, EOFError, BadZipFile, zlib.error) as error:
            cause = error.args[0] if error.args else "it is cut short"
            raise DataError(f"{path} does not hold gains ({cause}): {remedy}.") from error

    @classmethod
    def _of(cls, arrays: NpzFile) -> "GainFile":
        if str(arrays["format"]) != _FORMAT:
            raise ValueError(f"its format is not '{_FORMAT}'")
        antennas, times = tuple(map(str, arrays["antennas"])), arrays["times"].astype(float)
        interval, frequency = float(arrays["interval"]), float(arrays["frequency"])
        names = [*KINDS, *(f"{kind}_error" for kind in KINDS)]
        values = np.stack([arrays[name] for name in names], axis=-1, dtype=float)
        if times.ndim != 1 or values.shape[:-1] != (len(times), len(antennas)) or not values.size:
            raise ValueError("its arrays are not all of (time, antenna)")
        if not (np.isfinite(values).all() and np.isfinite(times).all()):
            raise ValueError("some of its numbers are not finite")
        if not ((np.diff(times) > 0).all() and interval > 0 and 0 < frequency < math.inf):
            raise ValueError("its times do not rise, or its interval or frequency is not above 0")
        if abs(values[..., [0, 2]]).max() > _LARGEST:
            raise ValueError("its amplitudes are absurd")
        logs, errors = np.split((values * np.tile(_units(frequency), 2)).view(complex), 2, axis=-1)
        low, high = map(float, arrays.get("band", (0, math.inf)))
        gains = Gains(antennas, times, interval, frequency, logs.copy(), (low, high))
        return cls(gains, errors, str(arrays.get("job", "")))


def _units(frequency: float) -> np.ndarray:
    return np.array([1, 1, 1, 2 * math.pi * frequency])
