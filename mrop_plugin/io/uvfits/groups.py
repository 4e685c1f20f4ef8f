"""The random groups of a UVFITS file, which are read a few at a time.

astropy would hold a whole column in order to scale it, so only the header is read through it.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.errors import DataError

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ORDER = "IF", "FREQ", "STOKES", "COMPLEX"
# The Julian date at which a Measurement Set's time is 0.
_MJD_ZERO = 2400000.5
# From this number on, BASELINE allows for over 255 antennas.
_LARGE_ARRAY = 65536


class Groups:
    """Reads the random groups of a UVFITS file, a few at a time.

    The `header` describes them, and they start `offset` bytes into the file.

    `shape` is each one's (IF, channel, correlation, real and imaginary parts and weight).
    """

    def __init__(self, path: Path, header: Any, offset: int) -> None:
        self._path, self._header, self._offset = path, header, offset
        self.count, numbers = int(header["GCOUNT"]), range(header["NAXIS"], 1, -1)
        self._axes = {str(header.get(f"CTYPE{n}", "")).strip().split("-")[0]: n for n in numbers}
        self._axes.setdefault("IF", self._axes.get("BAND", 0))
        lengths = {n: header[f"NAXIS{n}"] for n in numbers}
        wanted = [self._axes[name] for name in _ORDER]
        if any(length > 1 for n, length in lengths.items() if n not in wanted):
            raise ValueError("it has an axis besides COMPLEX, STOKES, FREQ and IF")
        self.shape = tuple(lengths.get(n, 1) for n in wanted)
        self._parameters: dict[str, list[int]] = {}
        for n in range(1, header["PCOUNT"] + 1):
            if (name := header[f"PTYPE{n}"].strip()).endswith("NCP"):
                raise ValueError(
                    "its UVW are for the NCP projection, which AIPS's UVFIX can change"
                )
            self._parameters.setdefault(name.strip("_").split("-")[0], []).append(n)
        size = np.dtype(_TYPES[header["BITPIX"]]).itemsize
        self._bytes = size * (header["PCOUNT"] + math.prod(self.shape))
        self._strides = [size * math.prod(lengths[m] for m in range(2, n)) for n in wanted]
        if path.stat().st_size < offset + self.count * self._bytes:
            raise DataError(f"{path} is cut short: copy it again.")
        if missing := {"UU", "VV", "WW", "DATE"} - set(self._parameters):
            raise ValueError(f"it has no parameter {min(missing)}")

    def has(self, parameter: str) -> bool:
        return parameter in self._parameters

    def axis(self, name: str) -> tuple[float, float, np.ndarray]:
        """Its reference value, its step, and each pixel's distance from the reference one."""
        header, n = self._header, self._axes.get(name, 0)
        pixels = np.arange(1, header.get(f"NAXIS{n}", 1) + 1) - header.get(f"CRPIX{n}", 1.0)
        return float(header.get(f"CRVAL{n}", 0)), float(header.get(f"CDELT{n}", 1)), pixels

    def parameter(self, name: str, groups: np.ndarray, less: float = 0.0) -> np.ndarray:
        """The sum of all that have that `name`, `less` a number; or 1 if none has."""
        if not self.has(name):
            return np.ones(len(groups))
        header, numbers = self._header, self._parameters[name]
        total = np.full(len(groups), sum(header.get(f"PZERO{n}", 0.0) for n in numbers) - less)
        stored = self._mapped((header["PCOUNT"],), None, 0)
        for n in numbers:
            total += stored[groups, n - 1].astype(float) * header.get(f"PSCAL{n}", 1.0)
        return total

    def whole_numbers(self, name: str, groups: np.ndarray) -> np.ndarray:
        return np.rint(np.nan_to_num(self.parameter(name, groups))).astype(np.int64)

    def times(self, groups: np.ndarray) -> np.ndarray:
        """In a Measurement Set's seconds."""
        return self.parameter("DATE", groups, _MJD_ZERO) * 86400

    def antennas(self, groups: np.ndarray) -> np.ndarray:
        """(3, group) the subarray and the two antennas, each counted from 1."""
        if self.has("ANTENNA1") and self.has("ANTENNA2"):
            names = "SUBARRAY", "ANTENNA1", "ANTENNA2"
            return np.array([self.whole_numbers(name, groups) for name in names])
        hundredths = np.rint(100 * np.nan_to_num(self.parameter("BASELINE", groups)))
        baseline, subarray = np.divmod(hundredths.astype(np.int64), 100)
        large = baseline > _LARGE_ARRAY
        pairs = np.divmod(baseline - _LARGE_ARRAY * large, np.where(large, 2048, 256))
        return np.array([subarray + 1, *pairs])

    def values(self, groups: np.ndarray, ifs: np.ndarray, channels: slice, part: int) -> np.ndarray:
        """(group, channel, correlation) the real part, the imaginary part or the weight."""
        header = self._header
        stored = self._mapped(self.shape, self._strides, header["PCOUNT"])
        values = stored[:, :, channels, :, min(part, self.shape[3] - 1)][groups, ifs].astype("f4")
        if part >= self.shape[3]:
            return np.ones_like(values)
        return values * np.float32(header.get("BSCALE", 1)) + np.float32(header.get("BZERO", 0))

    def _mapped(self, shape: tuple[int, ...], strides: list[int] | None, skip: int) -> np.ndarray:
        """(group, …) from `skip` values into each. It is mapped anew, so no page stays held."""
        dtype = np.dtype(_TYPES[self._header["BITPIX"]])
        whole = np.memmap(self._path, "u1", "r", self._offset, self.count * self._bytes)
        steps = self._bytes, *(strides or [dtype.itemsize])
        return np.ndarray((self.count, *shape), dtype, whole, skip * dtype.itemsize, steps)
