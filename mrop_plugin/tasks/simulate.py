"""`mrop simulate`: an observation of a sky by an array, as a Measurement Set."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from mrop_plugin import progress, units
from mrop_plugin.errors import OptionError, OutputError
from mrop_plugin.files import PathLike, as_path
from mrop_plugin.geometry import SUPER_RESOLUTION, Direction, Geometry
from mrop_plugin.limits import MAX_SIZE, MIN_SIZE, require_memory
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Accepts, command
from mrop_plugin.options.result import NOT_JSON, Result
from mrop_plugin.units import Measure

if TYPE_CHECKING:
    import numpy as np

    from mrop_plugin.simulation.arrays import Array
    from mrop_plugin.simulation.observation import Observation

_BYTES_PER_PIXEL = 120


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SimulateResult(Result):
    """`sky` is the truth in Jy/pixel at the band's centre. `visibilities` counts flagged ones."""

    path: Path
    sky: "np.ndarray" = field(metadata=NOT_JSON)
    size: int
    cell_arcsec: float
    flux_jy: float
    array: str
    antennas: int
    integrations: int
    channels: int
    visibilities: int
    noise_jy: float

    def _lines(self) -> list[tuple[str, str]]:
        shape = f"{self.integrations:,} integrations × {self.channels:,} channel"
        return [
            ("Measurement Set", str(self.path)),
            ("Array", f"{self.array}, {self.antennas:,} antennas"),
            ("Visibilities", f"{self.visibilities:,} in {shape}{'s' * (self.channels > 1)}"),
            ("Sky", f"{self.flux_jy:.4g} Jy; noise {self.noise_jy:.4g} Jy a visibility"),
            ("Image it with", f"--size {self.size} --cell {self.cell_arcsec:.7g}arcsec"),
        ]


@command
def simulate(
    *,
    out: Annotated[PathLike, "The Measurement Set to write."],
    sky: Annotated[
        PathLike, "A FITS image in Jy/pixel, or galaxy, field, point or empty.", Accepts(names=True)
    ] = "galaxy",
    array: Annotated[
        PathLike,
        "A table of ITRF positions, a Measurement Set, or vla-a, vla-b, vla-c, vla-d or "
        "meerkat-like.",
        Accepts(names=True),
    ] = "vla-a",
    size: Annotated[
        int | None,
        "Pixels a side; even. A FITS sky is resampled to it. Default: its own size, or 256.",
        Accepts(MIN_SIZE, MAX_SIZE),
    ] = None,
    cell: shared.Cell = None,
    declination: Annotated[
        Measure | None,
        "Of the phase centre (J2000), such as -30deg or -30d15m00s; a bare number is degrees. "
        "Default: 40 for a northern array, -50 for a southern one.",
    ] = None,
    right_ascension: Annotated[
        Measure, "Of the phase centre, such as 12h30m00s; a bare number is degrees."
    ] = "180deg",
    integrations: Annotated[int, "Integrations, centred on transit.", Accepts(1, 10_000_000)] = 360,
    integration_time: Annotated[Measure, "Length of each, such as 8s (also min, h)."] = "60s",
    frequency: Annotated[
        Measure, "Centre of the band, such as 1.4GHz; a bare number is Hz."
    ] = "1.4GHz",
    channels: Annotated[int, "Channels.", Accepts(1, 2**20)] = 1,
    channel_width: Annotated[
        Measure, "Width of each, such as 208kHz; a bare number is Hz."
    ] = "1MHz",
    spectral_index: Annotated[
        float, "The sky's flux goes as frequency to this power.", Accepts(-10, 10)
    ] = 0.0,
    noise: Annotated[
        float,
        "Complex standard deviation of a Stokes I visibility, in Jy; 0 for none.",
        Accepts(0, 1e12),
    ] = 0.1,
    dynamic_range: Annotated[
        float | None,
        "Exponentiate the sky, as the paper does, to this ratio of peak to faint emission.",
        Accepts(2, 1e12),
    ] = None,
    weight_spread: Annotated[
        float,
        "Scatter in the natural logarithm of each antenna's and channel's weight. The noise "
        "follows the weights.",
        Accepts(0, 2),
    ] = 0.0,
    flagged: Annotated[
        float, "Fraction of samples to flag and fill with junk.", Accepts(0, 1)
    ] = 0.0,
    seed: shared.Seed = None,
    threads: shared.Threads = None,
    overwrite: shared.Overwrite = False,
) -> SimulateResult:
    """Observe a sky with an array, and write a Measurement Set."""
    from mrop_plugin.execution.threads import usable_cores
    from mrop_plugin.ms import create
    from mrop_plugin.simulation import arrays, skies, tracks
    from mrop_plugin.simulation.observation import Observation, observe

    path = as_path(out)
    _check_inputs(path, sky=sky, array=array)
    if 0 < noise < 1e-12:
        raise OptionError("--noise is too small for its weight to be stored: use 0 for none.")
    dishes = arrays.load_array(array)
    centre = _centre(right_ascension, declination, dishes)
    interval = _positive(integration_time, units.TIME_UNITS, "--integration-time")
    width = _positive(channel_width, units.FREQUENCY_UNITS, "--channel-width")
    frequencies = _frequencies(frequency, channels, width)
    times = tracks.transit_times(dishes, centre, integrations, interval)
    observation = Observation(dishes, centre, times, interval, frequencies, width)
    warnings = _check_horizon(observation)
    spectrum = weight_spread > 0 and channels > 1
    needed = create.stored_bytes(observation.rows, channels, spectrum)
    create.check_destination(path, overwrite, needed)

    require_memory(_BYTES_PER_PIXEL * (size or 0) ** 2, "This sky", "lower --size")
    truth = skies.load_sky(sky, size, dynamic_range)
    coarsest = observation.coarsest_cell
    asked = None if cell is None else units.parse(cell, units.ANGLE_UNITS, "--cell")
    geometry = Geometry(len(truth), coarsest / SUPER_RESOLUTION if asked is None else asked)
    if geometry.cell > coarsest:
        warnings.append(
            "The longest baselines lie beyond this image's uv grid, and imaging at this cell "
            f"will drop them: use a --cell under {units.format_angle(coarsest)} to keep them."
        )

    blocks = observe(
        observation,
        truth,
        geometry.cell,
        spectral_index=spectral_index,
        noise=noise,
        weight_spread=weight_spread,
        flagged=flagged,
        seed=seed or 0,
        threads=threads or usable_cores(),
    )
    tracked = progress.track(blocks, "Simulating", len(observation.block_starts))
    create.create_set(path, observation.header(Path(sky).stem), tracked, spectrum)
    return SimulateResult(
        path=path,
        sky=truth,
        size=geometry.size,
        cell_arcsec=geometry.cell / units.ARCSEC,
        flux_jy=float(truth.sum()),
        array=dishes.name,
        antennas=dishes.antennas,
        integrations=integrations,
        channels=channels,
        visibilities=observation.visibilities,
        noise_jy=noise,
        warnings=tuple(warnings),
    )


