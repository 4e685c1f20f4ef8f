"""The contents of meta.json, as records. Their field names are the format's keys.

A new field needs a default, which is what it is in the archives that were written without it.
"""

import dataclasses
import math
import types
import typing
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from mrop_plugin.core.geometry import Direction, FieldOfView, Geometry
from mrop_plugin.core.weighting import Weighting
from mrop_plugin.io.details import Details, Subtables
from mrop_plugin.sensing.model import SensingSettings

T = TypeVar("T")


@dataclass(frozen=True)
class Origin:
    """Where the data came from, and what was left out."""

    paths: tuple[str, ...]
    columns: tuple[str, ...]
    selection: dict[str, str]
    samples: int  # selected, flagged or not
    data_bytes: int  # of those, in the data column
    not_finite: int
    beyond_grid: int
    zeros: int = 0
    zero_uvw: int = 0
    placeholders_kept: bool = True  # whether those two counted as data
    clip: float | None = None  # in standard deviations, if outliers were left out
    cross_hands_dropped: bool = False  # whether some that held data are not wholly kept
    fingerprints: tuple[str, ...] = ()  # one for each of the `paths`, which a copy shares
    centre: Direction | None = None  # their phase centre, if the data were moved from it
    resampled: bool = False  # whether their channels were put in the observation's spectral frame


@dataclass(frozen=True)
class Observation:
    """What an archive records of the telescope, its antennas and the observed field."""

    centre: Direction
    field: str
    telescope: str
    start_time: float  # MS seconds
    spectral_frame: str | None
    antennas: tuple[str, ...]
    positions: tuple[tuple[float, ...], ...]  # ITRF metres
    diameters: tuple[float, ...] = ()  # metres, in the order of `antennas`; 0 where not known
    motion: str = ""  # what the centre follows, if anything
    pointings: tuple[Direction, ...] = ()  # of the dishes, unless that is just the centre
    windows: tuple[tuple[float, ...], ...] = ()  # Hz: the edges of the whole spectral windows

    @property
    def aims(self) -> tuple[Direction, ...]:
        """Where the dishes pointed."""
        return self.pointings or (self.centre,)


@dataclass(frozen=True)
class PartitionRecord:
    """One band through one stretch of time."""

    number: int  # which names its folder
    blocks: tuple[tuple[int, ...], ...]  # the rows and channels of each
    start: float | None = None  # its first and last times, in MS seconds
    end: float | None = None
    bins: int = 0  # whose means it holds
    step: float = 0.0  # as a band's, for those means; 0 for floats
    first_bin: int = 0  # their place in the band's stream of random offsets


@dataclass(frozen=True)
class BandRecord:
    """One band. If nothing in it was usable, it has no partitions and the defaults below."""

    low: float  # Hz
    high: float
    partitions: tuple[PartitionRecord, ...] = ()  # by rising time
    uvw_step: tuple[float, ...] | None = None  # metres; None where the blocks are exact
    settings: SensingSettings = dataclasses.field(default_factory=lambda: SensingSettings(0))
    visibilities: int = 0  # usable ones
    occupied_cells: int = 0
    noise: float = 0.0  # Jy: complex standard deviation at a natural weight of 1
    noise_measured: bool = False
    noise_factor: float = 1.0
    corner_noise_factor: float = 1.0
    image_noise: float = 0.0  # Jy/beam, at the centre
    weight: float = 0.0  # sum of imaging weights: the band's share in the MFS image
    probe: tuple[float, ...] = ()
    outliers: int = 0  # among `visibilities`, or beside them if they were clipped
    quantise: float = 0.0  # the rounding step, in standard deviations; 0 for floats
    step: float = 0.0  # Jy: that times the noise, at a natural weight of 1, that is surely there

    @property
    def frequency(self) -> float:
        return (self.low + self.high) / 2

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The rows and channels of each, in all its partitions."""
        return [shape for partition in self.partitions for shape in partition.blocks]

    @property
    def measurements(self) -> int:
        return self.settings.measurements or 0


@dataclass(frozen=True)
class Metadata:
    """An archive's index: how it was made, from what data, and the record of each band."""

    software: str
    sensing: str
    provider: str  # the distribution that registered the sensing model
    reason: str  # why that model
    seed: int
    geometry: Geometry  # the image that it was made for
    weighting: Weighting
    observation: Observation
    origin: Origin
    bands: tuple[BandRecord, ...]
    warnings: tuple[str, ...]
    quantise: float = 0.0  # the step that was meant, even for bands that had to keep floats
    details: Details | None = None  # only of Measurement Sets
    max_interval: float | None = None  # seconds that a bin may last
    shortest_interval: float | None = None  # seconds between gains that it can tell apart
    stokes: str = "I"  # the planes that it keeps, in the order IQUV; `bands` are the first's
    planes: tuple[tuple[BandRecord, ...], ...] = ()  # the bands of each further plane
    subtables: tuple[Subtables, ...] = ()  # for each of the origin's paths
    cube: bool = False  # whether each bin has one channel
    rest_frequency: float | None = None  # Hz, if it was given

    @property
    def fov(self) -> FieldOfView:
        return self.geometry.fov

    @property
    def stored_centre(self) -> Direction:
        """The phase centre of the sets that it was made from."""
        return self.origin.centre or self.observation.centre

    @property
    def noise_factor(self) -> float:
        """The worst band's, in any plane."""
        return max(band.noise_factor for band in self.live_bands)

    @property
    def live_bands(self) -> list[BandRecord]:
        """Those of all its planes that hold data."""
        return [band for bands in (self.bands, *self.planes) for band in bands if band.partitions]


def parse(kind: type[T], value: Any) -> T:
    """A `kind` from decoded JSON. Raises ValueError, KeyError or TypeError if it is not one."""
    return _parse(kind, value)


_hints = cache(typing.get_type_hints)

# These have defaults too, but every archive holds them, so one that lacks them is damaged.
_ALWAYS: dict[type, list[str]] = {
    BandRecord: """partitions uvw_step settings visibilities occupied_cells noise noise_measured
        noise_factor corner_noise_factor image_noise weight probe""".split(),  # noqa: SIM905
    SensingSettings: ["measurements", "projections", "modulations", "modulation", "average"],
    Weighting: ["scheme", "robust", "grid", "normalise_batches"],
    Direction: ["frame"],
}


def _parse(kind: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:
        return None if value is None else _parse(arguments[0], value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        if not isinstance(value, dict):
            raise TypeError(f"meta.json has a {type(value).__name__} in place of {kind.__name__}")
        names = (name for name in _hints(kind) if name in value or name in _ALWAYS.get(kind, ()))
        return kind(**{name: _parse(_hints(kind)[name], value[name]) for name in names})
    if origin is tuple and isinstance(value, list):
        return tuple(_parse(arguments[0], item) for item in value)
    if origin is dict and isinstance(value, dict):
        return {key: _parse(arguments[1], item) for key, item in value.items()}
    if type(value) is int and not -(2**63) <= value < 2**63:
        raise ValueError("meta.json has a whole number that is out of range")
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is not float and type(value) is kind:
        return value
    raise ValueError(f"meta.json has a {type(value).__name__} in place of {kind}")
