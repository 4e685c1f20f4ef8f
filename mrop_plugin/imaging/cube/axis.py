"""The planes of a cube, and which channels of each archive lie in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import all_frequencies, details_of, time_span
from mrop_plugin.core.doppler import FRAMES, Doppler
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.kept import Kept
from mrop_plugin.core.text import named
from mrop_plugin.core.units import LIGHT_SPEED, format_frequencies
from mrop_plugin.imaging.joining import InputBand, Joined
from mrop_plugin.options.archive import CubeOptions

# A channel is told of if it lies further than this part of a plane from that plane's middle.
_ASTRAY = 0.1
# Gaps may make a cube so many times as long as its channels, and so many planes more.
_LONGEST = 2, 64
# The planes of a slab share a primary beam, so they span at most this part of their frequency.
_MOST_PLANES, _WIDEST = 64, 0.01


@dataclass(frozen=True)
class Axis:
    """The spectral axis of a cube.

    `count` planes, from the frequency `first` up in steps of `step` Hz.
    """

    first: float
    step: float
    count: int
    frame: str | None
    rest_frequency: float | None

    @property
    def frequencies(self) -> np.ndarray:
        return self.first + self.step * np.arange(self.count)

    def planes(self, frequencies: np.ndarray) -> np.ndarray:
        """The plane that is nearest to each of the `frequencies`."""
        return np.rint((frequencies - self.first) / self.step).astype(int)

    def spelt(self, chosen: np.ndarray) -> str:
        """The planes that are `chosen` (plane,), as --spw takes them."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        hertz = self.first + self.step * (edges - [0.25, 0.75])
        return "*:" + ";".join(format_frequencies(*pair) for pair in hertz)


@dataclass(frozen=True, eq=False)
class Slab:
    """Some consecutive `planes`, and the bands that have data in them. It is one worker's task."""

    planes: range
    sources: tuple[InputBand, ...]


def is_cube(archives: Sequence[Contents], asked: CubeOptions) -> bool:
    """Whether those are to be imaged as one. It refuses options that they cannot meet."""
    if not (cube := bool(asked.cube) or any(archive.metadata.cube for archive in archives)):
        if asked.given():
            raise OptionError("--frame and --rest-frequency are for a cube: add --cube.")
        return False
    frames = {a.metadata.observation.spectral_frame or "no known frame": a for a in archives}
    for archive in archives:
        metadata = archive.metadata
        single = all(len(archive.frequencies(n)) == 1 for n in range(len(metadata.bands)))
        apart = metadata.cube or single or not metadata.live_bands[0].settings.average
        if not (apart and archive.model.keeps_weights_open()):
            raise OptionError(
                f"{archive.name} has mixed its channels, so it gives no cube: compress the set "
                "again with --cube."
            )
    if len(frames) > 1:
        listed = named(f"{archive.name} in {frame}" for frame, archive in frames.items())
        raise DataError(
            f"The channels are in different frames, {listed}, so a line would be smeared: compress "
            "all with the same --frame."
        )
    if asked.frame and FRAMES[asked.frame] not in frames:
        raise OptionError(
            f"The channels of {archives[0].name} were fixed in {next(iter(frames))} when it was "
            "made: leave out --frame, or compress the Measurement Set again with it."
        )
    return cube


def axis_of(joined: Joined, rest_frequency: float | None) -> tuple[Axis, list[str]]:
    """Lay the planes on the first archive's channels, as far as any reach. It also warns."""
    each = [_channels(w.contents, w.weights.kept if w.weights else None) for w in joined.inputs]
    (first, (width, *_)), every = each[0], np.concatenate([frequencies for frequencies, _ in each])
    spacings = (spacing for _, own in each for spacing in own)
    if unlike := {f"{own / 1e3:.3g}" for own in spacings if abs(own / width - 1) > 0.02}:
        raise DataError(
            f"The channels are {width / 1e3:.3g} and {named(sorted(unlike))} kHz apart, which one "
            "cube cannot hold: image them apart, or choose one window with --spw."
        )
    below = round((first[0] - every.min()) / width)
    start, count = first[0] - below * width, below + round((every.max() - first[0]) / width) + 1
    if count > _LONGEST[0] * len(np.unique(np.rint(every / width))) + _LONGEST[1]:
        raise DataError(
            f"The channels span {format_frequencies(every.min(), every.max())} in windows that are "
            "far apart, so most of a cube would be blank: choose one window with --spw."
        )
    archives, frame = joined.archives, joined.archives[0].metadata.observation.spectral_frame
    rest = rest_frequency or next(filter(None, (_rest(a, every.mean()) for a in archives)), None)
    axis = Axis(float(start), width, count, frame, rest)
    return axis, list(_warnings(axis, every, archives))


