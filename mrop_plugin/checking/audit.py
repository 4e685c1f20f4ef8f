"""One archive beside its sets: which of their data it holds, and what it has lost of those."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import all_frequencies, in_view
from mrop_plugin.checking.held import SAME_CHANNEL, Held, HeldBand
from mrop_plugin.checking.outside import Outside
from mrop_plugin.checking.polarised import Polarised
from mrop_plugin.checking.result import Limit, Loss
from mrop_plugin.checking.searches import Finding, Subject
from mrop_plugin.checking.smeared import Smeared
from mrop_plugin.core.block import Block
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.ordering import nearest
from mrop_plugin.io.ms.dataset import Dataset
from mrop_plugin.io.ms.describing import read_fingerprints
from mrop_plugin.operators.opening import open_bands
from mrop_plugin.operators.unsolved import find_unsolved
from mrop_plugin.products.model import SkyModel
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# The model's visibilities may err by this part of the noise in one.
_OF_NOISE = 0.1
_EXACT = "The archive keeps each visibility as it is."


class Audit:
    """Compares one archive with its Measurement Sets, to find what it has lost.

    Give it each range of time of the `dataset` in turn, and then ask for its `findings`.
    """

    def __init__(
        self,
        contents: Contents,
        skies: Mapping[str, SkyModel],
        gains: Gains | None,
        dataset: Dataset,
        disk_cache: DiskCache,
        workers: Workers,
    ) -> None:
        self.contents, self._dataset, self.matched = contents, dataset, 0
        skies = {plane: _within(sky, contents) for plane, sky in skies.items()}
        kept = [plane for plane in contents.metadata.stokes if plane in dataset.stokes]
        find_unsolved(contents, gains)  # which refuses those of other data
        self.bands = {
            plane: [
                band.cached(disk_cache).calibrated(gains)
                for band in open_bands(contents.plane(plane), workers)
            ]
            for plane in kept
        }
        self._walks: dict[str, list[HeldBand]] = {plane: [] for plane in kept}
        for plane, bands in self.bands.items():
            for band in bands:
                noise = band.record.image_noise * band.record.visibilities**0.5
                sky, wanted = skies.get(plane), (workers.threads, _OF_NOISE * noise)
                predict = (
                    partial(sky.visibilities, threads=wanted[0], error=wanted[1]) if sky else None
                )
                share = replace(workers, memory=workers.memory / 2)
                self._walks[plane].append(
                    HeldBand(band, predict, dataset.antennas, disk_cache, share)
                )

        cadences = [band.summary.cadence for band in self.bands[kept[0]]]
        self.subject = subject = Subject(
            contents,
            all_frequencies(contents),
            np.unique(np.concatenate([cadence.times for cadence in cadences])),
            min(cadence.integration for cadence in cadences),
            max(len(cadence.antennas) for cadence in cadences),
            skies.get("I"),
            replace(workers, memory=workers.memory / len(kept)),
        )
        exact = contents.model.stores == "visibilities"
        # With no model, a plane's whole sky would seem to change within its bins.
        modelled = [plane for plane in kept if plane in skies and not exact]
        self._smeared = {plane: Smeared(subject, plane) for plane in modelled}
        self._outside = Outside(subject) if modelled else None
        self.unmodelled = [plane for plane in kept if plane not in skies and not exact]
        unkept = "".join(plane for plane in dataset.stokes if plane not in kept)
        self._polarised = Polarised(subject, unkept) if unkept else None

    def add(self, blocks: Mapping[str, Block | None], found: Mapping[str, np.ndarray]) -> None:
        """It marks what it holds of each plane's block in `found`, which are (row, channel)."""
        frequencies = self.subject.frequencies
        for plane, walks in self._walks.items():
            if not (block := blocks[plane]):
                continue
            held = Held.blank(len(block.uvw), len(frequencies))
            for walk in walks:
                walk.fill(block, held, frequencies)
            if not (matched := int(np.count_nonzero(held.weights))):
                continue
            self.matched += matched
            columns = nearest(frequencies, block.frequencies, SAME_CHANNEL)
            np.logical_or(
                found[plane], (held.weights > 0).take(columns, 1) & (columns >= 0), out=found[plane]
            )
            if plane in self._smeared:
                self._smeared[plane].add(block, held)
            if self._outside and plane == next(iter(self._smeared)):
                self._outside.add(block, held)
        if self._polarised:
            self._polarised.add(blocks)

    def findings(self) -> list[Finding]:
        """If its values are not the sets', nothing else that is found would mean anything."""
        if not self.matched:
            return []
        if loss := self._other_values():
            return [Finding(loss)]
        found = [Finding(Limit(kind, _EXACT)) for kind in ("line", "transient", "outside")]
        if self._outside:
            outside = self._outside.finding()
            first, *others = ([*s.findings(bool(outside.peak))] for s in self._smeared.values())
            found = [*first, outside]
            found += _only_polarised(first, [finding for plane in others for finding in plane])
        if self._polarised:
            return [*found, self._polarised.finding()]
        if any(finding.outcome.kind == "polarisation" for finding in found):
            return found
        return [*found, Finding(Limit("polarisation", "The archive keeps every Stokes plane."))]

    def doppler(self, times: np.ndarray) -> np.ndarray:
        """(time,) what --frame multiplied the sets' frequencies by, or else 1."""
        new = self._dataset.sources[0].resampled
        return new.doppler.factors(times) if new else np.ones(len(times))

    @property
    def step(self) -> float:
        """The width in Hz of the channels that --frame made, or else 0."""
        return max(each.resampled.width if each.resampled else 0 for each in self._dataset.sources)

    @property
    def compared(self) -> bool:
        """Whether any of its values could be compared with the sets'."""
        return any(walk.compared for walks in self._walks.values() for walk in walks)

    def _other_values(self) -> Loss | None:
        walks = [walk for walks in self._walks.values() for walk in walks]
        for walk in walks:
            walk.finish()
        different, compared = sum(w.different for w in walks), sum(w.compared for w in walks)
        name, label = self.contents.name, self._dataset.label
        if different:
            what = (
                f"{name} has the times and baselines of {label}, but other values in "
                f"{100 * different / compared:.3g}% of its measurements. It is of another set, or "
                "this one has changed since, as by calibration."
            )
            return Loss(kind="data", what=what, remedy="Compress the set again.")
        known = set(self.contents.metadata.origin.fingerprints)
        if known and not compared and known.isdisjoint(read_fingerprints(self._dataset)):
            what = (
                f"{name} was made from another set than {label}, and may hold other values: none "
                "of its measurements could be compared."
            )
            return Loss(kind="data", what=what, remedy="Give all the sets that it was made from.")
        return None


def _within(sky: SkyModel, archive: Contents) -> SkyModel:
    """Without its sources beyond the field of view, whose models would hide what was dropped."""
    return replace(sky, outside=tuple(p for p in sky.outside if in_view(archive, p.position)))


def _only_polarised(first: list[Finding], others: list[Finding]) -> Iterator[Finding]:
    """A change of Q, U or V that Stokes I lacks is of the polarisation, as by Faraday rotation."""
    if not any(finding.peak for finding in first):
        for finding in filter(lambda finding: finding.peak, others):
            yield replace(
                finding, outcome=replace(finding.outcome, kind="polarisation"), panel=None
            )
