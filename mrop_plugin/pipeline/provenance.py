"""What an archive says of the Measurement Sets that it came from, and of what was lost."""

import dataclasses
import math

import numpy as np

from mrop_plugin.archive.metadata import BandRecord, Metadata, Observation, Origin
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.ms.reader import Tally
from mrop_plugin.pipeline.recipe import Recipe
from mrop_plugin.pipeline.sealing import SOFTWARE, band_label, noise_warnings
from mrop_plugin.pipeline.sizing import Choice, advice
from mrop_plugin.pipeline.survey import Scope, Survey
from mrop_plugin.sensing.registry import provider

_USUAL_SPECTRAL_INDEX = -0.7
_WIDEST_BAND = 0.25


def describe(
    scope: Scope, recipe: Recipe, found: Survey, choice: Choice, records: list[BandRecord]
) -> Metadata:
    dataset, tally = scope.dataset, found.tally
    origin = Origin(
        tuple(map(str, dataset.paths)),
        tuple({source.path: source.column for source in dataset.sources}.values()),
        dataclasses.asdict(dataset.selection),
        dataset.samples,
        dataset.data_bytes,
        tally.not_finite,
        tally.beyond_grid,
    )
    warnings = reading_warnings(scope, found)
    for number, (record, sampling, model) in enumerate(
        zip(records, found.samplings, choice.models, strict=True)
    ):
        if sampling and model:
            own = advice(model, sampling, record.noise_factor) + noise_warnings(record)
            warnings += [band_label(number, len(records)) + warning for warning in own]
    sensing = choice.name, provider(choice.name), choice.reason, recipe.seed
    settings = scope.geometry, recipe.weighting, observation_record(dataset), origin
    return Metadata(SOFTWARE, *sensing, *settings, tuple(records), tuple(warnings))


def observation_record(dataset: Dataset) -> Observation:
    frames = {source.setup.spectral_frame for source in dataset.sources}
    return Observation(
        dataset.centre,
        dataset.field,
        dataset.telescope,
        min(float(runs.time[0]) for runs in dataset.runs),
        frames.pop() if len(frames) == 1 else None,
        tuple(dataset.antennas),
        tuple(map(tuple, np.nan_to_num(dataset.positions, posinf=0, neginf=0).round(3).tolist())),
    )


def reading_warnings(scope: Scope, found: Survey) -> list[str]:
    """What was left out of the observation, and what limits an image of it."""
    warnings, bands = [*scope.dataset.warnings, *_losses(found.tally)], scope.reader.bands
    for number, sampling in enumerate(found.samplings):
        if sampling is None:
            own = ["Everything in it is flagged or unusable, so its image is blank."]
        else:
            own = _too_wide(np.concatenate([start.frequencies for start in sampling.starts]))
        warnings += [band_label(number, len(bands)) + warning for warning in own]
    return warnings


def _losses(tally: Tally) -> list[str]:
    losses = []
    if tally.not_finite:
        losses.append(
            f"{tally.not_finite:,} unflagged samples were not finite (NaN), and were dropped."
        )
    if tally.beyond_grid:
        share = tally.beyond_grid / (tally.beyond_grid + sum(tally.usable))
        losses.append(
            f"{tally.beyond_grid:,} visibilities ({share:.2%}) lie beyond the image's uv grid and "
            "were dropped: a smaller --cell would keep them."
        )
    return losses


def _too_wide(used: np.ndarray) -> list[str]:
    low, high = used.min(), used.max()
    if (high - low) / ((high + low) / 2) <= _WIDEST_BAND:
        return []
    change = 1 - (high / low) ** _USUAL_SPECTRAL_INDEX
    needed = math.ceil((high - low) / low / _WIDEST_BAND)
    return [
        f"The band is wide ({low / 1e6:.0f} to {high / 1e6:.0f} MHz): a source of spectral index "
        f"{_USUAL_SPECTRAL_INDEX} fades by {change:.0%} across it, which one image cannot fit, and "
        f"that limits the dynamic range. Split it with at least {needed} times the --bands."
    ]
