"""From Measurement Sets to an archive."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mrop_plugin import files
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.compression.description import ArchiveInfo, describe
from mrop_plugin.compression.forecast import Forecast
from mrop_plugin.compression.measuring import Sums, SurveyOutdated, measure
from mrop_plugin.compression.price import advice
from mrop_plugin.compression.provenance import provenance
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.sealing import Measured, seal
from mrop_plugin.compression.sizing import choose
from mrop_plugin.compression.survey import OnlyZeros, Scope, all_samplings, make_scope, survey
from mrop_plugin.errors import DataError
from mrop_plugin.execution.start import start_workers
from mrop_plugin.execution.workers import Workers
from mrop_plugin.ms.dataset import open_dataset
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.publishing import Outputs
from mrop_plugin.sensing.model import Model

# A block in memory, with its visibilities.
_BYTES_PER_ROW, _BYTES_PER_SAMPLE, _BYTES_PER_PLANE = 36, 20, 10
# A survey may be made again with the data, and again to keep zeros if there is nothing else.
_MOST_SURVEYS = 3


def compress_sets(
    sets: Sequence[Path],
    out: Path,
    choices: ArchiveOptions,
    machine: MachineOptions,
    overwrite: bool,
) -> ArchiveInfo:
    recipe = Recipe.of(choices)
    with Outputs(sets) as outputs:
        outputs.claim(out, overwrite)
        with start_workers(machine) as workers, outputs.new(out) as hidden:
            write_archive(hidden, sets, recipe, workers)
            # Read back from the disk: the archive gets its name only if it opens.
            result = describe(read_contents(hidden))
    return replace(result, path=out)


def write_archive(path: Path, sets: Sequence[Path], recipe: Recipe, workers: Workers) -> None:
    """Write straight to `path`, which should be a temporary name."""
    dataset = open_dataset(sets, recipe.selection, recipe.stokes)
    scope = make_scope(dataset, recipe, workers)
    each = _BYTES_PER_SAMPLE + _BYTES_PER_PLANE * (len(recipe.stokes) - 1)
    size = dataset.rows * _BYTES_PER_ROW + dataset.samples * each
    hold = workers.local and size < workers.memory / 2

    # A set too large to hold is surveyed without its data, so that they are read only once. If
    # they then prove to hold NaN or zeros with no flag, the survey is made again with them.
    with_data = hold or bool(recipe.clip)
    for _ in range(_MOST_SURVEYS):
        try:
            return _write(path, scope, recipe, workers, with_data, hold)
        except SurveyOutdated:
            with_data = True
        except OnlyZeros:
            scope = replace(scope, reader=replace(scope.reader, keep_placeholders=True))
    raise DataError(f"{dataset.label} changed while it was being read: let the other program end.")


def _write(
    path: Path, scope: Scope, recipe: Recipe, workers: Workers, with_data: bool, hold: bool
) -> None:
    # An archive that keeps samples has blocks of its own, so the survey's are written aside.
    apart = recipe.model.stored_as.keeps_samples
    with (
        Writer(path) as writer,
        files.scratch(path) as aside,
        Writer(aside) if apart else nullcontext(writer) as surveyed,
    ):
        found = survey(scope, recipe, surveyed, workers, with_data, hold)
        choice = choose(recipe, all_samplings(found), Forecast(scope, found, workers).bytes)
        recipe, count = replace(recipe, quantise=choice.quantise), recipe.bands
        models = [choice.models[count * n : count * (n + 1)] for n in range(len(found))]
        sums = measure(scope, found, models, writer, workers)
        tally = sum((plane.tally for plane in found[1:]), found[0].tally)
        bands = [scope.dataset.as_used(own, n, tally) for n, own in enumerate(scope.reader.bands)]
        measured = partial(_measured, recipe=recipe, workers=workers)
        planes = [
            list(map(measured, plane.samplings, own, each, plane.tally.usable))
            for plane, own, each in zip(found, models, sums, strict=True)
        ]
        seal(writer, recipe, provenance(scope, found, choice), bands, planes)


def _measured(
    whole: Sampling | None,
    model: Model | None,
    sums: Sums,
    usable: int,
    recipe: Recipe,
    workers: Workers,
) -> Measured | None:
    if not (whole and model and sums.scatter):
        return None
    sampling, stored, factor = whole, model, model.noise_factor()
    measurements: np.ndarray | None = np.asarray(sums.measurements)
    if model.stored_as.keeps_samples:
        if not sums.kept:
            return None
        coverage = replace(whole.coverage, blocks=sums.kept)
        sampling = analyse(coverage, whole.layout.geometry, workers)
        kept, measurements = sampling.layout, None
        stored = type(model)(kept, replace(model.settings, measurements=kept.samples))
        # The survey's weights are rounded, so each power is taken against its own natural weights.
        loss = kept.image_power * sums.natural_total
        loss /= whole.layout.image_power * whole.natural_total
        factor = 1.0 if kept.samples == whole.layout.samples else math.sqrt(max(loss, 1))
    noises = sums.scatter.noise(), sums.sure_noise()
    warnings = advice(model, whole, factor, recipe.quantise * bool(noises[1]))
    return Measured(
        sampling,
        stored,
        measurements,
        usable,
        *noises,
        factor,
        sums.outliers,
        warnings,
        sums.all_zero,
    )
