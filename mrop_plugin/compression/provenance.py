"""What an archive says of the Measurement Sets that it came from, and of what was lost."""

import dataclasses
import math

import numpy as np

from mrop_plugin.archive.metadata import BandRecord, Metadata, Observation, Origin
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.sealing import (
    SOFTWARE,
    dropped_warnings,
    noise_warnings,
    outlier_warnings,
)
from mrop_plugin.compression.sizing import Choice, advice
from mrop_plugin.compression.survey import Scope, Survey
from mrop_plugin.coverage.outliers import SIGMAS, Outliers
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.ms.reader import Reader
from mrop_plugin.ms.tally import Tally
from mrop_plugin.sensing.registry import provider
from mrop_plugin.warning_texts import across_bands

_USUAL_SPECTRAL_INDEX = -0.7
_WIDEST_BAND = 0.25


def describe(
    scope: Scope,
    recipe: Recipe,
    found: Survey,
    choice: Choice,
    bands: list[tuple[BandRecord, Outliers]],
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
        tally.zeros,
        tally.zero_uvw,
        scope.reader.keep_placeholders,
        recipe.clip,
    )
    each_band: list[list[str]] = [[] for _ in bands]
    for own, (record, outliers), sampling, model in zip(
        each_band, bands, found.samplings, choice.models, strict=True
    ):
        if sampling and model:
            own += advice(model, sampling, record.noise_factor) + noise_warnings(record)
            if not recipe.clip:
                own += outlier_warnings(record, outliers, f"flag them, or add --clip {SIGMAS:g}")
    warnings = reading_warnings(scope, found) + across_bands(each_band)
    sensing = choice.name, provider(choice.name), choice.reason, recipe.seed
    settings = scope.geometry, recipe.weighting, observation_record(dataset, tally), origin
    records = tuple(dataclasses.replace(own, outliers=far.count) for own, far in bands)
    return Metadata(SOFTWARE, *sensing, *settings, records, tuple(warnings))


def observation_record(dataset: Dataset, tally: Tally) -> Observation:
    frames = {source.setup.spectral_frame for source in dataset.used(tally)}
    return Observation(
        dataset.centre,
        dataset.field,
        dataset.telescope,
        tally.start_time,
        frames.pop() if len(frames) == 1 else None,
        tuple(dataset.antennas),
        tuple(map(tuple, np.nan_to_num(dataset.positions, posinf=0, neginf=0).round(3).tolist())),
    )


def reading_warnings(scope: Scope, found: Survey) -> list[str]:
    """What was left out of the observation, and what limits an image of it."""
    each_band = [
        _too_wide(np.concatenate([start.frequencies for start in sampling.starts]))
        if sampling
        else ["Everything in it is flagged or unusable, so its image is blank."]
        for sampling in found.samplings
    ]
    return [*scope.dataset.warnings, *_losses(found.tally, scope.reader), *across_bands(each_band)]


def _losses(tally: Tally, reader: Reader) -> list[str]:
    if reader.keep_placeholders:
        losses = ["Every unflagged sample is exactly zero in one hand or both: the zeros are kept."]
        losses += dropped_warnings(tally.not_finite)
    else:
        losses = dropped_warnings(tally.not_finite, tally.zeros, tally.zero_uvw)
    if reader.clip and (count := sum(outliers.count for outliers in tally.outliers)):
        share = count / (count + sum(tally.usable))
        losses.append(f"--clip {reader.clip:g} left out {count:,} outliers ({share:.3%}).")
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
