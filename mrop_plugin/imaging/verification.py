"""A model's residual against the uncompressed data, and the losses that `check` finds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import time_span
from mrop_plugin.checking.inventory import as_archived
from mrop_plugin.checking.run import find_losses
from mrop_plugin.compression.scatter import Scatter
from mrop_plugin.compression.scope import Scope
from mrop_plugin.core.band import Band
from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.progress import track
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.units import format_times
from mrop_plugin.core.weighting import Density, ImagingWeights, Reweighting, noise_power
from mrop_plugin.gridding.patches import patch_visibilities
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.imaging.job import BandImages, Job, outside_of
from mrop_plugin.imaging.outputs import Check
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.io.ms.centres import same_centre
from mrop_plugin.io.ms.dataset import open_dataset
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.io.ms.window import windows_of
from mrop_plugin.io.reader import Reader
from mrop_plugin.io.time_ranges import time_ranges
from mrop_plugin.operators.bins import BinnedBlock
from mrop_plugin.operators.directions import direction_errors
from mrop_plugin.operators.uv_points import Patch, UvPoints
from mrop_plugin.products.model import SkyModel
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

_ACCURACY = 1e-7


class Original:
    """The sets that an archive was made from. Opening them refuses another observation."""

    def __init__(self, paths: Sequence[Path], contents: Contents, workers: Workers) -> None:
        self._scope = _open(paths, contents, workers)
        self._paths, self._metadata = paths, contents.metadata

    def losses(
        self,
        archive: Contents,
        skies: Mapping[str, SkyModel],
        gains: Gains | None,
        disk_cache: DiskCache,
        workers: Workers,
    ) -> list[str]:
        """The warnings that `mrop check` gives."""
        verdict = find_losses([archive], self._paths, lambda _: skies, gains, disk_cache, workers)
        return [*map(str, verdict.losses), *verdict.warnings]

    def check(
        self, job: Job, images: Sequence[BandImages], sky: SpectralSky | None, threads: int
    ) -> list[Check]:
        """Two passes, with no scratch file: one for the imaging weights, one for the residuals."""
        scope, metadata, (ranges,) = self._scope, self._metadata, self._scope.stretches
        dataset, grid = scope.dataset, job.joined.grid
        seen = dataset.antennas, dataset.positions.tolist(), dataset.aims, job.stokes
        gains = job.gains and job.gains.for_data(*seen)
        archived = Reweighting(metadata.fov, replace(metadata.weighting, normalise_batches=False))
        choice = replace(job.joined.inputs[0].weights or archived, gains=gains)
        by_antenna = choice.kept or choice.excess
        if by_antenna and tuple(dataset.antennas) != metadata.observation.antennas:
            raise DataError(
                f"{dataset.label} has other antennas than the archive: give --against all the sets "
                "that it was made from."
            )
        models = [sky or band.model for band in images if band.model is not None]
        densities = [Density(choice.fov, choice.weighting) for _ in models]
        for time_range in track(ranges, "Weighting the original", len(ranges)):
            blocks, _ = scope.reader.read(time_range, True)
            for density, block in zip(densities, blocks, strict=True):
                if block:
                    density.add(block.uvw, block.frequencies, choice.selected(block)[0])

        patch = Patch(
            {0: WGridder(grid.shape, grid.cell, _ACCURACY)}, job.joined.inputs[0].placement.plane
        )
        weights = [
            replace(d.weights(), reweighting=choice) if d.sums.any() else None for d in densities
        ]
        others = partial(_beside, outside_of(images), gains, metadata.observation.centre)
        pairs = zip(weights, models, strict=True)
        sums = [_Residual(patch, others, *pair, threads) for pair in pairs]
        tallies = []
        for time_range in track(ranges, "Checking against the original", len(ranges)):
            blocks, tally = scope.reader.read(time_range, True)
            tallies.append(tally)
            for residual, block in zip(sums, blocks, strict=True):
                if block:
                    residual.add(block, gains)
        tally = sum(tallies[1:], tallies[0])
        if not any(tally.usable):
            raise DataError(f"{scope.dataset.label} has no usable visibilities to check against.")
        counts = list(tally.usable)
        if scope.reader.clip:
            # The blocks here have other edges than compress had, so a few visibilities are judged
            # anew.
            clipped = zip(counts, tally.outliers, self._metadata.bands, strict=True)
            counts = [usable + far.count - band.outliers for usable, far, band in clipped]
        # Archives that were made before placeholders were counted hold them without saying so.
        unsaid = self._metadata.origin.placeholders_kept and not self._metadata.origin.zeros
        placeholders = (tally.zeros + tally.zero_uvw) * unsaid
        return [
            summed.check(count, placeholders) for summed, count in zip(sums, counts, strict=True)
        ]


def _open(paths: Sequence[Path], contents: Contents, workers: Workers) -> Scope:
    """The sets, under the archive's own selection."""
    metadata = contents.metadata
    selection = Selection(**metadata.origin.selection)
    if len(columns := set(metadata.origin.columns)) == 1:
        selection = replace(selection, data_column=columns.pop())
    dataset = open_dataset(paths, selection, metadata.stokes, check_items=False)
    centre = metadata.stored_centre
    if not same_centre(centre, dataset.centre):
        raise DataError(
            f"{dataset.label} is centred on {dataset.centre}, but the archive on {centre}: "
            "give --against the set that it was made from."
        )
    if dataset.motion and dataset.field != metadata.observation.field:
        raise DataError(
            f"{dataset.label} follows {dataset.field}, but the archive is of "
            f"{metadata.observation.field}: give --against the set that it was made from."
        )
    dataset = as_archived(dataset, contents)
    start, end = time_span(contents)
    if not any(((start - 1 < runs.time) & (runs.time < end + 1)).any() for runs in dataset.runs):
        raise DataError(
            f"{dataset.label} has none of the archive's times, {format_times(start, end)}: give "
            "--against the set that it was made from."
        )
    bands = [Band(contents.frequencies(n), b.low, b.high) for n, b in enumerate(metadata.bands)]
    archived = np.concatenate([band.frequencies for band in bands])
    if not np.isin(dataset.bands(1)[0].frequencies, archived).all():
        raise DataError(
            f"{dataset.label} has channels that the archive lacks: "
            "give --against the set that it was made from."
        )
    origin, limit = metadata.origin, metadata.fov.reach
    kept = origin.placeholders_kept
    reader = Reader(bands, selection.uvrange, limit, kept, origin.clip, False, metadata.stokes)
    ranges = time_ranges(windows_of(dataset), len(dataset.antennas), 1, workers.memory / 2)
    return Scope(dataset, metadata.geometry, reader, ranges)


