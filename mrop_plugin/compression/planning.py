"""Size against noise, from the coverage and a trial of the data."""

import json
import math
import tempfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mrop_plugin.compression.forecast import Forecast
from mrop_plugin.compression.losses import reading_warnings
from mrop_plugin.compression.mosaic import label, require_one_mosaic
from mrop_plugin.compression.plan_result import PlanResult, PlanRow
from mrop_plugin.compression.price import noise_factor, smallest_model
from mrop_plugin.compression.provenance import observation_record
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.scope import Scope, make_scope
from mrop_plugin.compression.sizing import AUTO_NOISE, Sizer, step_within
from mrop_plugin.compression.survey import Survey, SurveyedBand, all_bands, survey
from mrop_plugin.compression.workspace import temporary_workspace
from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.io.ms.dataset import Dataset
from mrop_plugin.io.ms.describing import read_details, read_subtables
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.cadence import shortest_interval
from mrop_plugin.operators.sampling import Summary
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.model import Model, SensingSettings
from mrop_plugin.sensing.registry import load_model

_SHARES_OF_PIXELS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
_SHARES_OF_BINS = (1 / 4, 1 / 2)
# What meta.json and the ZIP's own records add: in all, for each band, and for each entry.
_FIXED_BYTES, _BAND_BYTES, _ENTRY_BYTES = 700, 700, 320
# The trial is the middle of the observation, in this part of `--memory`.
_TRIAL_SHARE = 1 / 4
_GUESSED = "No visibilities could be tried, so the sizes are for a faint sky."


def forecast_whole(pointings: Sequence[Dataset], recipe: Recipe, workers: Workers) -> PlanResult:
    """A mosaic's is that of its largest pointing, with the bytes of them all."""
    if len(pointings) == 1:
        return forecast(pointings[0], recipe, workers)
    require_one_mosaic(pointings, recipe)
    largest = max(pointings, key=lambda dataset: dataset.samples)
    plan, times = (
        forecast(largest, recipe, workers),
        sum(p.samples for p in pointings) / largest.samples,
    )
    rows = {row: replace(row, bytes=round(times * row.bytes)) for row in plan.rows}
    said = (
        f"{label(largest)} stands for all {len(pointings)} pointings: the sizes and the count of "
        f"visibilities are {times:.3g} times its own, and D is for each pointing."
    )
    return replace(
        plan,
        visibilities=round(times * plan.visibilities),
        data_bytes=sum(dataset.data_bytes for dataset in pointings),
        rows=tuple(rows.values()),
        recommended=rows[plan.recommended],
        max_interval_bytes=plan.max_interval_bytes and round(times * plan.max_interval_bytes),
        warnings=(*plan.warnings, said),
    )


def forecast(dataset: Dataset, recipe: Recipe, workers: Workers) -> PlanResult:
    name, kind = recipe.model_name, recipe.model
    if kind.stores == "visibilities":
        raise OptionError(
            f"{name} keeps visibilities, so there is nothing to plan: leave out --sensing."
        )
    scope, beside = make_scope(dataset, recipe, workers), Path(tempfile.gettempdir(), "mrop-plan")
    with (
        files.writing(beside),
        temporary_workspace(beside, scope) as workspace,
        closing(DiskCache(beside, workers.cache_bytes)) as disk_cache,
    ):
        # The coverage is really coded, since nothing else tells its size.
        found = survey(scope, recipe, workspace.paths, workers, disk_cache, bool(recipe.clip))

        def tried() -> list[Survey]:
            with suppress(DataError):
                path = workspace.paths[0].with_name("trial.zip")
                return survey(_middle(scope, found, workers), recipe, [path], workers, disk_cache)
            return []

        trial, overhead = Forecast(tried, workers), _overhead(scope, found)
        plan = _plan(scope, found, recipe, overhead, trial)
        if not recipe.max_interval:
            return plan
        unbounded = [replace(p, bands=[_unbounded(b, workers) for b in p.bands]) for p in found]
        other = _plan(scope, unbounded, recipe, overhead, trial)
    price = plan.recommended.bytes - other.recommended.bytes
    return replace(plan, max_interval_s=recipe.max_interval, max_interval_bytes=price)


