"""A band's visibilities as an export holds them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.restoring import Predictor, gain_factors, restored
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers


def restored_blocks(
    band: OpenBand,
    predict: Predictor | None,
    less: Predictor | None,
    disk_cache: DiskCache,
    workers: Workers,
) -> Iterator[Block]:
    """Its blocks in the order of time. A visibility is the model's, plus its bin's mean residual.

    With gains, that residual is divided by each visibility's, and the weights follow. What `less`
    predicts is then taken out. Bins that have no imaging weight are flagged.
    """
    gains = band.sampling.gains
    for stretch in restored(band, predict, disk_cache, workers):
        for binned, model in stretch.blocks:
            block, values = binned.block, stretch.residuals[binned.labels]
            weights = block.weights * np.isfinite(values)
            if gains:
                factors = gain_factors(block, gains)
                np.divide(values, factors, out=values, where=factors != 0)
                weights *= abs(factors) ** 2
            if model is not None:
                values += model
            if less:
                values -= less(block.uvw, block.frequencies)
            values[weights == 0] = 0
            yield replace(block, visibilities=values, weights=weights)
