"""Warnings of what an archive has left out, or has kept and should not have."""

import math

import numpy as np

from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.compression.scope import Scope
from mrop_plugin.compression.survey import Survey
from mrop_plugin.core.warnings import WIDE_BAND, Message, across_bands, across_planes
from mrop_plugin.io.outliers import Outliers
from mrop_plugin.io.reader import Reader
from mrop_plugin.io.tally import Tally

# A rise in the noise by less is not worth a warning: it is 4% of the observing time.
_WORTH_CLIPPING = 1.02
_WIDEST_BAND = 0.25

COPIES = (
    "Every sample is exactly zero, since the two hands are copies of each other. So a blank image "
    "says nothing of the sky."
)


def noise_warnings(record: BandRecord) -> list[str]:
    if record.noise_measured:
        return []
    return [
        "Too few non-zero samples have neighbours in time or frequency to measure the noise, so "
        "the weights are taken to be 1/σ². If they are lower, the model will stop short of faint "
        "sources: then lower --reg-scale when imaging."
    ]


def outlier_warnings(record: BandRecord, outliers: Outliers, remedy: str) -> list[str]:
    """For outliers that are in the measurements."""
    if not record.noise_measured:
        return []
    factor = outliers.noise_factor(record.noise, record.visibilities)
    if factor < _WORTH_CLIPPING:
        return []
    return [
        Message(
            "Outliers, such as interference leaves, raise the image's noise about {:,.2f} times "
            "({:,} of {:,} samples). An archive keeps them for good: {}.",
            factor,
            outliers.count,
            record.visibilities,
            remedy,
        )
    ]


def dropped_warnings(not_finite: int, zeros: int = 0, zero_uvw: int = 0) -> list[str]:
    """For unflagged visibilities that held no measurement."""
    counted = (
        (zeros, "were exactly zero, as from a dead antenna or a drop-out"),
        (zero_uvw, "had a UVW of zero, as placeholders for lost integrations do"),
        (not_finite, "were not finite (NaN)"),
    )
    return [
        Message("{:,} unflagged samples {}, and were dropped.", n, cause)
        for n, cause in counted
        if n
    ]


def reading_warnings(scope: Scope, found: list[Survey]) -> list[str]:
    """What was left out of the observation, and what limits an image of it."""
    planes = {plane.stokes: _of_a_plane(plane, scope.reader) for plane in found}
    return [*scope.dataset.warnings, *across_planes(planes)]


def _of_a_plane(found: Survey, reader: Reader) -> list[str]:
    each_band = [
        _too_wide(band.summary.passband.frequencies)
        if band
        else ["Everything in it is flagged or unusable, so its image is blank."]
        for band in found.bands
    ]
    return [*_losses(found.tally, reader), *across_bands(each_band)]


def _losses(tally: Tally, reader: Reader) -> list[str]:
    if reader.keep_placeholders:
        losses = ["Every unflagged sample is exactly zero in one hand or both: the zeros are kept."]
        losses += dropped_warnings(tally.not_finite)
    else:
        losses = dropped_warnings(tally.not_finite, tally.zeros, tally.zero_uvw)
    if reader.clip and (count := sum(outliers.count for outliers in tally.outliers)):
        share = count / (count + sum(tally.usable))
        losses.append(
            Message("--clip {:g} left out {:,} outliers ({:.3%}).", reader.clip, count, share)
        )
    if tally.beyond_grid:
        share = tally.beyond_grid / (tally.beyond_grid + sum(tally.usable))
        losses.append(
            Message(
                "{:,} visibilities ({:.2%}) lie beyond the image's uv grid and were dropped: a "
                "smaller --cell would keep them.",
                tally.beyond_grid,
                share,
            )
        )
    return losses


def _too_wide(used: np.ndarray) -> list[str]:
    low, high = used.min(), used.max()
    if (high - low) / ((high + low) / 2) <= _WIDEST_BAND:
        return []
    needed = math.ceil((high - low) / low / _WIDEST_BAND)
    return [
        Message(
            "{} ({:.0f} to {:.0f} MHz): `image` can follow only a smooth spectrum within it, and "
            "none for dirty or bda. Splitting it, with D shared out between the parts, keeps more "
            "and is no noisier: use at least {} times the --bands.",
            WIDE_BAND,
            low / 1e6,
            high / 1e6,
            needed,
        )
    ]