def _check_inputs(out: Path, **sources: PathLike) -> None:
    for name, source in sources.items():
        if not (isinstance(source, str) or hasattr(source, "__fspath__")) or source == "":
            raise OptionError(f"--{name} must be a name or a path, not {source!r:.60}.")
        path = as_path(source).resolve()
        nested = path.is_relative_to(out.resolve()) or out.resolve().is_relative_to(path)
        if nested and path.exists() and (path.is_file() or (path / "table.dat").exists()):
            raise OutputError(
                f"Writing {out} would change the input {source}: choose another --out."
            )


def _positive(value: Measure, scales: dict[str, float], option: str) -> float:
    number = units.parse(value, scales, option)
    if number <= 0:
        raise OptionError(f"{option} must be greater than zero.")
    return number


def _frequencies(centre: Measure, channels: int, width: float) -> "np.ndarray":
    import numpy as np

    middle = _positive(centre, units.FREQUENCY_UNITS, "--frequency")
    if channels * width / 2 >= middle:
        raise OptionError(
            f"A band {channels * width / 1e6:g} MHz wide around {middle / 1e6:g} MHz reaches "
            "below zero: give --frequency with its unit, such as 1.4GHz, or narrow the band."
        )
    return middle + (np.arange(channels) - (channels - 1) / 2) * width


def _centre(right_ascension: Measure, declination: Measure | None, array: "Array") -> Direction:
    if declination is None:
        declination = 40 if array.latitude >= 0 else -50
    dec = _angle(declination, "--declination", colons="d")
    if abs(dec) > math.pi / 2 * (1 + 1e-12):
        raise OptionError(f"--declination must be between -90 and 90 degrees, not '{declination}'.")
    return Direction(_angle(right_ascension, "--right-ascension", colons="h") % math.tau, dec)


def _angle(value: Measure, option: str, colons: str) -> float:
    """Radians from a number and a unit, or from 12h30m00s, 12d30m00s or 12:30:00."""
    pattern = r"([-+]?)(\d+)([hd:])(?:([0-5]?\d)(?:[m:](?:([0-5]?\d(?:\.\d*)?)s?)?)?)?"
    match = re.fullmatch(pattern, value.strip()) if isinstance(value, str) else None
    if not match:
        return units.parse(value, units.ANGLE_UNITS, option, bare="deg")
    sign, whole, mark, minutes, seconds = match.groups("0")
    amount = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    degrees = amount * (15 if mark.replace(":", colons) == "h" else 1)
    return math.radians(-degrees if sign == "-" else degrees)


def _check_horizon(observation: "Observation") -> list[str]:
    from mrop_plugin.simulation.tracks import elevations

    array, centre = observation.array, observation.centre
    hidden = elevations(array, observation.times, centre) < 0
    if hidden.all():
        raise OptionError(
            f"Declination {math.degrees(centre.dec):+.1f} is under the horizon of {array.name}, at "
            f"latitude {math.degrees(array.latitude):+.1f}: choose a nearer --declination."
        )
    if not hidden.any():
        return []
    return [
        f"The source is under the horizon for {hidden.sum():,} of {hidden.size:,} integrations, "
        "which are simulated all the same: shorten the track for a realistic one."
    ]
