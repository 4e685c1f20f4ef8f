"""From Measurement Sets to an archive."""

import math
from dataclasses import replace
from pathlib import Path

from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import finish
from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.compression.measuring import SurveyOutdated, keep, measure
from mrop_plugin.compression.provenance import describe
from mrop_plugin.compression.recipe import Recipe, sized_as
from mrop_plugin.compression.sealing import band_record, write_band
from mrop_plugin.compression.sizing import Choice, choose
from mrop_plugin.compression.survey import OnlyZeros, Scope, Survey, make_scope, survey
from mrop_plugin.coverage.outliers import Outliers
from mrop_plugin.errors import DataError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.files import scratch
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.operators.sampling import analyse
from mrop_plugin.sensing.model import SampleModel
from mrop_plugin.sensing.registry import load_model

# A block in memory, with its visibilities.
_BYTES_PER_ROW, _BYTES_PER_SAMPLE = 36, 20


def write_archive(path: Path, dataset: Dataset, recipe: Recipe, workers: Workers) -> None:
    """Write straight to `path`, which should be a temporary name."""
    kind = load_model(sized_as(recipe.sensing))
    scope = make_scope(dataset, recipe, workers, getattr(kind, "fixed_blocks", False))
    try:
        _write(path, scope, recipe, workers)
    except OnlyZeros:
        reader = replace(scope.reader, keep_placeholders=True)
        _write(path, replace(scope, reader=reader), recipe, workers)


def _write(path: Path, scope: Scope, recipe: Recipe, workers: Workers) -> None:
    dataset = scope.dataset
    keeps_samples = issubclass(load_model(sized_as(recipe.sensing)), SampleModel)
    size = dataset.rows * _BYTES_PER_ROW + dataset.samples * _BYTES_PER_SAMPLE
    hold = workers.local and size < workers.memory / 2

    # A set too large to hold is surveyed without its data, so that they are read only once. If
    # they then prove to hold NaN or zeros with no flag, the survey is made again with them.
    for with_data in (hold or bool(recipe.clip) or scope.reader.keep_placeholders, True):
        try:
            with scratch(path) as aside, Writer(aside if keeps_samples else path) as writer:
                found = survey(scope, recipe, writer, workers, with_data, hold)
                choice = choose(recipe, found.samplings)
                if keeps_samples:
                    with Writer(path) as final:
                        bands = _keep(scope, found, choice, final, workers)
                        finish(final, describe(scope, recipe, found, choice, bands))
                else:
                    bands = _measure(scope, found, choice, writer, workers)
                    finish(writer, describe(scope, recipe, found, choice, bands))
            return
        except SurveyOutdated:
            continue
    raise DataError(f"{dataset.label} changed while it was being read: let the other program end.")


def _measure(
    scope: Scope, found: Survey, choice: Choice, writer: Writer, workers: Workers
) -> list[tuple[BandRecord, Outliers]]:
    records = []
    for number, sums in enumerate(measure(scope, found, choice.models, workers)):
        band, sampling, model = (
            scope.dataset.as_used(scope.reader.bands[number], number, found.tally),
            found.samplings[number],
            choice.models[number],
        )
        if sampling and model and sums.scatter:
            write_band(writer, number, band, sums.measurements)
            usable = found.tally.usable[number]
            record = band_record(band, sampling, model, usable, sums.scatter.noise())
            records.append((record, sums.outliers))
        else:
            write_band(writer, number, band, None)
            records.append((BandRecord(band.low, band.high), sums.outliers))
    return records


def _keep(
    scope: Scope, found: Survey, choice: Choice, writer: Writer, workers: Workers
) -> list[tuple[BandRecord, Outliers]]:
    records = []
    for number, (sums, stored) in enumerate(
        zip(*keep(scope, found, choice.models, writer, workers), strict=True)
    ):
        band, whole, model = (
            scope.dataset.as_used(scope.reader.bands[number], number, found.tally),
            found.samplings[number],
            choice.models[number],
        )
        write_band(writer, number, band, None)
        if not (whole and model and sums.scatter and stored):
            records.append((BandRecord(band.low, band.high), sums.outliers))
            continue
        kept = analyse(replace(whole.coverage, blocks=stored), workers)
        model = type(model)(kept.layout, replace(model.settings, measurements=kept.layout.samples))
        # The survey's weights are rounded, so each power is taken against its own natural weights.
        loss = kept.layout.image_power * sums.natural_total
        loss /= whole.layout.image_power * whole.natural_total
        factor = 1.0 if kept.layout.samples == whole.layout.samples else math.sqrt(max(loss, 1))
        usable, noise = found.tally.usable[number], sums.scatter.noise()
        records.append((band_record(band, kept, model, usable, noise, factor), sums.outliers))
    return records