def slabs_of(joined: Joined, axis: Axis) -> list[Slab]:
    """They cover every plane, and are cut where the first archive's bands are."""
    reach = {
        s: axis.planes(s.weighted.contents.frequencies(s.number)[[0, -1]]) for s in joined.sources
    }
    longest = min(max(int(_WIDEST * axis.first / axis.step), 1), _MOST_PLANES)
    own = {int(ends[0]) for source, ends in reach.items() if source.weighted is joined.inputs[0]}
    slabs, start = [], 0
    while start < axis.count:
        stop = min(start + longest, axis.count, *(cut for cut in own if cut > start))
        sources = (s for s, (first, last) in reach.items() if first < stop and last >= start)
        slabs.append(Slab(range(start, stop), tuple(sources)))
        start = stop
    return slabs


def _channels(archive: Contents, kept: Kept | None) -> tuple[np.ndarray, list[float]]:
    """The channels that are to be imaged, and their spacing in each of their spectral windows."""
    every, (widths, windows) = all_frequencies(archive), details_of(archive).by_channel()
    chosen = np.isin(every, kept.frequencies) if kept else np.ones(len(every), bool)
    if archive.metadata.origin.resampled:
        return every[chosen], np.unique(widths[chosen]).tolist()
    whole = [(f, w) for tables in archive.metadata.subtables for _, _, f, w in tables.windows()]
    whole = [window for window in whole if np.isin(window[0], every[chosen]).any()]
    whole = whole or [(every[windows == n], widths[windows == n]) for n in set(windows[chosen])]
    if all(len(frequencies) == 1 for frequencies, _ in whole):
        whole = [(every, widths)]
    return every[chosen], [_spacing(*window) for window in whole]


def _spacing(frequencies: np.ndarray, widths: np.ndarray) -> float:
    if not len(steps := abs(np.diff(frequencies))):
        return float(abs(widths[0])) or 1.0
    usual = steps[abs(steps / np.median(steps) - 1) < 0.02]
    return float(usual.mean() if len(usual) else steps.min())


def _rest(archive: Contents, near: float) -> float | None:
    """As it was given, or else the one in its SOURCE table that is nearest to `near` Hz.

    One that is far off has been written in the wrong unit.
    """
    if given := archive.metadata.rest_frequency:
        return given
    cells = (
        c
        for tables in archive.metadata.subtables
        for c in tables.column("SOURCE", "REST_FREQUENCY")
    )
    listed = [float(hertz) for cell in cells if cell is not None for hertz in np.ravel(cell)]
    return min(
        (hertz for hertz in listed if near / 20 < hertz < 20 * near),
        key=lambda f: abs(f - near),
        default=None,
    )


def _warnings(axis: Axis, channels: np.ndarray, archives: Sequence[Contents]) -> Iterator[str]:
    if (astray := abs((channels - axis.first) / axis.step - axis.planes(channels)).max()) > _ASTRAY:
        yield (
            "The channels are not evenly spaced, and each goes to the nearest plane, up to "
            f"{astray:.2f} of one away. With --frame, sets in the telescope's frame get the same "
            "channels."
        )
    if not axis.rest_frequency:
        yield "No rest frequency is known, so the cube has no velocities: give --rest-frequency."
    if axis.frame == "TOPOCENT":
        shifts = np.concatenate([_shifts(archive) for archive in archives]) * LIGHT_SPEED / 1e3
        yield (
            f"The channels are in the telescope's frame, which is {abs(shifts).max():.3g} km/s "
            f"from the LSRK and moves by {np.ptp(shifts):.2g} km/s through these data. For "
            "true velocities, compress with --frame lsrk."
        )


def _shifts(archive: Contents) -> np.ndarray:
    observation = archive.metadata.observation
    position = tuple(np.median(observation.positions, axis=0).tolist())
    doppler = Doppler("TOPOCENT", "LSRK", observation.centre, position)
    return doppler.factors(np.linspace(*time_span(archive), 25)) - 1
