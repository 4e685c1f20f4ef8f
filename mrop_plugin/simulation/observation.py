"""An observation of a sky, made a block of rows at a time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.stokes import as_correlations
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.io.details import Period
from mrop_plugin.io.ms.create import Rows
from mrop_plugin.io.ms.subtables import Header, SpectralWindow
from mrop_plugin.runtime.blas import one_blas_thread
from mrop_plugin.simulation.arrays import Array
from mrop_plugin.simulation.corruption import Interference, Noise
from mrop_plugin.simulation.points import point_visibilities
from mrop_plugin.simulation.scene import Scene
from mrop_plugin.simulation.tracks import antenna_uvw, finest_fringe

# Fixed, and not set by the machine, since each block has its own random stream.
_BLOCK_SAMPLES = 2**22
_BLOCK_ROWS = 2**19
# As fine as the complex64 that is stored.
_ACCURACY = 1e-7


@dataclass(frozen=True, eq=False)
class SimulatedTrack:
    """The array, phase centre, times and channels of a simulated observation, in s and Hz."""

    array: Array
    centre: Direction
    times: np.ndarray
    integration_time: float
    frequencies: np.ndarray
    channel_width: float
    hands: tuple[str, ...] = ("XX", "YY")

    @property
    def rows(self) -> int:
        return len(self.times) * self.array.antennas * (self.array.antennas - 1) // 2

    @property
    def visibilities(self) -> int:
        return self.rows * len(self.frequencies)

    @property
    def coarsest_cell(self) -> float:
        """In radians: with a larger one, the longest baselines lie beyond the uv grid."""
        return finest_fringe(self.array, self.times, self.centre, self.frequencies[-1]) / 2

    def header(self, field: str) -> Header:
        array = self.array
        dishes = array.name, array.antenna_names, array.positions, array.diameters
        widths = np.full(len(self.frequencies), self.channel_width)
        windows = [SpectralWindow("simulated", self.frequencies, widths)]
        periods = [Period(self.times[0], self.integration_time, scan=1)]
        return Header(
            *dishes, field, self.centre, windows, periods, "mrop simulate", (), self.hands
        )

    @property
    def block_starts(self) -> range:
        return range(0, self.rows, min(_BLOCK_ROWS, -(-_BLOCK_SAMPLES // len(self.frequencies))))


def observe(
    observation: SimulatedTrack,
    scene: Scene,
    *,
    gains: np.ndarray | None = None,
    noise: float = 0.0,
    weight_spread: float = 0.0,
    flagged: float = 0.0,
    seed: int = 0,
    threads: int = 1,
) -> Iterator[Rows]:
    """Blocks of rows in time order. `gains` are (integration, antenna), and spare the noise."""
    array, frequencies = observation.array, observation.frequencies
    rng = np.random.default_rng([seed, 0])
    thermal = Noise.draw(noise, weight_spread, array.antennas, len(frequencies), rng)
    interference = Interference.draw(flagged, len(observation.times), len(frequencies), rng)
    scenes = scene.planes
    fluxes = {p: np.array([lit.fluxes_at(f) for f in frequencies]) for p, lit in scenes.items()}
    first, second = array.baselines
    starts = observation.block_starts
    for block, start in enumerate(starts, 1):
        rows = np.arange(start, min(start + starts.step, observation.rows))
        integration, baseline = np.divmod(rows, len(first))
        antenna1, antenna2 = first[baseline], second[baseline]
        times = observation.times[integration[0] : integration[-1] + 1]
        tracks = antenna_uvw(array, times, observation.centre)
        slot = integration - integration[0]
        # CASA computes UVW with this sign; the Measurement Set's definition gives the other.
        uvw = tracks[slot, antenna1] - tracks[slot, antenna2]

        pairs = np.hsplit(np.stack([antenna1, antenna2]), np.flatnonzero(np.diff(slot)) + 1)
        rng, weights = np.random.default_rng([seed, block]), thermal.weights(antenna1, antenna2)
        data = thermal.drawn(weights, len(observation.hands), rng)
        for plane, plane_scene in scenes.items():
            visibilities = _of_image(plane_scene, uvw, frequencies, threads)
            if scene.points:
                visibilities += _of_points(
                    plane_scene, fluxes[plane], tracks, pairs, frequencies, threads
                )
            if gains is not None:
                factors = gains[integration, antenna1] * gains[integration, antenna2].conj()
                visibilities *= factors[:, None]
            as_correlations({plane: visibilities.astype(np.complex64)}, data, observation.hands)
        flags = interference.spoil(data, integration, rng)
        yield Rows(times[slot], antenna1, antenna2, uvw, data, flags, weights)


def _of_image(scene: Scene, uvw: np.ndarray, frequencies: np.ndarray, threads: int) -> np.ndarray:
    """The visibilities of the scene's image: (row, channel)."""
    gridder = WGridder(scene.image.shape, scene.cell, _ACCURACY)
    if scene.keeps_shape:
        visibilities = gridder.degrid(scene.image, uvw, frequencies, threads=threads)
        visibilities *= (frequencies / scene.frequency) ** scene.spectral_index
        return visibilities
    return np.hstack(
        [
            gridder.degrid(scene.image_at(f), uvw, np.array([f]), threads=threads)
            for f in frequencies
        ]
    )


def _of_points(
    scene: Scene,
    fluxes: np.ndarray,
    tracks: np.ndarray,
    pairs: list[np.ndarray],
    frequencies: np.ndarray,
    threads: int,
) -> np.ndarray:
    """Those of its points. `tracks` and `pairs` hold each integration's UVW and rows' antennas."""

    def integration(stations: np.ndarray, pair: np.ndarray) -> np.ndarray:
        return point_visibilities(scene.points, fluxes, stations, pair[0], pair[1], frequencies)

    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(integration, tracks, pairs)))
