"""Archives of one field as one observation: its grid, its bands, and the weight of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os.path import commonprefix

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.metadata import BandRecord, Metadata
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.units import format_angle
from mrop_plugin.core.warnings import across_pointings
from mrop_plugin.core.weighting import Reweighting
from mrop_plugin.imaging.placement import Placement
from mrop_plugin.operators.opening import OpenBand, open_band
from mrop_plugin.products.mosaic import Mosaic
from mrop_plugin.runtime.workers import Workers

# A field that is wider than the image by more than this part loses sources worth a warning.
_WIDER = 0.1


@dataclass(frozen=True, eq=False)
class WeightedArchive:
    """An archive as it will be imaged. If `changed`, that is on another grid or with `weights`."""

    contents: Contents
    placement: Placement
    records: tuple[BandRecord, ...]
    weighting: str  # in words
    changed: bool = False
    weights: Reweighting | None = None
    warnings: tuple[str, ...] = ()
    dilution: float = 1.0  # its mosaic's


@dataclass(frozen=True, eq=False)
class InputBand:
    """A band of an archive. `share` is its part of the weight of all the data."""

    weighted: WeightedArchive
    number: int
    share: float

    @property
    def record(self) -> BandRecord:
        return self.weighted.records[self.number]

    def same_coverage(self, other: "InputBand") -> bool:
        mine, theirs = self.weighted.contents, other.weighted.contents
        return self.number == other.number and mine.same_coverage(theirs, self.number)

    def opened(self, workers: Workers) -> OpenBand:
        weighted = self.weighted
        moved = weighted.changed or weighted.placement.centre
        fov = weighted.placement.bright if moved else None
        band = open_band(weighted.contents, self.number, workers, fov, weighted.weights)
        assert band is not None
        return band


@dataclass(frozen=True, eq=False)
class ImageBand:
    """A band of the images. `sources` hold its data; a wholly flagged one has none."""

    record: BandRecord
    sources: tuple[InputBand, ...]

    @property
    def share(self) -> float:
        return sum(source.share for source in self.sources)


@dataclass(frozen=True, eq=False)
class Joined:
    """Several archives, joined into one observation for imaging.

    `metadata` is the earliest archive's, with the image's centre and grid.

    It has the bands and the warnings of all.
    """

    inputs: tuple[WeightedArchive, ...]
    metadata: Metadata
    bands: tuple[ImageBand, ...]
    mosaic: Mosaic | None = None

    @property
    def archives(self) -> list[Contents]:
        return [weighted.contents for weighted in self.inputs]

    @property
    def grid(self) -> Geometry:
        return self.metadata.geometry

    @property
    def record(self) -> BandRecord:
        """Of all the bands that hold data, as one."""
        return merged(self.sources)

    @property
    def sources(self) -> list[InputBand]:
        return [source for band in self.bands for source in band.sources]

    def as_one_band(self) -> "Joined":
        """For the continuum of a cube, whose bands are only how it is stored."""
        band = ImageBand(self.record, tuple(self.sources))
        return replace(self, metadata=replace(self.metadata, bands=(band.record,)), bands=(band,))

    def by_noise(self) -> "Joined":
        """With every band of every archive weighted by its own measured noise."""
        noises = [source.record.image_noise for source in self.sources]
        if not min(noises):
            return self
        weights = (min(noises) / np.array(noises)) ** 2
        shares, bands = iter((weights / weights.sum()).tolist()), []
        for band in self.bands:
            sources = tuple(replace(source, share=next(shares)) for source in band.sources)
            bands.append(ImageBand(merged(sources), sources) if sources else band)
        metadata = replace(self.metadata, bands=tuple(band.record for band in bands))
        return replace(self, metadata=metadata, bands=tuple(bands))


def join(inputs: Sequence[WeightedArchive], grid: Geometry, mosaic: Mosaic | None = None) -> Joined:
    """The `inputs` come by rising time. A `mosaic` that has no weights yet gets theirs."""
    if mosaic:
        mosaic = mosaic if mosaic.weights else _weighted(mosaic, _sources(inputs))
        inputs = [replace(weighted, dilution=mosaic.dilution) for weighted in inputs]
    archives = [weighted.contents for weighted in inputs]
    first, several = archives[0].metadata, len(archives) > 1
    bands = _bands(_sources(inputs), several)
    each = [
        (contents.name, (*contents.metadata.warnings, *contents.left_out, *weighted.warnings))
        for contents, weighted in zip(archives, inputs, strict=True)
    ]
    warnings = [f"{name}: " * several + text for name, said in each for text in said]
    warnings += _of_the_fields(inputs, grid)
    observation = first.observation
    if mosaic:
        names = [archive.metadata.observation.field for archive in archives]
        name = commonprefix(names).strip(" _-") or "mosaic"  # noqa: RUF071
        observation = replace(observation, centre=mosaic.centre, field=name, pointings=())
        warnings = across_pointings(dict(each))
    elif centre := inputs[0].placement.centre:
        observation = replace(observation, centre=centre, pointings=observation.aims)
    metadata = replace(
        first,
        observation=observation,
        sensing="+".join(dict.fromkeys(archive.metadata.sensing for archive in archives)),
        geometry=grid,
        bands=tuple(band.record for band in bands),
        warnings=(*warnings, *_of_the_frames(archives)),
    )
    return Joined(tuple(inputs), metadata, tuple(bands), mosaic)


def _weighted(mosaic: Mosaic, sources: Sequence[InputBand]) -> Mosaic:
    numbers = [source.weighted.placement.pointing or 0 for source in sources]
    weights = np.bincount(numbers, [source.share for source in sources], len(mosaic.pointings))
    return replace(mosaic, weights=weights.tolist())


def merged(sources: Sequence[InputBand]) -> BandRecord:
    """The record of their weighted mean. Its noise is that of a mosaic where it is deepest."""
    dilution = sources[0].weighted.dilution
    if len(sources) == 1:
        record = sources[0].record
        return replace(record, image_noise=record.image_noise * dilution**0.5)
    records = [source.record for source in sources]
    shares = np.array([source.share for source in sources])
    noises = shares / shares.sum() * [record.image_noise for record in records]
    noise = float(np.linalg.norm(noises))
    uncompressed = float(np.linalg.norm(noises / [record.noise_factor for record in records]))
    return BandRecord(
        min(record.low for record in records),
        max(record.high for record in records),
        partitions=tuple(part for record in records for part in record.partitions),
        settings=replace(records[0].settings, measurements=sum(r.measurements for r in records)),
        visibilities=sum(record.visibilities for record in records),
        noise_factor=noise / uncompressed if uncompressed else max(r.noise_factor for r in records),
        corner_noise_factor=max(record.corner_noise_factor for record in records),
        image_noise=noise * dilution**0.5,
    )


def _sources(inputs: Sequence[WeightedArchive]) -> list[InputBand]:
    """An archive's bands share by their imaging weights, and archives by their measured noise."""
    each = []
    for weighted in inputs:
        weights = np.array([record.weight for record in weighted.records])
        each.append(
            [InputBand(weighted, *pair) for pair in enumerate((weights / weights.sum()).tolist())]
        )
    records = [merged([source for source in sources if source.share]) for sources in each]
    quietest = min(record.image_noise for record in records)
    parts = [(quietest / r.image_noise) ** 2 if quietest else r.visibilities for r in records]
    return [
        replace(source, share=source.share * part / sum(parts))
        for sources, part in zip(each, parts, strict=True)
        for source in sources
    ]


