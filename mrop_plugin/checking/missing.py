"""The usable visibilities of some sets that are in none of their archives, and why."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mrop_plugin.checking.held import SAME_CHANNEL, SAME_TIME
from mrop_plugin.checking.result import Loss
from mrop_plugin.core.block import Block
from mrop_plugin.core.ordering import nearest
from mrop_plugin.core.text import named
from mrop_plugin.core.units import LIGHT_SPEED, format_frequencies, format_times
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.operators.opening import OpenBand

# Outliers are few in any one channel or integration, unless they are a line or a flare.
_MOSTLY_CLIPPED = 0.25
_OTHERS = "Give the archive that holds them too, or compress them."


class Missing:
    """Counts the usable visibilities of one Stokes plane that no archive holds.

    The archives have those `bands`.
    """

    def __init__(self, bands: Sequence[OpenBand], antennas: Sequence[str], label: str) -> None:
        self._archives, self._label = (
            list({b.contents.key: b.contents for b in bands}.values()),
            label,
        )
        self._times = np.unique(np.concatenate([band.summary.cadence.times for band in bands]))
        self._channels = np.unique(np.hstack([b.sampling.coverage.frequencies for b in bands]))
        self._names, held = np.array(antennas), {name for band in bands for name in band.antennas}
        self._present = np.isin(antennas, [*held])
        self._reach = max(archive.metadata.fov.reach for archive in self._archives)
        self.usable, self._counts = 0, Counter[str]()
        self._where: dict[str, set] = {"times": set(), "channels": set(), "antennas": set()}
        # By time and by frequency: those with no plain cause, and all that are usable.
        self._others, self._all = ([Counter[float](), Counter[float]()] for _ in range(2))

    def add(self, block: Block, held: np.ndarray) -> None:
        """`held` is (row, channel) bool."""
        usable = block.weights > 0
        self.usable += int(np.count_nonzero(usable))
        _tally(self._all, block, usable)
        if not (left := usable & ~held).any():
            return
        times, ends = block.times[block.layer], np.stack([block.antenna1, block.antenna2])
        extents = np.outer(abs(block.uvw[:, :2]).max(axis=1), block.frequencies / LIGHT_SPEED)
        causes = {
            "times": (nearest(self._times, times, SAME_TIME) < 0)[:, None],
            "channels": nearest(self._channels, block.frequencies, SAME_CHANNEL) < 0,
            "long": extents >= self._reach,
            "antennas": ~self._present[ends].all(axis=0)[:, None],
        }
        found = {}
        for cause, where in causes.items():
            found[cause], left = left & where, left & ~where
            self._counts[cause] += int(np.count_nonzero(found[cause]))
        self._counts["others"] += int(np.count_nonzero(left))
        _tally(self._others, block, left)
        absent = np.unique(ends[:, found["antennas"].any(axis=1)])
        self._where["antennas"].update(self._names[absent[~self._present[absent]]].tolist())
        self._where["times"].update(np.unique(times[found["times"].any(axis=1)]).tolist())
        self._where["channels"].update(block.frequencies[found["channels"].any(axis=0)].tolist())

    @property
    def clipped(self) -> int:
        """How many are the outliers that --clip left out, if no more are missing than those."""
        bands = (b for a in self._archives if a.metadata.origin.clip for b in a.metadata.bands)
        count = self._counts["others"]
        return count if count <= sum(band.outliers for band in bands) else 0

    def losses(self) -> Iterator[Loss]:
        if times := self._where["times"]:
            span = format_times(min(times), max(times))
            yield self._loss(
                "times", f"at {len(times):,} of its times, within {span}", timerange=span
            )
        if channels := self._where["channels"]:
            span = format_frequencies(min(channels), max(channels))
            yield self._loss(
                "channels", f"in {len(channels):,} channel(s), within {span}", spw=span
            )
        if self._counts["long"]:
            remedy = "Compress again with a smaller --cell, or with none."
            yield self._loss("long", "on baselines that are too long for its pixels", remedy)
        if antennas := sorted(self._where["antennas"]):
            yield self._loss("antennas", f"of antenna{'s' * (len(antennas) > 1)} {named(antennas)}")
        if self.clipped:
            yield from self._mostly_clipped()
        elif self._counts["others"]:
            cause = "If they were flagged when it was made, compress the set again."
            if any(archive.metadata.sensing == "subsampled" for archive in self._archives):
                cause = "subsampled keeps only some: compress with --sensing auto."
            yield self._loss("others", "among those that are kept", self._selections() or cause)

    def _loss(self, cause: str, where: str, remedy: str = "", **places: str) -> Loss:
        count = self._counts[cause]
        return Loss(
            kind="data",
            what=f"{count:,} visibilities of {self._label} ({100 * count / self.usable:.3g}%) are "
            f"in no archive given: those {where}.",
            remedy=remedy or self._selections() or _OTHERS,
            timerange=places.get("timerange"),
            spw=places.get("spw"),
        )

    def _selections(self) -> str:
        for archive in self._archives:
            chosen = archive.metadata.origin.selection
            names = "spw", "scan", "uvrange", "antenna", "timerange"
            if text := str(Selection(**{name: chosen.get(name, "") for name in names})):
                return (
                    f"{archive.name} was made with {text}. {_OTHERS} If they are not wanted, "
                    "give check that selection too."
                )
        return ""

    def _mostly_clipped(self) -> Iterator[Loss]:
        for lost, usable, format_, name, thing in zip(
            self._others, self._all, (format_times, format_frequencies), ("integration", "channel"),
            ("flare", "line"), strict=True,
        ):  # fmt: skip
            if places := [at for at, count in lost.items() if count > _MOSTLY_CLIPPED * usable[at]]:
                yield Loss(
                    kind="data",
                    what=f"--clip left out much of {len(places):,} {name}(s) of {self._label}, "
                    f"within {format_(min(places), max(places))}, which may be a bright {thing}.",
                    remedy="If it is interference, flag it in the set; if not, leave out --clip.",
                )


def _tally(counters: list[Counter[float]], block: Block, which: np.ndarray) -> None:
    by_layer = np.bincount(block.layer, which.sum(axis=1), len(block.times))
    pairs = (block.times, by_layer), (block.frequencies, which.sum(axis=0))
    for counter, (places, counts) in zip(counters, pairs, strict=True):
        for place, count in zip(places.tolist(), counts.tolist(), strict=True):
            counter[place] += int(count)
