"""Forecasts of size and noise, from the coverage alone."""

import json
import tempfile
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from mrop_plugin import files
from mrop_plugin.archive.container import Writer
from mrop_plugin.compression.losses import reading_warnings
from mrop_plugin.compression.plan_result import PlanResult, PlanRow
from mrop_plugin.compression.provenance import observation_record
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.sizing import NOISE_GOAL, smallest_model
from mrop_plugin.compression.survey import make_scope, survey
from mrop_plugin.errors import OptionError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.registry import load_model
from mrop_plugin.units import ARCSEC

_SHARES_OF_PIXELS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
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
        described = json.dumps(asdict(observation_record(dataset, found.tally))).encode()
        overhead = path.stat().st_size + len(zlib.compress(described)) + _FIXED_BYTES
        overhead += _BAND_BYTES * recipe.bands + 2 * _ENTRY_BYTES * len(writer.entries)
    samplings = [sampling for sampling in found.samplings if sampling]

    goal = recipe.max_noise or NOISE_GOAL
    sizes = _sizes(recipe, samplings, goal)
    ways = [(name, replace(recipe.settings, measurements=size)) for size in sizes]
    if kind.unprojected_twin:
        ways.append((kind.unprojected_twin, SensingSettings(average=recipe.settings.average)))
    offers = {_offer(*way, samplings, overhead, dataset.data_bytes) for way in ways}
    listed = sorted(filter(None, offers), key=lambda offer: (offer.bytes, offer.noise_factor))
    if not listed:
        raise OptionError(f"--sensing {name} accepts no size for these data: use --sensing auto.")
    allowed = [o for o in listed if recipe.sensing in ("auto", o.sensing)] or listed
    good = [offer for offer in allowed if offer.enough and offer.noise_factor <= goal]
    best = good[0] if good else min(allowed, key=lambda offer: offer.noise_factor)
    reason = f"the smallest with a noise factor of at most {goal:g}" if good else "the least noisy"
    return PlanResult(
        size=scope.geometry.size,
        cell_arcsec=scope.geometry.cell / ARCSEC,
        visibilities=sum(found.tally.usable),
        occupied_cells=max(sampling.occupied_cells for sampling in samplings),
        data_bytes=dataset.data_bytes,
        rows=tuple(listed),
        recommended=best,
        reason=reason,
        warnings=tuple(reading_warnings(scope, found)),
    )


def _sizes(recipe: Recipe, samplings: list[Sampling], goal: float) -> set[int | None]:
    kind, pixels = recipe.model, samplings[0].layout.geometry.pixels
    if "measurements" not in kind.accepts:
        return {None}
    meeting = [smallest_model(kind, s.layout, recipe.settings, goal) for s in samplings]
    enough = max(2 * sampling.occupied_cells for sampling in samplings)
    least = max(enough, *(model.measurements if model else 0 for model in meeting))
    shares = (int(share * pixels) for share in _SHARES_OF_PIXELS)
    return {least, recipe.settings.measurements or least, *shares}


def _offer(
    name: str, settings: SensingSettings, samplings: list[Sampling], overhead: int, data_bytes: int
) -> PlanRow | None:
    """None if the model refuses that size."""
    kind, size = load_model(name), settings.measurements
    with suppress(OptionError):
        models = [kind(sampling.layout, settings) for sampling in samplings]
        stored = overhead + sum(model.measurements * model.bytes_each for model in models)
        return PlanRow(
            name,
            max(model.measurements for model in models),
            stored,
            data_bytes / stored,
            max(model.noise_factor() for model in models),
            size is None or all(size >= 2 * sampling.occupied_cells for sampling in samplings),
            "measurements" in kind.accepts,
        )
    return None
