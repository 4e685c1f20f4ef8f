"""The values that an archive's metadata may have. A checksum shows only that they were meant."""

import math
from collections.abc import Iterator
from itertools import chain

from mrop_plugin.archive.metadata import BandRecord, Metadata, Observation, Origin
from mrop_plugin.core import limits
from mrop_plugin.core.geometry import ASTROPY_FRAMES, Direction

# No telescope comes near these: radians to a pixel, and Hz.
_FINEST_CELL, _HIGHEST_FREQUENCY = 1e-20, 1e18
# Of a noise, a weight or a factor. Single precision holds the data, so none of theirs is larger.
_LARGEST = 1e100
# Beyond this, Briggs weights overflow.
_MOST_ROBUST = 100


def check_ranges(metadata: Metadata) -> None:
    """For one Stokes plane. Raises ValueError, which names the first value that is out of range."""
    checks = [
        _of_settings(metadata),
        _of_observation(metadata.observation),
        _of_origin(metadata.origin),
        *map(_of_band, metadata.bands),
    ]
    for name, holds in chain(*checks):
        if not holds:
            raise ValueError(f"its settings are out of range: {name}")


def _of_settings(metadata: Metadata) -> Iterator[tuple[str, bool]]:
    grid, weighting, bands = metadata.geometry, metadata.weighting, metadata.bands
    yield "size", limits.MIN_SIZE <= grid.size <= limits.MAX_SIZE
    yield "cell", grid.cell > _FINEST_CELL
    yield "bands", len(bands) <= limits.MAX_BANDS and any(band.partitions for band in bands)
    yield "scheme", weighting.scheme in ("natural", "uniform", "briggs")
    yield "robust", abs(weighting.robust) <= _MOST_ROBUST
    yield "weight grid", 1 <= weighting.grid <= limits.MAX_WEIGHT_GRID
    yield "seed", metadata.seed >= 0
    yield "quantise", 0 <= metadata.quantise < _LARGEST
    for name in ("max_interval", "shortest_interval", "rest_frequency"):
        yield name, (value := getattr(metadata, name)) is None or value > 0


def _of_observation(observation: Observation) -> Iterator[tuple[str, bool]]:
    count, positions = len(observation.antennas), observation.positions
    yield "a direction", all(map(_is_on_the_sky, (observation.centre, *observation.pointings)))
    yield "antennas", count <= limits.MAX_ANTENNAS
    yield "positions", len(positions) == count and all(len(position) == 3 for position in positions)
    yield "diameters", len(observation.diameters) in (0, count)
    yield "diameters", min(observation.diameters, default=0) >= 0
    yield "windows", all(len(window) == 2 for window in observation.windows)


def _of_origin(origin: Origin) -> Iterator[tuple[str, bool]]:
    yield "columns", len(origin.columns) == len(origin.paths)
    for name in ("samples", "data_bytes", "not_finite", "beyond_grid", "zeros", "zero_uvw"):
        yield name, getattr(origin, name) >= 0
    yield "clip", origin.clip is None or origin.clip > 0
    yield "a direction", origin.centre is None or _is_on_the_sky(origin.centre)


def _is_on_the_sky(direction: Direction) -> bool:
    return abs(direction.dec) <= math.pi / 2 + 1e-6 and direction.frame in ASTROPY_FRAMES


def _of_band(band: BandRecord) -> Iterator[tuple[str, bool]]:
    # A channel's stated width can put its lower edge under zero.
    yield "a band's edges", abs(band.low) <= band.high < _HIGHEST_FREQUENCY and band.frequency > 0
    yield "measurements", 0 <= band.measurements <= limits.MAX_MEASUREMENTS
    yield "blocks", all(len(shape) == 2 for shape in band.blocks)
    numbers = [partition.number for partition in band.partitions]
    yield "partitions", numbers == sorted(set(numbers))
    for partition in band.partitions:
        counts = partition.bins, partition.first_bin
        yield "a partition", bool(partition.blocks) and 0 <= partition.step < _LARGEST
        yield "a partition", all(0 <= count <= limits.MAX_MEASUREMENTS for count in counts)
    yield "uvw_step", band.uvw_step is None or (len(band.uvw_step) == 3 and min(band.uvw_step) > 0)
    for name in ("noise", "image_noise", "step", "quantise", "outliers", "occupied_cells"):
        yield name, 0 <= getattr(band, name) < _LARGEST
    for name in ("noise_factor", "corner_noise_factor"):
        yield name, 1 / _LARGEST < getattr(band, name) < _LARGEST
    yield "visibilities", band.visibilities >= bool(band.partitions)
    yield "weight", 1 / _LARGEST < band.weight < _LARGEST if band.partitions else band.weight == 0
