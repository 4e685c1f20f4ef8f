"""Warnings that an image is not of the frequency in its header, which is its band's centre."""

from collections.abc import Iterator, Sequence

import numpy as np

from mrop_plugin.core.warnings import Message, across_bands
from mrop_plugin.imaging.outputs import BandProduct

# With the weight off centre by this part of the frequency, a flux at half power is a tenth out.
_LOPSIDED = 0.05
# With no channel within this part, a flux is a guess. Interference leaves narrower gaps.
_GAP = 0.1
# A band that is off by this part of the span of all the bands changes a slope across them, such as
# a rotation measure, by as much. It must also be off by the second, a part of its frequency.
_OF_SPAN, _LEAST = 0.03, 1e-3


def of_the_frequencies(bands: Sequence[BandProduct], mfs: BandProduct, one_sky: bool) -> list[str]:
    """For one Stokes plane, whose bands were solved as `one_sky` or else each alone."""
    centres = [band.record.frequency for band in bands if band.record.partitions]
    warnings = [*_of_a_gap(mfs), *(_of_one_sky(mfs) if one_sky else ())]

    def of_a_band(product: BandProduct, span: float) -> list[str]:
        return [*_of_a_gap(product)] or ([] if one_sky else [*_of_a_flat_band(product, span)])

    if len(bands) == 1:
        return warnings or of_a_band(mfs, 0)
    return [*warnings, *across_bands([of_a_band(band, np.ptp(centres)) for band in bands])]


def _of_a_gap(product: BandProduct) -> Iterator[str]:
    record, frequencies = product.record, product.images.channels.frequencies
    centre = record.frequency
    below, above = frequencies[frequencies <= centre], frequencies[frequencies >= centre]
    if not (len(below) and len(above)) or len(frequencies) == 1:
        return
    half_width = min(frequencies[0] - record.low, np.diff(frequencies).min() / 2)
    if min(centre - below[-1], above[0] - centre) - half_width > _GAP * centre:
        yield Message(
            "The image is for {:.0f} MHz, in a gap of the data from {:.0f} to {:.0f} MHz. Its "
            "fluxes may be far out, for bright sources too: measure them in bands that hold "
            "data, or image each side alone.",
            centre / 1e6,
            below[-1] / 1e6,
            above[0] / 1e6,
        )


def _of_one_sky(mfs: BandProduct) -> Iterator[str]:
    mean, centre = mfs.images.channels.mean, mfs.record.frequency
    if abs(mean / centre - 1) > _LOPSIDED:
        yield Message(
            "The data's weight is centred on {:.0f} MHz, and the image is for {:.0f} MHz. "
            "Faint sources keep the flux that they have at the first, which also biases their "
            "correction for the primary beam: measure them in the bands' images, or leave "
            "out flagged channels with --spw.",
            mean / 1e6,
            centre / 1e6,
        )


def _of_a_flat_band(product: BandProduct, span: float) -> Iterator[str]:
    mean, centre = product.weighted_frequency, product.record.frequency
    limit = _LOPSIDED * centre
    if span:
        limit = min(limit, max(_OF_SPAN * span, _LEAST * centre))
    if abs(mean - centre) > limit:
        yield Message(
            "The data's weight is centred on {:.1f} MHz, and the image's frequency axis says "
            "{:.1f} MHz. For a spectrum or a rotation measure, use the first, which is the "
            "card WTFREQ.",
            mean / 1e6,
            centre / 1e6,
        )
