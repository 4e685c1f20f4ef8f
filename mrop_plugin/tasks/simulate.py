"""`mrop simulate`: an observation of a sky by an array, as a Measurement Set."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from mrop_plugin.core import progress, units
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import PathLike, as_path
from mrop_plugin.core.geometry import SUPER_RESOLUTION, Direction, Geometry
from mrop_plugin.core.limits import MAX_SIZE, MIN_SIZE
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.stokes import FEEDS
from mrop_plugin.core.units import Measure
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Accepts, command, flag
from mrop_plugin.options.result import NOT_JSON, Result
from mrop_plugin.runtime.memory import require_memory

if TYPE_CHECKING:
    import numpy as np

    from mrop_plugin.products.primary_beam import PrimaryBeam
    from mrop_plugin.simulation.arrays import Array
    from mrop_plugin.simulation.observation import SimulatedTrack
    from mrop_plugin.simulation.scene import Scene

_BYTES_PER_PIXEL = 120


@dataclass(frozen=True)
class Source:
    """A simulated point. `x` and `y` are in pixels, from 0; its flux is at the band's centre."""

    x: float
    y: float
    ra_deg: float
    dec_deg: float
    flux_jy: float
    spectral_index: float
    rotation_measure: float = 0.0  # rad/m²


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SimulateResult(Result):
    """The observation that `simulate` wrote, with the true sky to compare images with.

    The truth is `sky`, in Jy/pixel, plus `sources`: at the band's centre, before any beam.

    `flux_jy` is that of both. `gains` are (integration, antenna), or None if they have no errors.
    `visibilities` counts flagged ones.
    """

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
    sources: tuple[Source, ...]
    primary_beam: str | None
    gains: "np.ndarray | None" = field(metadata=NOT_JSON)
    _scene: "Scene" = field(metadata=NOT_JSON)

    def sky_at(
        self, frequency: Measure, *, apparent: bool = False, stokes: str = "I"
    ) -> "tuple[np.ndarray, np.ndarray]":
        """Give the true sky at one frequency, in one Stokes plane.

        Args:
            frequency: The frequency. A bare number is in Hz.
            apparent: Whether to multiply the sky by the primary beam.
            stokes: The Stokes plane.

        Returns:
            The image [y, x] in Jy/pixel, and the (source,) fluxes of `sources` in Jy.

        Raises:
            OptionError: If the sky has no such Stokes plane.
        """
        hertz = _positive(frequency, units.FREQUENCY_UNITS, "frequency")
        if not (scene := self._scene.planes.get(stokes)):
            raise OptionError(f"This sky has no Stokes {stokes}: choose I, or make it polarised.")
        return _padded(scene.image_at(hertz, apparent), self.size), scene.fluxes_at(hertz, apparent)

    def _lines(self) -> list[tuple[str, str]]:
        shape = f"{self.integrations:,} integrations × {self.channels:,} channel"
        points = f"{len(self.sources):,}, which --json lists"
        return [
            ("Measurement Set", str(self.path)),
            ("Array", f"{self.array}, {self.antennas:,} antennas"),
            ("Visibilities", f"{self.visibilities:,} in {shape}{'s' * (self.channels > 1)}"),
            ("Sky", f"{self.flux_jy:.4g} Jy; noise {self.noise_jy:.4g} Jy a visibility"),
            *([("Point sources", points)] if self.sources else []),
            *([("Primary beam", self.primary_beam)] if self.primary_beam else []),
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
    sky_size: Annotated[
        int | None,
        "Draw the sky this many pixels wide, in the middle of the image; even. Default: --size.",
        Accepts(MIN_SIZE, MAX_SIZE),
    ] = None,
    sky_flux: Annotated[
        float | None, "Scale the sky's pixels to this sum, in Jy.", Accepts(1e-12, 1e12)
    ] = None,
    sources: Annotated[
        int, "Point sources to add, between the pixels, all over the image.", Accepts(0, 1_000_000)
    ] = 0,
    brightest: Annotated[
        float | None, "Flux of the brightest of --sources, in Jy. Default: 1.", Accepts(1e-12, 1e12)
    ] = None,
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
    index_spread: Annotated[
        float,
        "Scatter of the sources' spectral indices. The sky's own falls by this much where it is "
        "faint, and rises by as much at its peak.",
        Accepts(0, 2),
    ] = 0.0,
    polarised: Annotated[
        bool,
        "Write four correlations of a polarised sky: points by up to 10%, and by up to 2% "
        "circularly, and its image by 20%.",
    ] = False,
    rotation_measure: Annotated[
        float, "The largest of a --polarised sky, of either sign, in rad/m².", Accepts(0, 1e6)
    ] = 0.0,
    feeds: Annotated[
        str, "The receivers' kind, which names the correlations.", Accepts(choices=tuple(FEEDS))
    ] = "linear",
    primary_beam: Annotated[
        PathLike | None,
        "Observe through a primary beam: auto for the telescope's own, or a FITS image or cube.",
        Accepts(names=True),
    ] = None,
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
    phase_error: Annotated[
        Measure, "Rms drift of each antenna's phase, such as 5deg; a bare number is degrees."
    ] = "0deg",
    amplitude_error: Annotated[
        float, "Rms drift of each antenna's amplitude, such as 0.03 for 3%.", Accepts(0, 0.5)
    ] = 0.0,
    seed: shared.Seed = None,
    threads: shared.Threads = None,
    overwrite: shared.Overwrite = False,
) -> SimulateResult:
    """Observe a sky with an array, and write a Measurement Set."""
    from mrop_plugin.io.ms import create
    from mrop_plugin.io.ms.replacing import require_only_a_set
    from mrop_plugin.runtime.threads import usable_cores
    from mrop_plugin.simulation import arrays, points, skies, tracks
    from mrop_plugin.simulation.observation import SimulatedTrack, observe
    from mrop_plugin.simulation.scene import Scene

    path = as_path(out)
    outputs = Outputs(_input_files(sky=sky, array=array, primary_beam=primary_beam))
    if 0 < noise < 1e-12:
        raise OptionError("--noise is too small for its weight to be stored: use 0 for none.")
    if brightest is not None and not sources:
        raise OptionError("--brightest is the flux of a point source: add some with --sources.")
    if rotation_measure and not polarised:
        raise OptionError("--rotation-measure turns a polarised sky: add --polarised.")
    _check_sky_size(sky_size, size)
    dishes = arrays.load_array(array)
    centre = _centre(right_ascension, declination, dishes)
    interval = _positive(integration_time, units.TIME_UNITS, "--integration-time")
    width = _positive(channel_width, units.FREQUENCY_UNITS, "--channel-width")
    frequencies = _frequencies(frequency, channels, width)
    times = tracks.transit_times(dishes, centre, integrations, interval)
    hands = FEEDS[feeds] if polarised else FEEDS[feeds][::3]
    observation = SimulatedTrack(dishes, centre, times, interval, frequencies, width, hands)
    warnings = _check_horizon(observation)
    spectrum = weight_spread > 0 and channels > 1
    needed = create.stored_bytes(observation.rows, channels, len(hands), spectrum)
    outputs.claim(path, overwrite, require_only_a_set)
    create.require_space(path, needed, "lower --integrations or --channels")

    threads = threads or usable_cores()
    require_memory(_BYTES_PER_PIXEL * (size or 0) ** 2, "This sky", "lower --size")
    # Each source has a flux in every channel, and in each thread a few fringes for every antenna.
    each = 16 * channels * len(hands) // 2 + 80 * dishes.antennas * min(threads, integrations)
    require_memory(sources * each, "This sky", "lower --sources or --threads")
    image = skies.load_sky(sky, sky_size or size, dynamic_range)
    if sky_flux is not None:
        image = skies.with_flux(image, sky_flux)
    coarsest = observation.coarsest_cell
    asked = None if cell is None else units.parse(cell, units.ANGLE_UNITS, "--cell")
    geometry = Geometry(size or len(image), coarsest / SUPER_RESOLUTION if asked is None else asked)
    if geometry.cell > coarsest:
        warnings.append(
            "The longest baselines lie beyond this image's uv grid, and imaging at this cell "
            f"will drop them: use a --cell under {units.format_angle(coarsest)} to keep them."
        )

    spectra = spectral_index, index_spread
    scattered = points.scatter(sources, geometry.field_of_view, brightest or 1, *spectra)
    beam = None if primary_beam is None else _beam(primary_beam, observation, geometry)
    warnings += beam.warnings if beam else ()
    rotation = float(rotation_measure) if polarised else None
    scene = Scene(image, geometry.cell, frequencies.mean(), *spectra, scattered, beam, rotation)
    gains = _gains(observation, phase_error, amplitude_error, seed or 0)

    blocks = observe(
        observation,
        scene,
        gains=gains,
        noise=noise,
        weight_spread=weight_spread,
        flagged=flagged,
        seed=seed or 0,
        threads=threads,
    )
    tracked = progress.track(blocks, "Simulating", len(observation.block_starts))
    with outputs, outputs.new(path) as hidden:
        create.create_set(hidden, observation.header(Path(sky).stem), tracked, int(spectrum))
    return SimulateResult(
        path=path,
        sky=_padded(image, geometry.size),
        size=geometry.size,
        cell_arcsec=geometry.cell / units.ARCSEC,
        flux_jy=float(image.sum() + scattered.fluxes.sum()),
        array=dishes.name,
        antennas=dishes.antennas,
        integrations=integrations,
        channels=channels,
        visibilities=observation.visibilities,
        noise_jy=noise,
        sources=_listed(scene, geometry, centre),
        primary_beam=beam.name if beam else None,
        gains=gains,
        _scene=scene,
        warnings=tuple(warnings),
    )


