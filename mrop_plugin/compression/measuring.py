"""From a band's bins to what its sensing model stores."""

import math
from dataclasses import replace

from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.partition import ExactBlock, Partition, partition_folder, record_of
from mrop_plugin.compression.price import advice
from mrop_plugin.compression.sealing import Measured
from mrop_plugin.compression.survey import Survey, SurveyedBand
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.band import BandOperator
from mrop_plugin.operators.bin_rule import batch_numbers
from mrop_plugin.operators.sampling import WeightedBand
from mrop_plugin.operators.uv_points import Patch
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.model import Model

# A dirty image that is kept for good should be as exact as float32 can hold it.
_DIRTY_ACCURACY = 1e-7


def bins_operator(band: SurveyedBand, model: Model, workers: Workers) -> BandOperator:
    """The operator of the band's bins, before any of them is rounded or projected."""
    weighted = WeightedBand(band.sampling, band.summary, model, band.partitions)
    return BandOperator(weighted, model.layout.geometry, workers, share=0)


def measure(
    plane: Survey,
    number: int,
    model: Model | None,
    quantise: float,
    writer: Writer,
    workers: Workers,
) -> Measured | None:
    """The band with that `number`. `writer` is for its plane, and takes any blocks that change."""
    if not ((whole := plane.bands[number]) and model):
        return None
    band, stored, factor, measurements = whole, model, model.noise_factor(), None
    if model.stores == "projections":
        partitions = whole.partitions
        measurements = bins_operator(whole, model, workers).total(
            lambda chunk: chunk.projection.forward(chunk.measured(partitions)), gridding=False
        )
    elif model.stores == "image":
        grid = model.layout.geometry
        patch = Patch({0: WGridder(grid.shape, grid.cell, _DIRTY_ACCURACY)})
        measurements = bins_operator(whole, model, workers).dirty(patch).ravel()
    elif model.stores == "visibilities" and type(model).keep is not Model.keep:
        if not (kept := _kept(whole, number, model, writer, workers)):
            return None
        band, layout = kept, kept.summary.layout
        stored = type(model)(layout, replace(model.settings, measurements=layout.samples))
        loss = max(layout.image_power / model.layout.image_power, 1)
        factor = 1.0 if layout.samples == model.layout.samples else math.sqrt(loss)
    said = advice(model, whole.summary, factor, quantise * bool(whole.sure_noise))
    usable, outliers = plane.tally.usable[number], plane.tally.outliers[number]
    return Measured(band, stored, measurements, usable, factor, outliers, said)


def _kept(
    whole: SurveyedBand, number: int, model: Model, writer: Writer, workers: Workers
) -> SurveyedBand | None:
    """With the visibilities that a yardstick keeps. Each of its partitions is one block."""
    partitions, antennas = [], len(model.layout.streams.antennas)
    for partition, baselines in zip(whole.partitions, whole.sampling.baselines, strict=True):
        (block,), place = partition.loaded(with_data=True), partition.record.number
        if kept := model.keep(block, baselines.first_batch + batch_numbers(block)[block.layer]):
            name = f"{partition_folder(number, place)}/block0"
            record = record_of(place, [(kept.weights.shape, kept.times)])
            partitions.append(Partition(record, [ExactBlock.write(writer, name, kept, antennas)]))
    if not partitions:
        return None
    coverage = replace(whole.sampling.coverage, partitions=partitions)
    sampling, summary = analyse(coverage, model.layout.geometry, workers)
    return replace(whole, sampling=sampling, summary=summary, partitions=partitions)