def _middle(scope: Scope, found: list[Survey], workers: Workers) -> Scope:
    """Some ranges of time around the middle of a partition that holds data, as one stretch."""
    partitions = next(band for band in all_bands(found) if band).partitions
    middle = partitions[len(partitions) // 2]
    when = middle.load(len(middle.blocks) // 2).times[0]
    ranges = [time_range for stretch in scope.stretches for time_range in stretch]
    place = next(n for n, time_range in enumerate(ranges) if time_range.end >= when)
    count = max(1, int(_TRIAL_SHARE * workers.memory / max(part.bytes for part in ranges)))
    reader = replace(scope.reader, count_outliers=False)
    return replace(scope, reader=reader, stretches=[ranges[max(place - count // 2, 0) :][:count]])


def _overhead(scope: Scope, found: list[Survey]) -> Callable[[type[Model]], int]:
    """Gives the bytes of an archive of a sensing model, without its measurements."""
    dataset, bands = scope.dataset, all_bands(found)
    records: list[Any] = [observation_record(dataset, found[0].tally), read_details(dataset)]
    described = json.dumps([asdict(record) for record in (*records, *read_subtables(dataset))])
    partitions = [partition for band in bands if band for partition in band.partitions]
    entries = {entry for partition in partitions for entry in partition.coverage}
    coverage = sum(entry.stored_bytes + _ENTRY_BYTES for entry in entries)
    fixed = _FIXED_BYTES + len(zlib.compress(described.encode())) + _BAND_BYTES * len(bands)
    # Bins have an entry in each partition, where a projection has one for the band.
    further = _ENTRY_BYTES * (len(partitions) - len(bands))
    return lambda kind: fixed + coverage + further * kind.keeps_bins()


def _unbounded(band: SurveyedBand | None, workers: Workers) -> SurveyedBand | None:
    """As it would be without --max-interval."""
    if band is None:
        return None
    coverage = replace(band.sampling.coverage, max_interval=None)
    return replace(band, summary=analyse(coverage, band.summary.layout.geometry, workers)[1])


def _plan(
    scope: Scope,
    found: list[Survey],
    recipe: Recipe,
    overhead: Callable[[type[Model]], int],
    trial: Forecast,
) -> PlanResult:
    dataset, name, kind = scope.dataset, recipe.model_name, recipe.model
    bands = [band.summary if band else None for band in all_bands(found)]
    summaries, goal = list(filter(None, bands)), recipe.max_noise or AUTO_NOISE
    sizes = _sizes(recipe, summaries, goal)
    ways = [(name, replace(recipe.settings, measurements=n), recipe.quantise) for n in sizes]
    if twin := kind.unprojected_twin:
        ways.append((twin, SensingSettings(average=recipe.settings.average), step_within(recipe)))
    offers = {_offer(*way, bands, trial.bytes, overhead, dataset.data_bytes) for way in ways}
    listed = sorted(filter(None, offers), key=lambda offer: (offer.bytes, offer.noise_factor))
    if not listed:
        raise OptionError(f"--sensing {name} accepts no size for these data: use --sensing auto.")
    allowed = [o for o in listed if recipe.sensing in ("auto", o.sensing)] or listed
    good = [offer for offer in allowed if offer.enough and offer.noise_factor <= goal]
    # Whatever is larger than its twin with no projection is also noisier.
    most = min((offer.bytes for offer in listed if offer.sensing == twin), default=math.inf)
    if recipe.sensing == "auto":
        allowed, good = (
            [offer for offer in listed if offer.bytes <= most] for listed in (allowed, good)
        )
    best = good[0] if good else min(allowed, key=lambda offer: offer.noise_factor)
    reason = f"the smallest with a noise factor of at most {goal:g}" if good else "the least noisy"
    asked = recipe.settings.measurements
    listed = [o for o in listed if o.bytes <= most or o is best or o.measurements == asked]
    return PlanResult(
        size=scope.geometry.size,
        cell_arcsec=scope.geometry.cell / ARCSEC,
        visibilities=sum(found[0].tally.usable),
        occupied_cells=max(summary.occupied_cells for summary in summaries),
        data_bytes=dataset.data_bytes,
        rows=tuple(listed),
        recommended=best,
        reason=reason,
        warnings=(*reading_warnings(scope, found), *scope.warnings, *[_GUESSED] * trial.guessed),
    )


def _sizes(recipe: Recipe, summaries: list[Summary], goal: float) -> set[int | None]:
    kind, pixels = recipe.model, summaries[0].layout.geometry.pixels
    if "measurements" not in kind.accepts:
        return {None}
    wanted = recipe.settings, goal, recipe.quantise
    meeting = [smallest_model(kind, summary.layout, *wanted) for summary in summaries]
    enough = max(2 * summary.occupied_cells for summary in summaries)
    least = max(enough, *(model.measurements if model else 0 for model in meeting))
    bins = max(summary.layout.windows for summary in summaries)
    shares = [int(share * pixels) for share in _SHARES_OF_PIXELS]
    shares += [int(share * bins) or 1 for share in _SHARES_OF_BINS if bins < pixels]
    return {least, recipe.settings.measurements or least, *shares}


def _offer(
    name: str,
    settings: SensingSettings,
    quantise: float,
    bands: Sequence[Summary | None],
    sizer: Sizer,
    overhead: Callable[[type[Model]], int],
    data_bytes: int,
) -> PlanRow | None:
    """None if the model refuses that size."""
    kind, size, summaries = load_model(name), settings.measurements, list(filter(None, bands))
    with suppress(OptionError):
        models = {
            band: kind(summary.layout, settings) for band, summary in enumerate(bands) if summary
        }
        cadences = (summary.cadence for summary in summaries)
        stored = overhead(kind) + sum(
            sizer(band, model, quantise) for band, model in models.items()
        )
        return PlanRow(
            name,
            max(model.measurements for model in models.values()),
            stored,
            data_bytes / stored,
            max(noise_factor(model, quantise) for model in models.values()),
            size is None or all(size >= 2 * summary.occupied_cells for summary in summaries),
            "measurements" in kind.accepts,
            shortest_interval(list(zip(cadences, models.values(), strict=True))),
        )
    return None
