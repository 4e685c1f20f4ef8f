"""What an archive holds and what it cost, as `compress`, `info` and the accumulator return it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mrop_plugin.core.faraday import faraday_warnings
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.text import named
from mrop_plugin.core.units import ARCSEC, format_angle, format_bytes, format_interval
from mrop_plugin.core.warnings import across_pointings
from mrop_plugin.options.result import NOT_JSON, Result, TextTable

if TYPE_CHECKING:
    from mrop_plugin.archive.contents import Contents
    from mrop_plugin.archive.metadata import BandRecord, Metadata

_WORST = "noise_factor", "corner_noise_factor"


@dataclass(frozen=True)
class BandInfo:
    """The size and the noise of one band of an archive.

    A wholly flagged one has no measurements. `image_noise_jy` is in Jy/beam, at the centre.
    """

    frequency_hz: float
    bandwidth_hz: float
    visibilities: int
    measurements: int
    projections: int | None
    modulations: int | None
    occupied_cells: int
    noise_factor: float
    corner_noise_factor: float
    image_noise_jy: float
    quantise: float = 0.0


@dataclass(frozen=True)
class PointingInfo:
    """One pointing of a mosaic. `size` and `cell_arcsec` give its field of view."""

    field: str
    phase_centre: str
    size: int
    cell_arcsec: float
    visibilities: int
    noise_factor: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ArchiveInfo(Result):
    """What an archive holds and what it cost, as `compress` and `info` return it.

    Counts are sums over its bands, and noise factors are the worst band's. A noise factor is the
    image's noise as a multiple of that with no compression.

    `bands` and the counts are for the first of its `stokes`, and `planes` has each one's bands.
    A mosaic lists its `pointings`. Its counts are their sums, and what is no count is the first's.
    """

    path: Path
    format_version: int
    software: str
    sensing: str
    reason: str
    modulation: str | None
    average: float
    max_interval_s: float | None
    shortest_interval_s: float | None  # between gains that `selfcal` can tell apart
    seed: int
    quantise: float  # the rounding step in standard deviations; 0 if all bands keep floats
    _meant: float = dataclasses.field(default=0.0, metadata=NOT_JSON)
    measurements: int
    visibilities: int
    not_finite: int
    beyond_grid: int
    zeros: int
    zero_uvw: int
    outliers: int
    clip: float | None
    noise_factor: float
    corner_noise_factor: float
    bytes: int
    measurement_bytes: int
    coverage_bytes: int
    data_bytes: int
    compression: float
    size: int
    cell_arcsec: float
    weighting: str
    field: str
    telescope: str
    phase_centre: str
    sources: tuple[str, ...]
    columns: tuple[str, ...]
    selection: dict[str, str]
    bands: tuple[BandInfo, ...]
    stokes: str
    planes: dict[str, tuple[BandInfo, ...]]
    partitions: int
    resumed_partitions: int = 0  # those that `compress --resume` did not have to make again
    pointings: tuple[PointingInfo, ...] = ()
    cube: bool = False
    channels: int = 0
    spectral_frame: str | None = None

    def _lines(self) -> list[tuple[str, str]]:
        read = [
            f"{column} of {path}" for column, path in zip(self.columns, self.sources, strict=True)
        ]
        read += [
            f"{name} {text}"
            for name, text in self.selection.items()
            if text and name != "data_column"
        ]
        values, coverage, column = map(
            format_bytes, (self.measurement_bytes, self.coverage_bytes, self.data_bytes)
        )
        parts = f"measurements {values}, coverage {coverage}"
        ratio = f"{self.compression:,.1f}, against {column} in the data column"
        cell = format_angle(self.cell_arcsec * ARCSEC)
        corner = f" ({self.corner_noise_factor:.2f} in the corners)" if self.average else ""
        resumed = f", {self.resumed_partitions:,} of them resumed" * bool(self.resumed_partitions)
        usable = f"{self.visibilities:,} usable visibilities"
        where = f"{self.field} at {self.phase_centre}"
        where = f"a mosaic of {len(self.pointings)} pointings" if self.pointings else where
        fate = f"left out, from {self.clip:g} standard deviations" if self.clip else "kept"
        return [
            ("Archive", f"{self.path} (format {self.format_version}, {self.software})"),
            ("From", ", ".join(read) or "an accumulator"),
            ("Field", f"{where}, {self.telescope}".strip(", ")),
            ("Image", f"{self.size} pixels of {cell}, {self.weighting}"),
            ("Sensing", self._sensing()),
            ("Measurements", f"{self.measurements:,}, from {usable}"),
            ("Partitions", f"{self.partitions:,}{resumed}"),
            *[("Cube", f"{self.channels:,} channels, {self.spectral_frame or 'in no known frame'}")]
            * self.cube,
            ("Stokes", self._stokes()),
            *[("Outliers", f"{self.outliers:,} {fate}")] * bool(self.outliers or self.clip),
            *[("Rounding", self._rounding())] * bool(self._meant),
            *self._calibration(),
            ("Size", f"{format_bytes(self.bytes)} ({parts})"),
            ("Compression", ratio),
            ("Noise factor", f"{self.noise_factor:.2f}{corner}"),
        ]

    def _stokes(self) -> str:
        if self.stokes == "I":
            return "I"
        counts = {p: sum(band.visibilities for band in bands) for p, bands in self.planes.items()}
        others = [f"{p} has {n:,}" for p, n in counts.items() if n != self.visibilities]
        fewer = f"; {', '.join(others)} visibilities" * bool(others)
        return f"{named(self.stokes)}, taken as calibrated and in the sky's frame{fewer}"

    def _calibration(self) -> list[tuple[str, str]]:
        if (interval := self.shortest_interval_s) is None:
            return []
        return [("Selfcal", f"the shortest interval is {format_interval(interval)}")]

    def _rounding(self) -> str:
        bands = enumerate(zip(*self.planes.values(), strict=True))
        floats = [
            str(n) for n, planes in bands if any(b.measurements and not b.quantise for b in planes)
        ]
        why = "the data show no noise that is surely not sky"
        if not self.quantise:
            return f"none: {why}"
        some = "a plane of " * (len(self.planes) > 1)
        but = f"; none in {some}band {', '.join(floats)}, where {why}" * bool(floats)
        return f"to {self.quantise:.3g} of each value's noise{but}"

    def _sensing(self) -> str:
        words = [self.sensing]
        words += [f"{self.modulation} modulation"] * bool(self.modulation)
        words += [f"averaged over {self.average:g} uv cells"] * bool(self.average)
        if self.average and self.max_interval_s:
            words[-1] += f" and at most {format_interval(self.max_interval_s)}"
        return ", ".join(words) + (f" ({self.reason})" if self.reason else "")

    def _tables(self) -> list[TextTable]:
        header = ("Band", "MHz", "Visibilities", "Measurements", "Noise factor", "Noise, Jy/beam")
        rows = tuple(
            (
                str(number),
                f"{band.frequency_hz / 1e6:.2f}",
                f"{band.visibilities:,}",
                f"{band.measurements:,}",
                f"{band.noise_factor:.2f}",
                f"{band.image_noise_jy:.3g}",
            )
            for number, band in enumerate(() if self.cube else self.bands)
        )
        fields = tuple(
            (str(number), each.field, each.phase_centre, f"{each.visibilities:,}")
            for number, each in enumerate(self.pointings)
        )
        listed = TextTable("Pointings", ("Pointing", "Field", "Centre", "Visibilities"), fields)
        return [t for t in (TextTable("Bands", header, rows), listed) if len(t.rows) > 1]


def describe_whole(pointings: Sequence["Contents"]) -> ArchiveInfo:
    """For all the `pointings` of one file."""
    first, *others = each = list(map(describe, pointings))
    if not others:
        return first
    counts = """measurements visibilities not_finite beyond_grid zeros zero_uvw outliers
        measurement_bytes data_bytes partitions""".split()  # noqa: SIM905
    sums: dict[str, Any] = {name: sum(getattr(info, name) for info in each) for name in counts}
    sums |= {name: max(getattr(info, name) for info in each) for name in _WORST}
    read = dict.fromkeys(pair for i in each for pair in zip(i.sources, i.columns, strict=True))
    planes = {
        plane: tuple(map(_of_all, zip(*(info.planes[plane] for info in each), strict=False)))
        for plane in first.stokes
    }
    names = (f"Pointing {number}" for number in range(len(each)))
    return dataclasses.replace(
        first,
        **sums,
        shortest_interval_s=max((i.shortest_interval_s or 0 for i in each), default=0) or None,
        coverage_bytes=first.bytes - sums["measurement_bytes"],
        compression=sums["data_bytes"] / first.bytes,
        sources=tuple(path for path, _ in read),
        columns=tuple(column for _, column in read),
        bands=planes[first.stokes[0]],
        planes=planes,
        pointings=tuple(
            PointingInfo(
                i.field, i.phase_centre, i.size, i.cell_arcsec, i.visibilities, i.noise_factor
            )
            for i in each
        ),
        warnings=tuple(across_pointings(dict(zip(names, (i.warnings for i in each), strict=True)))),
    )


def _of_all(bands: Sequence[BandInfo]) -> BandInfo:
    """One band of all the pointings, with the noise of the worst."""
    values = {n: sum(getattr(band, n) for band in bands) for n in ("visibilities", "measurements")}
    values |= {n: max(getattr(band, n) for band in bands) for n in (*_WORST, "image_noise_jy")}
    return dataclasses.replace(bands[0], **values)


def describe(contents: "Contents") -> ArchiveInfo:
    metadata, size = contents.metadata, contents.path.stat().st_size
    origin, observation = metadata.origin, metadata.observation
    live = [band for band in metadata.bands if band.partitions]
    values = ("/measurements.npy", "/rounded.npy", "/visibilities.npy")
    measured = sum(e.stored_bytes for e in {*contents.entries.values()} if e.name.endswith(values))
    each = zip(metadata.stokes, (metadata.bands, *metadata.planes), strict=True)
    planes = {plane: tuple(map(_band_info, bands)) for plane, bands in each}
    return ArchiveInfo(
        path=contents.path,
        format_version=contents.format_version,
        software=metadata.software,
        sensing=metadata.sensing,
        reason=metadata.reason,
        modulation=live[0].settings.modulation,
        average=live[0].settings.average or 0.0,
        max_interval_s=metadata.max_interval,
        shortest_interval_s=metadata.shortest_interval,
        seed=metadata.seed,
        quantise=max(band.quantise for band in metadata.live_bands),
        _meant=metadata.quantise,
        measurements=sum(band.measurements for band in live),
        visibilities=sum(band.visibilities for band in live),
        not_finite=origin.not_finite,
        beyond_grid=origin.beyond_grid,
        zeros=origin.zeros,
        zero_uvw=origin.zero_uvw,
        outliers=sum(band.outliers for band in metadata.bands),
        clip=origin.clip,
        noise_factor=metadata.noise_factor,
        corner_noise_factor=max(band.corner_noise_factor for band in metadata.live_bands),
        bytes=size,
        measurement_bytes=measured,
        coverage_bytes=size - measured,
        data_bytes=origin.data_bytes,
        compression=origin.data_bytes / size,
        size=metadata.geometry.size,
        cell_arcsec=metadata.geometry.cell / ARCSEC,
        weighting=str(metadata.weighting),
        field=observation.field,
        telescope=observation.telescope,
        phase_centre=str(observation.centre),
        sources=origin.paths,
        columns=origin.columns,
        selection=origin.selection,
        bands=planes[metadata.stokes[0]],
        stokes=metadata.stokes,
        planes=planes,
        partitions=sum(len(band.partitions) for band in live),
        cube=metadata.cube,
        channels=sum(
            contents.entries[f"band{n}/frequencies"].shape[0] for n in range(len(metadata.bands))
        ),
        spectral_frame=observation.spectral_frame,
        warnings=(*metadata.warnings, *_of_polarisation(metadata)),
    )


def _band_info(band: "BandRecord") -> BandInfo:
    return BandInfo(
        band.frequency,
        band.high - band.low,
        band.visibilities,
        band.measurements,
        band.settings.projections,
        band.settings.modulations,
        band.occupied_cells,
        band.noise_factor,
        band.corner_noise_factor,
        band.image_noise,
        band.quantise,
    )


def _of_polarisation(metadata: "Metadata") -> list[str]:
    """These are about the archive, and not about each image of it."""
    lost = named(plane for plane in PLANES if plane not in metadata.stokes)
    warnings = [
        f"The set's cross hands hold data, and the archive drops Stokes {lost}. To keep the "
        "polarisation, compress with --stokes IQUV."
    ] * metadata.origin.cross_hands_dropped
    edges = sorted({(band.low, band.high) for band in metadata.live_bands})
    return warnings + (faraday_warnings(edges) if {"Q", "U"} & {*metadata.stokes} else [])
