"""Whether several archives make one image: the checks that several sets get, and one more."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.ordering import nearest
from mrop_plugin.core.text import named
from mrop_plugin.core.warnings import MOVING_CENTRE

# Two visibilities are one if they lie within this part of an integration and of a channel, as they
# do when a copy has been averaged; and if their UVW agree to the second part of their length.
_SAME_SAMPLE, _SAME_UVW = 0.51, 0.05
_SAME_AIM = 5e-6  # radians


def in_one_order(archives: Sequence[Contents]) -> list[Contents]:
    """By time and frequency, so that no image depends on the order in which they were named."""

    def key(archive: Contents) -> tuple[float, float, str]:
        return (
            archive.metadata.observation.start_time,
            archive.metadata.bands[0].low,
            archive.checksum,
        )

    return sorted(archives, key=key)


def check_alike(archives: Sequence[Contents]) -> list[str]:
    """Refuse archives that cannot be one sky, or that hold the same data. Returns warnings."""
    if len(archives) == 1:
        return []
    warnings, extent = [], cache(_Extent.of)
    for one, other in combinations(archives, 2):
        _require_one_sky(one, other)
        # The pointings of a mosaic are observed in turn, and so are told apart by their aims.
        aims = product(one.metadata.observation.aims, other.metadata.observation.aims)
        if not (share_a_centre([one, other]) or any(a.separation(b) < _SAME_AIM for a, b in aims)):
            continue
        if one.checksum != other.checksum and not extent(one).overlaps(extent(other)):
            continue
        sets = [set(archive.metadata.origin.fingerprints) for archive in (one, other)]
        if one.checksum == other.checksum or sets[0] & sets[1]:
            raise OptionError(
                f"{other.path} holds some or all of the same data as {one.path}, which would count "
                "twice: give only one of them, or compress different --scan or --spw into each."
            )
        warnings.append(
            f"{one.path.name} and {other.path.name} overlap: they have the same baselines at the "
            "same times and frequencies. Unless they are simulations, those data count twice, and "
            "the image is noisier than it says: give only one of them."
        )
    columns = {name for archive in archives for name in archive.metadata.origin.columns}
    if len(columns) > 1:
        warnings.append(f"The archives were made from different columns: {named(sorted(columns))}.")
    return warnings


def share_a_centre(archives: Sequence[Contents]) -> bool:
    first, *others = {archive.metadata.observation.centre: None for archive in archives}
    if not others:
        return True
    # Imported only here: imaging one archive need not wait for dask-ms to load.
    from mrop_plugin.io.ms.centres import same_centre

    return all(same_centre(first, other) for other in others)


def _require_one_sky(first: Contents, second: Contents) -> None:
    """Their centres may differ only if both stand still, in one frame."""
    one, other = first.metadata.observation, second.metadata.observation
    motions = [_motion(archive, bool(one.motion and other.motion)) for archive in (first, second)]
    frames = {observation.centre.frame == "B1950" for observation in (one, other)}
    moving = any(motions) and (motions[0] != motions[1] or not share_a_centre([first, second]))
    if moving or len(frames) > 1:
        raise DataError(
            f"{first.path} is centred on {one.centre}{motions[0]}, and {second.path} on "
            f"{other.centre}{motions[1]}: give archives of one field, or of a mosaic that stands "
            "still in one frame."
        )


def _motion(contents: Contents, recorded: bool) -> str:
    """Earlier archives say only in a warning that they move, so their field's name must serve."""
    observation = contents.metadata.observation
    if not any(MOVING_CENTRE in text for text in contents.metadata.warnings):
        return ""
    return f", following {observation.motion if recorded else observation.field}"


@dataclass(frozen=True, eq=False)
class _Extent:
    """When an archive's first plane was observed, in MS seconds, and how finely."""

    contents: Contents
    start: float
    end: float
    integration: float
    channel_width: float  # Hz

    @classmethod
    def of(cls, contents: Contents) -> "_Extent":
        metadata, details = contents.metadata, contents.metadata.details
        bands = filter(None, map(contents.partitions, range(len(metadata.bands))))
        times = np.unique(np.concatenate([partitions[-1].load(-1).times for partitions in bands]))
        integration = float(np.median(np.diff(times))) if len(times) > 1 else 1e-3
        if details and (shortest := min(period.interval for period in details.periods)) > 0:
            integration = shortest
        width = min(channel.width for channel in details.channels) if details else 0.0
        return cls(contents, metadata.observation.start_time, times[-1], integration, max(width, 1))

    def overlaps(self, other: "_Extent") -> bool:
        seconds = _SAME_SAMPLE * min(self.integration, other.integration)
        hertz = _SAME_SAMPLE * min(self.channel_width, other.channel_width)
        if max(self.start, other.start) > min(self.end, other.end) + seconds:
            return False
        names = [extent.contents.metadata.observation.antennas for extent in (self, other)]
        places = {name: place for place, name in enumerate(names[0])}
        antennas = np.array([places.get(name, -1) for name in names[1]])
        pairs = self._block_pairs(other, seconds)
        return any(_share_a_sample(*pair, antennas, seconds, hertz) for pair in pairs)

    def _block_pairs(self, other: "_Extent", seconds: float) -> Iterator[tuple[Block, Block]]:
        """Those of bands that overlap, which also overlap in time."""
        bands = [enumerate(extent.contents.metadata.bands) for extent in (self, other)]
        for (mine, band), (theirs, rival) in product(*bands):
            if max(band.low, rival.low) > min(band.high, rival.high):
                continue
            ours, others = self.contents.loaded_blocks(mine), other.contents.loaded_blocks(theirs)
            one, two = next(ours, None), next(others, None)
            while one and two:
                if max(one.times[0], two.times[0]) <= min(one.times[-1], two.times[-1]) + seconds:
                    yield one, two
                if one.times[-1] < two.times[-1]:
                    one = next(ours, None)
                else:
                    two = next(others, None)


def _share_a_sample(
    one: Block, other: Block, antennas: np.ndarray, seconds: float, hertz: float
) -> bool:
    """`antennas` has the place of each of the `other`'s among the first's, or −1."""
    layers = nearest(one.times, other.times, seconds)[other.layer]
    channels = nearest(one.frequencies, other.frequencies, hertz)
    # Both have their antennas in the order of their names, so a baseline keeps its direction.
    ends = antennas[other.antenna1], antennas[other.antenna2]
    known = np.flatnonzero((layers >= 0) & (ends[0] >= 0) & (ends[1] >= 0))
    shape = len(one.times), *[1 + max(antennas.max(), one.antenna2.max())] * 2
    ours = np.ravel_multi_index((one.layer, one.antenna1, one.antenna2), shape)
    theirs = np.ravel_multi_index((layers[known], ends[0][known], ends[1][known]), shape)
    _, rows, places = np.intersect1d(ours, theirs, return_indices=True)
    uvw, matched = one.uvw[rows], known[places]
    near = np.linalg.norm(uvw - other.uvw[matched], axis=1) < _SAME_UVW * np.linalg.norm(
        uvw, axis=1
    )
    usable = one.weights[rows[near]][:, channels[channels >= 0]] > 0
    return bool((usable & (other.weights[matched[near]][:, channels >= 0] > 0)).any())
