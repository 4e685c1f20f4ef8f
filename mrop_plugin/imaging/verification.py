"""A model's residual against the uncompressed data: the check to make before deleting them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.compression.survey import Scope
from mrop_plugin.coverage.band import Band
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.scatter import Scatter
from mrop_plugin.coverage.weighting import Density, ImagingWeights, Reweighting, over_natural
from mrop_plugin.errors import DataError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gains import Gains
from mrop_plugin.geometry import Geometry
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.imaging.job import BandImages
from mrop_plugin.imaging.joining import View
from mrop_plugin.imaging.outputs import Check
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.ms.centres import same_centre
from mrop_plugin.ms.dataset import open_dataset
from mrop_plugin.ms.reader import Reader, plan_spans
from mrop_plugin.ms.selection import Selection
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.factor import Factor
from mrop_plugin.operators.stages.spectral import SumOfTerms
from mrop_plugin.progress import track

_ACCURACY = 1e-7


class Original:
    """The sets that an archive was made from. Opening them refuses another observation."""

    def __init__(self, paths: Sequence[Path], view: View, workers: Workers) -> None:
        self._scope = _open(paths, view.contents, workers)
        self._metadata = metadata = view.contents.metadata
        own = Reweighting(metadata.field, replace(metadata.weighting, normalise_batches=False))
        self._weights = view.weights or own

    def check(
        self,
        images: Sequence[BandImages],
        sky: SpectralSky | None,
        grid: Geometry,
        gains: Gains | None,
        threads: int,
    ) -> list[Check]:
        """Two passes, with no scratch file: one for the imaging weights, one for the residuals."""
        scope, choice = self._scope, self._weights
        gains = gains and gains.of(scope.dataset.antennas, scope.dataset.positions.tolist())
        choice = replace(choice, gains=gains)
        models = [sky or band.model for band in images if band.model is not None]
        densities = [Density(choice.field, choice.weighting) for _ in models]
        for span in track(scope.spans, "Weighting the original", len(scope.spans)):
            for density, block in zip(densities, scope.reader.read(span, True)[0], strict=True):
                if block:
                    density.add(block.uvw, block.frequencies, choice.selected(block)[0])

        gridder = WGridder(grid.shape, grid.cell, _ACCURACY)
        weights = [replace(d.weights(), late=choice) if d.sums.any() else None for d in densities]
        sums = [_Residual(gridder, *pair, threads) for pair in zip(weights, models, strict=True)]
        tallies = []
        for span in track(scope.spans, "Checking against the original", len(scope.spans)):
            blocks, tally = scope.reader.read(span, True)
            tallies.append(tally)
            for own, block in zip(sums, blocks, strict=True):
                if block:
                    own.add(block, gains)
        tally = sum(tallies[1:], tallies[0])
        if not any(tally.usable):
            raise DataError(f"{scope.dataset.label} has no usable visibilities to check against.")
        counts = list(tally.usable)
        if scope.reader.clip:
            # The blocks here have other edges than compress had, so a few samples are judged anew.
            clipped = zip(counts, tally.outliers, self._metadata.bands, strict=True)
            counts = [usable + far.count - band.outliers for usable, far, band in clipped]
        # Archives that were made before placeholders were counted hold them without saying so.
        unsaid = self._metadata.origin.placeholders_kept and not self._metadata.origin.zeros
        placeholders = (tally.zeros + tally.zero_uvw) * unsaid
        return [own.check(count, placeholders) for own, count in zip(sums, counts, strict=True)]


def _open(paths: Sequence[Path], contents: Contents, workers: Workers) -> Scope:
    """The sets, under the archive's own selection."""
    metadata = contents.metadata
    selection = Selection(**metadata.origin.selection)
    if len(columns := set(metadata.origin.columns)) == 1:
        selection = replace(selection, data_column=columns.pop())
    dataset = open_dataset(paths, selection, metadata.stokes, check_items=False)
    centre = metadata.observation.centre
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
    bands = [Band(contents.frequencies(n), b.low, b.high) for n, b in enumerate(metadata.bands)]
    archived = np.concatenate([band.frequencies for band in bands])
    if not np.isin(dataset.bands(1)[0].frequencies, archived).all():
        raise DataError(
            f"{dataset.label} has channels that the archive lacks: "
            "give --against the set that it was made from."
        )
    origin, limit = metadata.origin, metadata.field.reach
    kept = origin.placeholders_kept
    reader = Reader(bands, selection.uvrange, limit, kept, origin.clip, False, metadata.stokes)
    return Scope(dataset, metadata.geometry, reader, plan_spans(dataset, workers.memory / 2))


class _Residual:
    def __init__(
        self,
        gridder: WGridder,
        weights: ImagingWeights | None,
        model: SpectralSky | np.ndarray,
        threads: int,
    ):
        self._gridder, self._model, self._threads = gridder, model, threads
        self._weights = weights
        self._image, self._total, self._power = np.zeros(gridder.shape), 0.0, 0.0
        self._scatter = Scatter()

    def add(self, block: Block, gains: Gains | None) -> None:
        assert block.visibilities is not None
        if self._weights is None:
            return
        weights = self._weights.of(block)
        degrid = Degrid(self._gridder, block.uvw, block.frequencies, weights > 0, self._threads)
        chain = Factor(block.baseline_gains(gains)) @ degrid if gains else degrid
        if isinstance(sky := self._model, SpectralSky):
            chains = [Factor(colour) @ chain for colour in sky.spectrum.at(block.frequencies)]
            foretold = SumOfTerms(chains).forward(sky.model)
        else:
            foretold = chain.forward(sky)
        self._image += chain.adjoint(weights * (block.visibilities - foretold))
        self._total += weights.sum()
        self._power += over_natural(weights**2, block.weights).sum()
        self._scatter += Scatter.of(block)

    def check(self, visibilities: int, placeholders: int) -> Check:
        total = self._total or 1
        expected = (self._scatter.noise() or 1) * math.sqrt(self._power / 2) / total
        return Check((self._image / total).astype(np.float32), expected, visibilities, placeholders)
