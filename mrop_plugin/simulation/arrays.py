"""Arrays of antennas: built in, from a table, or from a Measurement Set."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.limits import MAX_ANTENNAS
from mrop_plugin.simulation.antenna_table import Antennas, on_earth, read_antenna_table

_EQUATORIAL_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_99e-3


@dataclass(frozen=True, eq=False)
class Array:
    """An array of antennas to simulate an observation with.

    `positions` is (antenna, 3), ITRF; it and `diameters` are in metres.
    """

    name: str
    positions: np.ndarray
    diameters: np.ndarray
    antenna_names: tuple[str, ...]

    @property
    def antennas(self) -> int:
        """The paper's Q."""
        return len(self.positions)

    @property
    def baselines(self) -> tuple[np.ndarray, np.ndarray]:
        """ANTENNA1 and ANTENNA2 of each pair, the first being the lower."""
        first, second = np.triu_indices(self.antennas, 1)
        return first, second

    @property
    def longitude(self) -> float:
        x, y, _ = self.positions.mean(axis=0)
        return math.atan2(y, x)

    @property
    def latitude(self) -> float:
        x, y, z = self.positions.mean(axis=0)
        return math.atan2(z, (1 - _ECCENTRICITY_SQUARED) * math.hypot(x, y))


def load_array(source: str | os.PathLike[str]) -> Array:
    """A built-in array by name, or that of an antenna table or a Measurement Set."""
    if isinstance(source, str) and source.lower() in BUILT_IN:
        return BUILT_IN[source.lower()]()
    path = Path(os.path.expanduser(source))
    if path.is_dir():
        from mrop_plugin.io.ms.antennas import read_array

        telescope, positions, diameters, names = read_array(path)
        return _checked(path, telescope, Antennas(positions, diameters, names))
    if path.exists():
        return _checked(path, path.name.split(".")[0], read_antenna_table(path))
    raise DataError(
        f"There is no array '{source}': give an antenna table, a Measurement Set, or one of "
        f"{', '.join(BUILT_IN)}."
    )


def _checked(path: Path, name: str, antennas: Antennas) -> Array:
    positions, diameters, names = antennas
    if not 2 <= len(positions) <= MAX_ANTENNAS:
        raise DataError(
            f"{path} has positions for {len(positions):,} antennas: give from 2 to "
            f"{MAX_ANTENNAS:,}."
        )
    radii = np.linalg.norm(positions, axis=1)
    astray = np.flatnonzero(~on_earth(positions))
    if astray.size:
        raise DataError(
            f"{path} puts antenna {names[astray[0]]} {radii[astray[0]] / 1000:,.6g} km from the "
            "Earth's centre: give ITRF x, y and z in metres, not local or geodetic coordinates."
        )
    if not np.ptp(positions, axis=0).any():
        raise DataError(f"{path} puts all antennas in one place: give each its own position.")
    return Array(name, positions, diameters, tuple(names))


def _vla(configuration: str, arm_length: float) -> Array:
    """Nine antennas on each arm of a Y, the n-th at a distance that grows as n^1.716."""
    distances = arm_length * (np.arange(1, 10) / 9) ** 1.716
    # The innermost are moved out, so that the dishes do not touch.
    distances = np.maximum(distances, 30.0 * np.arange(1, 10))
    # The north arm is a tenth shorter than the others.
    arms = {"N": (355, 0.9), "E": (115, 1.0), "W": (236, 1.0)}
    offsets = [scale * distances * np.exp(1j * math.radians(az)) for az, scale in arms.values()]
    north_east = np.concatenate(offsets)
    positions = _itrf(north_east.imag, north_east.real, -107.6183, 34.0787, 2124)
    names = tuple(f"{arm}{n}" for arm in arms for n in range(1, 10))
    return Array(f"vla-{configuration}", positions, np.full(27, 25.0), names)


def _meerkat_like() -> Array:
    """44 dishes in a core 1 km across and 20 out to 4 km, on a golden-angle spiral."""
    core = 500 * ((np.arange(44) + 0.5) / 44) ** 0.8
    radii = np.concatenate([core, np.geomspace(600, 4350, 20)])
    angles = np.arange(64) * math.pi * (3 - math.sqrt(5))
    positions = _itrf(radii * np.sin(angles), radii * np.cos(angles), 21.4439, -30.7110, 1050)
    return Array("meerkat-like", positions, np.full(64, 13.5), tuple(f"D{n:02}" for n in range(64)))


def _itrf(
    east: np.ndarray, north: np.ndarray, longitude: float, latitude: float, height: float
) -> np.ndarray:
    """Points on the horizontal plane of a site given in WGS84 degrees and metres."""
    lon, lat = math.radians(longitude), math.radians(latitude)
    up = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
    eastward = np.array([-math.sin(lon), math.cos(lon), 0])
    normal = _EQUATORIAL_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(lat) ** 2)
    site = up * (normal * np.array([1, 1, 1 - _ECCENTRICITY_SQUARED]) + height)
    return site + np.outer(east, eastward) + np.outer(north, np.cross(up, eastward))


BUILT_IN: dict[str, Callable[[], Array]] = {
    "vla-a": partial(_vla, "a", 21_000),
    "vla-b": partial(_vla, "b", 6_400),
    "vla-c": partial(_vla, "c", 1_950),
    "vla-d": partial(_vla, "d", 590),
    "meerkat-like": _meerkat_like,
}