def overlapping(sources: Sequence[InputBand]) -> list[ImageBand]:
    """Those of several archives, gathered by frequency."""
    return _bands(list(sources), several=True)


def _bands(sources: list[InputBand], several: bool) -> list[ImageBand]:
    """Bands of two archives are one if they share over half of the narrower. So the wider wins."""
    groups = [[source] for source in sources]
    if several:
        groups, high = [], -math.inf
        for source in sorted(sources, key=lambda source: source.record.low):
            record = source.record
            if groups and _overlap(record, high, groups[-1]):
                groups[-1].append(source)
            else:
                groups.append([source])
            high = max(group.record.high for group in groups[-1])
    bands = []
    for group in groups:
        live = tuple(source for source in group if source.record.partitions)
        bands.append(ImageBand(merged(live) if live else group[0].record, live))
    return bands


def _overlap(record: BandRecord, high: float, group: list[InputBand]) -> bool:
    narrower = min(record.high - record.low, high - group[0].record.low)
    return 2 * (min(high, record.high) - record.low) > narrower or record.low == group[0].record.low


def _of_the_fields(inputs: Sequence[WeightedArchive], grid: Geometry) -> list[str]:
    warnings, observations = [], [weighted.contents.metadata.observation for weighted in inputs]
    for archive in (weighted.contents for weighted in inputs if not weighted.changed):
        if (width := archive.metadata.fov.width) > (1 + _WIDER) * grid.field_of_view:
            warnings.append(
                f"{archive.name} was made for a field of {format_angle(width)}, and the image "
                f"has the narrowest archive's {format_angle(grid.field_of_view)}. Sources outside "
                "it leave sidelobes: compress all for one field."
            )
    if len(telescopes := {observation.telescope for observation in observations}) > 1:
        warnings.append(
            f"The archives are from {' and '.join(sorted(telescopes))}, whose primary beams "
            "differ. They are imaged as if they saw one sky, so fluxes away from the centre are "
            "rough."
        )
    return warnings


def _of_the_frames(archives: Sequence[Contents]) -> list[str]:
    warnings, observations = [], [archive.metadata.observation for archive in archives]
    if len(frames := {observation.spectral_frame or "unknown" for observation in observations}) > 1:
        warnings.append(
            f"The archives' frequencies are in the frames {' and '.join(sorted(frames))}, and are "
            "taken as they stand, which shifts spectral lines."
        )
    return warnings
