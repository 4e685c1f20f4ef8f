"""Size against noise, from the coverage and a trial of the data."""

import json
import math
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from mrop_plugin import files
from mrop_plugin.archive.container import Writer
from mrop_plugin.compression.forecast import Forecast
from mrop_plugin.compression.losses import reading_warnings
from mrop_plugin.compression.plan_result import PlanResult, PlanRow
from mrop_plugin.compression.price import noise_factor, smallest_model
from mrop_plugin.compression.provenance import observation_record
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.sizing import AUTO_NOISE, Sizer, step_within
from mrop_plugin.compression.survey import Scope, Survey, all_samplings, make_scope, survey
from mrop_plugin.errors import OptionError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.ms.describing import read_details
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.cadence import shortest_interval
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.registry import load_model
from mrop_plugin.units import ARCSEC

_SHARES_OF_PIXELS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
_SHARES_OF_WINDOWS = (1 / 4, 1 / 2)
# What meta.json and the ZIP's own records add: in all, for each band, and for each entry.
_FIXED_BYTES, _BAND_BYTES, _ENTRY_BYTES = 700, 700, 80


def forecast(dataset: Dataset, recipe: Recipe, workers: Workers) -> PlanResult:
    name, kind = recipe.model_name, recipe.model
    if kind.stored_as.keeps_samples:
        raise OptionError(
            f"{name} keeps visibilities, so there is nothing to plan: leave out --sensing."
        )
    scope = make_scope(dataset, recipe, workers)
    # The coverage is really coded, since nothing else tells its size.
    beside = Path(tempfile.gettempdir(), "mrop-plan")
    with files.writing(beside), files.scratch(beside) as path, Writer(path) as writer:
        found = survey(scope, recipe, writer, workers, with_data=bool(recipe.clip))
        records = observation_record(dataset, found[0].tally), read_details(dataset)
        described = json.dumps([asdict(own) for own in records]).encode()
        overhead = path.stat().st_size + len(zlib.compress(described)) + _FIXED_BYTES
        overhead += _BAND_BYTES * len(all_samplings(found))
        overhead += 2 * _ENTRY_BYTES * len(set(writer.entries.values()))
        unbounded = {
            own: analyse(replace(own.coverage, max_interval=None), scope.geometry, workers)
            for own in (set(all_samplings(found)) if recipe.max_interval else ())
            if own
        }
    plan = _plan(scope, found, recipe, overhead, workers)
    if not unbounded:
        return plan
    found = [replace(p, samplings=[own and unbounded[own] for own in p.samplings]) for p in found]
    other = _plan(scope, found, recipe, overhead, workers)
    price = plan.recommended.bytes - other.recommended.bytes
    return replace(plan, max_interval_s=recipe.max_interval, max_interval_bytes=price)


def _plan(
    scope: Scope, found: list[Survey], recipe: Recipe, overhead: int, workers: Workers
) -> PlanResult:
    """`overhead` is an archive's bytes without its measurements."""
    dataset, name, kind = scope.dataset, recipe.model_name, recipe.model
    bands = all_samplings(found)
    samplings = [sampling for sampling in dict.fromkeys(bands) if sampling]

    goal, trial = recipe.max_noise or AUTO_NOISE, Forecast(scope, found, workers)
    sizes = _sizes(recipe, samplings, goal)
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
        allowed, good = ([offer for offer in own if offer.bytes <= most] for own in (allowed, good))
    best = good[0] if good else min(allowed, key=lambda offer: offer.noise_factor)
    reason = f"the smallest with a noise factor of at most {goal:g}" if good else "the least noisy"
    asked = recipe.settings.measurements
    listed = [o for o in listed if o.bytes <= most or o is best or o.measurements == asked]
    return PlanResult(
        size=scope.geometry.size,
        cell_arcsec=scope.geometry.cell / ARCSEC,
        visibilities=sum(found[0].tally.usable),
        occupied_cells=max(sampling.occupied_cells for sampling in samplings),
        data_bytes=dataset.data_bytes,
        rows=tuple(listed),
        recommended=best,
        reason=reason,
        warnings=(*reading_warnings(scope, found), *trial.warnings),
    )


def _sizes(recipe: Recipe, samplings: list[Sampling], goal: float) -> set[int | None]:
    kind, pixels = recipe.model, samplings[0].layout.geometry.pixels
    if "measurements" not in kind.accepts:
        return {None}
    wanted = recipe.settings, goal, recipe.quantise
    meeting = [smallest_model(kind, own.layout, *wanted) for own in samplings]
    enough = max(2 * sampling.occupied_cells for sampling in samplings)
    least = max(enough, *(model.measurements if model else 0 for model in meeting))
    windows = max(sampling.layout.windows for sampling in samplings)
    shares = [int(share * pixels) for share in _SHARES_OF_PIXELS]
    shares += [int(share * windows) or 1 for share in _SHARES_OF_WINDOWS if windows < pixels]
    return {least, recipe.settings.measurements or least, *shares}


def _offer(
    name: str,
    settings: SensingSettings,
    quantise: float,
    bands: Sequence[Sampling | None],
    sizer: Sizer,
    overhead: int,
    data_bytes: int,
) -> PlanRow | None:
    """None if the model refuses that size."""
    kind, size, samplings = load_model(name), settings.measurements, list(filter(None, bands))
    with suppress(OptionError):
        models = {band: kind(own.layout, settings) for band, own in enumerate(bands) if own}
        cadences = (own.cadence for own in samplings)
        stored = overhead + sum(sizer(band, model, quantise) for band, model in models.items())
        return PlanRow(
            name,
            max(model.measurements for model in models.values()),
            stored,
            data_bytes / stored,
            max(noise_factor(model, quantise) for model in models.values()),
            size is None or all(size >= 2 * sampling.occupied_cells for sampling in samplings),
            "measurements" in kind.accepts,
            shortest_interval(list(zip(cadences, models.values(), strict=True))),
        )
    return None
