from dataclasses import dataclass

import numpy as np
import pytest

from mrop_plugin import Accumulator, open_archive, simulate_voltages
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.core.geometry import Direction
from mrop_plugin.simulation import tracks
from mrop_plugin.simulation.arrays import Array, load_array


@dataclass
class Telescope:
    """Nine antennas of the VLA, whose names are not in order, and a sky of two points."""

    array: Array
    centre: Direction
    folder: object
    frequency = 1.4e9
    cell = "12arcsec"

    @property
    def sky(self):
        sky = np.zeros((32, 32))
        sky[20, 9], sky[11, 19] = 2.0, 1.0
        return sky

    def track(self, integrations):
        times = tracks.transit_times(self.array, self.centre, integrations, 28_800 / integrations)
        return times, tracks.antenna_uvw(self.array, times, self.centre)

    def voltages(self, uvw, rng, samples=64, sefd=5.0):
        where = {"cell": self.cell, "frequency": self.frequency}
        return simulate_voltages(self.sky, uvw, **where, samples=samples, sefd=sefd, seed=rng)

    def accumulator(self, name="x.mrop", **options):
        defaults = {
            "antennas": self.array.antenna_names,
            "frequencies": self.frequency,
            "channel_width": "1MHz",
            "phase_centre": (30, 40),
            "size": 32,
            "cell": self.cell,
            "projections": 8,
            "modulations": 5,
            "quantise": 0,
        }
        return Accumulator(self.folder / name, **defaults | options)

    def measurements(self, name="x.mrop"):
        return open_archive(self.folder / name).operator().measurements

    def difference(self, name, reference):
        found, expected = self.measurements(name), self.measurements(reference)
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    def noise(self, name="x.mrop"):
        return read_contents(self.folder / name).metadata.bands[0].noise


@pytest.fixture
def telescope(tmp_path):
    vla, chosen = load_array("vla-c"), [1, 4, 8, 10, 14, 17, 20, 23, 26]
    names = tuple(vla.antenna_names[q] for q in chosen)
    array = Array("nine", vla.positions[chosen] * 1.0, vla.diameters[chosen], names)
    array.positions[:] = (array.positions + 2 * array.positions.mean(axis=0)) / 3
    return Telescope(array, Direction(np.radians(30), np.radians(40)), tmp_path)