def _beside(
    outside: Sequence[SkyPatch], gains: Gains | None, centre: Direction, points: UvPoints
) -> np.ndarray:
    """The visibilities that are modelled beside the image's."""
    sources = patch_visibilities(outside, centre, points.uvw, points.frequencies)
    return sources + direction_errors(gains, centre, points)


class _Residual:
    """Adds up the dirty image of the uncompressed visibilities less a model's."""

    def __init__(
        self,
        patch: Patch,
        others: Callable[[UvPoints], np.ndarray],
        weights: ImagingWeights | None,
        model: SpectralSky | np.ndarray,
        threads: int,
    ):
        self._patch, self._model, self._threads = patch, model, threads
        self._weights, self._others = weights, others
        shape = (model.model if isinstance(model, SpectralSky) else model).shape[-2:]
        self._image, self._total, self._power = np.zeros(shape), 0.0, 0.0
        self._scatter = Scatter()

    def add(self, block: Block, gains: Gains | None) -> None:
        assert block.visibilities is not None
        if self._weights is None:
            return
        weights, sky = self._weights.of(block), self._model
        spectrum, terms = (
            (sky.spectrum, sky.model) if isinstance(sky, SpectralSky) else (None, [sky])
        )
        # Each visibility stays as it is, so the chain is taken up to its bins.
        points = UvPoints.of([BinnedBlock(block, np.sign(weights) - 1, weights)], gains, spectrum)
        every = replace(
            self._patch, gridders=dict.fromkeys(range(len(terms)), self._patch.gridders[0])
        )
        model = points.degridding(every, self._threads).forward(terms) + self._others(points)
        left = block.visibilities - (points.gains.forward(model) if points.gains else model)
        self._image += points.observing(self._patch, self._threads).adjoint(weights * left)[0]
        self._total += weights.sum()
        self._power += noise_power(weights, block.weights)
        self._scatter += Scatter.of(block)

    def check(self, visibilities: int, placeholders: int) -> Check:
        total = self._total or 1
        expected = (self._scatter.noise() or 1) * math.sqrt(self._power / 2) / total
        return Check((self._image / total).astype(np.float32), expected, visibilities, placeholders)
