"""Where the Earth's rotation carries an array, as seen from the sky.

Times are a Measurement Set's: seconds since MJD 0. Precession and nutation are left out, so
tracks are placed in January 2000, when the pole was the J2000 pole to 10 arcseconds.
"""

import math

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.simulation.arrays import Array

_J2000 = 51_544.5 * 86_400
# The IAU's Earth rotation angle at J2000, and its rate in radians a second.
_ANGLE_AT_J2000 = 2 * math.pi * 0.779_057_273_264
_ROTATION_RATE = 2 * math.pi * 1.002_737_811_911_354_5 / 86_400


def transit_times(
    array: Array, direction: Direction, integrations: int, integration_time: float
) -> np.ndarray:
    """The midpoints of consecutive integrations, centred on the transit of `direction`."""
    wait = (direction.ra - array.longitude - _ANGLE_AT_J2000) % (2 * math.pi) / _ROTATION_RATE
    return _J2000 + wait + (np.arange(integrations) - (integrations - 1) / 2) * integration_time


def antenna_uvw(array: Array, times: np.ndarray, direction: Direction) -> np.ndarray:
    """(time, antenna, 3) in metres from the array's centre. A row's UVW is ANTENNA1's less 2's."""
    x, y, z = (array.positions - array.positions.mean(axis=0)).T
    hour_angle = _greenwich_hour_angle(times, direction)[:, None]
    u = np.sin(hour_angle) * x + np.cos(hour_angle) * y
    meridian = np.cos(hour_angle) * x - np.sin(hour_angle) * y
    sin, cos = math.sin(direction.dec), math.cos(direction.dec)
    return np.stack([u, cos * z - sin * meridian, sin * z + cos * meridian], axis=-1)


def elevations(array: Array, times: np.ndarray, direction: Direction) -> np.ndarray:
    """Of `direction` above the horizon at the array's centre, in radians."""
    hour_angle = _greenwich_hour_angle(times, direction) + array.longitude
    latitude, dec = array.latitude, direction.dec
    swing = math.cos(latitude) * math.cos(dec) * np.cos(hour_angle)
    return np.arcsin(np.clip(math.sin(latitude) * math.sin(dec) + swing, -1, 1))


def finest_fringe(array: Array, times: np.ndarray, direction: Direction, frequency: float) -> float:
    """One over the largest |u| or |v| in wavelengths: twice the cell that just visibilities it."""
    step = max(1, 2**20 // array.antennas)
    longest = max(
        np.ptp(antenna_uvw(array, times[start : start + step], direction)[..., :2], axis=1).max()
        for start in range(0, len(times), step)
    )
    return LIGHT_SPEED / frequency / max(float(longest), 1e-9)


def _greenwich_hour_angle(times: np.ndarray, direction: Direction) -> np.ndarray:
    return _ANGLE_AT_J2000 + _ROTATION_RATE * (np.asarray(times) - _J2000) - direction.ra
