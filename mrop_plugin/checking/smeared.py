"""Lines and transients that averaging has smeared: an image for each channel and integration."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrop_plugin.checking.changes import Change, Search, Series, remove_slopes
from mrop_plugin.checking.coarse import Coarse, Stack
from mrop_plugin.checking.held import Held
from mrop_plugin.checking.peaks import AMONG_SIDELOBES, are_near
from mrop_plugin.checking.result import Limit
from mrop_plugin.checking.searches import Finding, Panel, Subject
from mrop_plugin.core.block import Block
from mrop_plugin.core.spectrum import WIDE
from mrop_plugin.core.units import format_flux, format_frequencies, format_interval, format_times
from mrop_plugin.runtime.threads import threaded_map

# A steady source may seem to change by these parts of its flux through errors of the bandpass, and
# of the gains. One antenna that fails takes 2/N of it, so the second is at least the third over N.
_BANDPASS, _GAINS, _ONE_ANTENNA = 0.02, 0.1, 3.0
# Radians of w-term at the edge. A track's is a loss, but a snapshot's only moves a source.
_TRACK_PHASE, _SNAPSHOT_PHASE = 0.4, 2.0
# The parts of the memory for a series of images and for data that wait; and the fewest
# integrations that are searched together.
_IMAGES_SHARE, _WAITING_SHARE, _FEWEST_TOGETHER = 1 / 8, 1 / 8, 32


class Smeared:
    """Searches one Stokes plane for lines and transients that averaging has smeared."""

    def __init__(self, subject: Subject, stokes: str) -> None:
        self._subject, self._stokes, workers = subject, stokes, subject.workers
        self._cube = subject.contents.metadata.cube
        channels, width = (
            1 if self._cube else len(subject.frequencies),
            subject.contents.metadata.fov.width,
        )
        room, waiting = _IMAGES_SHARE * workers.memory / 4, _WAITING_SHARE * workers.memory
        calls = math.ceil(16 * subject.visibilities / waiting)
        pixels = min(subject.pixels / calls, room) / channels
        coarse = Coarse.of(width, subject.sample, pixels, _TRACK_PHASE)
        groups = [slice(n, n + 1) for n in range(channels)]
        self._lines = Stack(coarse, subject.frequencies, groups, waiting, workers.threads)

        # Some sets scatter an integration over several times.
        self._starts = _starts(subject.times, subject.integration / 2)
        count = len(self._starts)
        pixels = min(subject.pixels / count, room / min(count, _FEWEST_TOGETHER))
        coarse = Coarse.of(width, subject.sample, pixels, _SNAPSHOT_PHASE)
        self._flares = self._search(coarse, count, max(_GAINS, _ONE_ANTENNA / subject.antennas))
        together = max(room // coarse.grid.pixels, _FEWEST_TOGETHER)
        self._together = math.ceil(count / math.ceil(count / together))
        self._snapshots: dict[int, tuple[np.ndarray, float]] = {}
        self._series: Series | None = None

    def add(self, block: Block, held: Held) -> None:
        subject, coarse = self._subject, self._flares.coarse
        if len(subject.frequencies) > 1 and not self._cube:
            self._lines.add(block.uvw, held.dropped, held.weights)
        weights = held.weights * coarse.holds(block.uvw, subject.frequencies)
        numbers = np.searchsorted(self._starts[1:], block.times, "right")[block.layer]
        usable = np.flatnonzero(weights.any(axis=1))
        usable = usable[np.argsort(numbers[usable], kind="stable")]

        def snapshot(rows: np.ndarray) -> tuple[int, np.ndarray, float]:
            values = held.dropped[rows] * weights[rows]
            image = coarse.image(values, block.uvw[rows], subject.frequencies)
            return int(numbers[rows[0]]), image, float(weights[rows].sum(dtype=float))

        each = np.split(usable, np.flatnonzero(np.diff(numbers[usable])) + 1) if len(usable) else []
        for number, image, weight in threaded_map(snapshot, each, subject.workers.threads):
            if (
                self._snapshots
                and number // self._together > min(self._snapshots) // self._together
            ):
                self._search_snapshots()
            earlier, weighed = self._snapshots.get(number, (0, 0.0))
            self._snapshots[number] = image + earlier, weight + weighed

    def findings(self, source_outside: bool) -> Iterator[Finding]:
        """A strong line also shows at times when its channels are flagged, and a flare likewise."""
        self._search_snapshots()
        frequencies, flares = self._subject.frequencies, self._series
        if self._cube:
            flares = flares and (flares.above(AMONG_SIDELOBES) if source_outside else flares)
            yield Finding(Limit("line", "No line can be lost, since a cube keeps every channel."))
            yield self._finding("transient", flares, self._flares)
            return
        # A flat model errs at a band's edge by about this, for a spectral index of 1.
        slope = max(np.ptp(frequencies[b]) / frequencies[b].mean() for b in self._subject.bands) / 2
        slope = min(float(slope), WIDE / 2)
        search = self._search(self._lines.coarse, len(frequencies), max(_BANDPASS, slope))
        sums, weights = self._lines.finish()
        for band in self._subject.bands:
            remove_slopes(sums[band], weights[band], frequencies[band], search.errors)
        lines = search.of(sums, weights, frequencies)
        if source_outside:
            lines, flares = (each and each.above(AMONG_SIDELOBES) for each in (lines, flares))
        if lines and flares:
            coarse = max(search.coarse, self._flares.coarse, key=lambda c: c.beam * c.grid.cell)
            lines, flares = _apart_from(lines, flares, coarse), _apart_from(flares, lines, coarse)
        yield self._finding("line", lines, search)
        yield self._finding("transient", flares, self._flares)

    def _search(self, coarse: Coarse, count: int, tolerance: float) -> Search:
        subject = self._subject
        return Search(
            coarse, count, subject.antennas, subject.errors(coarse, tolerance), subject.thermal
        )

    def _search_snapshots(self) -> None:
        if self._snapshots:
            images, weights = zip(*self._snapshots.values(), strict=True)
            times, self._snapshots = self._starts[[*self._snapshots]], {}
            if found := self._flares.of(images, np.array(weights), times):
                self._series = self._series + found if self._series else found

    def _finding(self, kind: str, series: Series | None, search: Search) -> Finding:
        unit = "channel" if kind == "line" else "integration"
        if series is None or len(series.places) == 1:
            return Finding(Limit(kind, f"No {kind} can be lost, since there is only one {unit}."))
        panel = Panel(
            series.shown, search.coarse.grid.cell, series.sigmas, series.places, series.highest
        )
        if not series.changes:
            what = (
                f"No {kind} is lost above {format_flux(series.limit)} in one {unit}, or above "
                f"{search.errors.tolerance:.0%} of a steady source."
            )
            if series.errors > 2 * series.limit:
                errors = format_flux(series.errors)
                what += f" Changes of up to {errors} are taken for errors of calibration."
            return Finding(Limit(kind, what, series.limit), panel)
        top = max(series.changes, key=lambda change: change.significance)
        span, describe = (
            _span(series.changes, top),
            self._line if kind == "line" else self._transient,
        )
        thing, rest, more = describe(top, span)
        thing += f" in Stokes {self._stokes}" * (self._stokes != "I")
        loss = self._subject.loss(kind, thing, top.peak, top.flux, top.significance, rest, **more)
        return Finding(loss, panel, top.peak, span)

    def _line(self, top: Change, span: tuple[float, float]) -> tuple[str, str, dict[str, str]]:
        frequencies, spw = self._subject.frequencies, format_frequencies(*span)
        # A line's wings and the continuum beside it are wanted too.
        first, last = np.searchsorted(frequencies, span)
        margin = 2 + (last - first) // 2
        wide = frequencies[max(first - margin, 0) : last + margin + 1]
        spare = np.diff(frequencies).min() / 4
        some = format_frequencies(wide[0] - spare, wide[-1] + spare)
        second = f"a second archive with --spw {some} --cube, and check both"
        ways = ["again with --cube", *[second] * (len(wide) < len(frequencies))]
        rest = f", at {format_frequencies(top.first, top.last)}"
        rest += f", and more within {spw}" * (span != (top.first, top.last))
        return "a line", rest, {"spw": spw, "remedy": f"To keep it, compress {', or '.join(ways)}."}

    def _transient(self, top: Change, span: tuple[float, float]) -> tuple[str, str, dict[str, str]]:
        subject, timerange = self._subject, format_times(*span)
        options = f"--max-interval {format_interval(subject.integration)}"
        options += " --sensing averaged" * (not subject.contents.model.keeps_bins())
        rest = f", at {format_times(top.first, top.last)}"
        rest += f", and more within {timerange}" * (span != (top.first, top.last))
        remedy = f"To keep it, compress again with {options}, and image it with --timerange."
        return "a transient", rest, {"timerange": timerange, "remedy": remedy}


def _starts(times: np.ndarray, least: float) -> np.ndarray:
    starts = [times[0]]
    for time in times.tolist():
        starts += [time] * int(time > starts[-1] + least)
    return np.array(starts)


def _span(changes: list[Change], top: Change) -> tuple[float, float]:
    """Where those of its sign are found. A sum of images counts only if no part of it does."""
    alike = [change for change in changes if change.flux * top.flux > 0]
    ends = np.array([(change.first, change.last) for change in alike])
    inner = (((ends[:, 0] >= low) & (ends[:, 1] <= high)).sum() == 1 for low, high in ends)
    spans = np.vstack([ends[np.fromiter(inner, bool)], [top.first, top.last]])
    return float(spans.min()), float(spans.max())


def _apart_from(series: Series, other: Series, coarse: Coarse) -> Series:
    def explained(change: Change) -> bool:
        stronger = (o for o in other.changes if o.significance > change.significance)
        return any(are_near(change.peak, each.peak, coarse) for each in stronger)

    return replace(series, changes=[change for change in series.changes if not explained(change)])
