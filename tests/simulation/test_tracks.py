import math

import erfa
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from mrop_plugin.core.geometry import SUPER_RESOLUTION, Direction
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.simulation import tracks
from mrop_plugin.simulation.arrays import load_array


@pytest.mark.parametrize(
    ("name", "antennas", "longest", "latitude"),
    [
        ("vla-a", 27, 36_400, 34.08),
        ("vla-b", 27, 11_100, 34.08),
        ("vla-c", 27, 3_400, 34.08),
        ("vla-d", 27, 1_030, 34.08),
        ("meerkat-like", 64, 7_700, -30.71),
    ],
)
def test_built_in_arrays_have_the_real_ones_extent(name, antennas, longest, latitude):
    array = load_array(name)
    assert array.antennas == antennas
    assert pdist(array.positions).max() == pytest.approx(longest, rel=0.05)
    assert pdist(array.positions).min() > array.diameters.max()
    assert math.degrees(array.latitude) == pytest.approx(latitude, abs=0.02)


def test_uvw_are_those_of_the_full_iau_rotation():
    array, centre = load_array("vla-a"), Direction(2.0, 0.6)
    times = tracks.transit_times(array, centre, 5, 3600)
    date = erfa.DJM0, times / 86400
    offsets = array.positions - array.positions.mean(axis=0)
    celestial = offsets @ erfa.c2t06a(*date, *date, 0, 0)
    source, east = erfa.s2c(centre.ra, centre.dec), erfa.s2c(centre.ra + math.pi / 2, 0)
    expected = celestial @ np.array([east, np.cross(source, east), source]).T
    np.testing.assert_allclose(tracks.antenna_uvw(array, times, centre), expected, atol=1.5)
    highest = math.pi / 2 - abs(centre.dec - array.latitude)
    assert tracks.elevations(array, times, centre)[2] == pytest.approx(highest)


@pytest.mark.parametrize(
    ("name", "track", "declination", "cell"),
    [("vlaa", (2705, 8), 40, 0.402939), ("meerkat", (2702, 16), -50, 1.939151)],
)
def test_the_default_cell_is_the_benchmarks(test_data, name, track, declination, cell):
    array = load_array(test_data / "arrays" / f"{name}.itrf.txt")
    centre = Direction(0, math.radians(declination))
    fringe = tracks.finest_fringe(array, tracks.transit_times(array, centre, *track), centre, 1.4e9)
    assert fringe / 2 / SUPER_RESOLUTION / ARCSEC == pytest.approx(cell, abs=1e-6)