def _input_files(**sources: PathLike | None) -> Iterator[Path]:
    """Those that name a file or a set, and not something built in."""
    for name, source in sources.items():
        if source is None:
            continue
        if not (isinstance(source, str) or hasattr(source, "__fspath__")) or source == "":
            raise OptionError(f"{flag(name)} must be a name or a path, not {source!r:.60}.")
        if (path := as_path(source)).is_file() or (path / "table.dat").exists():
            yield path


def _check_sky_size(sky_size: int | None, size: int | None) -> None:
    if sky_size is None:
        return
    if sky_size % 2:
        raise OptionError(f"--sky-size must be even: use {sky_size + 1}, not {sky_size}.")
    if size is None or size < sky_size:
        raise OptionError(f"--sky-size {sky_size} must fit in the image: give a --size as large.")


def _padded(image: "np.ndarray", size: int) -> "np.ndarray":
    import numpy as np

    return np.pad(image, (size - len(image)) // 2)


def _listed(scene: "Scene", geometry: Geometry, centre: Direction) -> tuple[Source, ...]:
    points, middle, listed = scene.points, geometry.size // 2, []
    columns = (
        points.east,
        points.north,
        points.fluxes,
        points.indices,
        scene.of_points.rotation + 0.0,
    )
    for east, north, *rest in zip(*(column.tolist() for column in columns), strict=True):
        x, y = middle - east / geometry.cell, middle + north / geometry.cell
        place = centre.offset(east, north)
        listed.append(Source(x, y, math.degrees(place.ra) % 360, math.degrees(place.dec), *rest))
    return tuple(listed)


def _beam(source: PathLike, observation: "SimulatedTrack", geometry: Geometry) -> "PrimaryBeam":
    from mrop_plugin.products.primary_beam import read_beam, telescope_beam

    array = observation.array
    frequencies = observation.frequencies
    half = observation.channel_width / 2
    band = frequencies[0] - half, frequencies[-1] + half
    if source != "auto":
        return read_beam(as_path(source), observation.centre, geometry, *band)
    # All that the set will say of its telescope, so that imaging it finds the same beam.
    return telescope_beam(array.name, array.diameters.tolist(), *band, observation.times[0])


def _gains(
    observation: "SimulatedTrack", phase_error: Measure, amplitude_error: float, seed: int
) -> "np.ndarray | None":
    from mrop_plugin.simulation.gains import draw_gains

    phase = units.parse(phase_error, units.ANGLE_UNITS, "--phase-error", bare="deg")
    if not 0 <= phase <= math.pi * (1 + 1e-12):
        raise OptionError(f"--phase-error must be from 0 to 180 degrees, not '{phase_error}'.")
    if not (phase or amplitude_error):
        return None
    return draw_gains(observation.times, observation.array.antennas, phase, amplitude_error, seed)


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


def _check_horizon(observation: "SimulatedTrack") -> list[str]:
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
