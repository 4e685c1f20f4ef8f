"""What an export says of itself: its warnings, and its history."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from mrop_plugin import __version__
from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.stokes import held_by
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_angle
from mrop_plugin.core.warnings import MOVING_CENTRE, Message
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.products.model import SkyModel

IRREGULAR = (
    "Most baselines have times of their own, so no rows were added to give every time the same "
    "baselines. DP3 needs that, and may refuse the set."
)


def kept_in_corners(bands: Sequence[OpenBand]) -> float:
    """The least part of its peak that a source keeps, if bins' means stand in for visibilities."""
    responses = [(band.summary.response, band.sampling.coverage.fov) for band in bands]
    return min(response.worst(fov) if response else 1.0 for response, fov in responses)


def losses(bands: Sequence[OpenBand], kept: float | None) -> Iterator[str]:
    metadata = bands[0].contents.metadata
    if kept is not None and kept < 0.9995:
        yield Message(
            "With no --model, all the samples of a bin get its mean, which smears the "
            "field's edges: a source in a corner loses {:.1%} of its peak, and one half as "
            "far out about {:.1%}. To restore them, give --model the prefix of `image`.",
            1 - kept,
            (1 - kept) / 4,
        )
    if kept is not None and any(
        band.sampling.gains and band.sampling.coverage.average for band in bands
    ):
        yield (
            "With no --model, gains that change within a bin are only partly taken out: give "
            "--model the prefix of `selfcal`."
        )
    if any(band.model.folded_power() for band in bands):
        yield Message(
            "The archive is projected, so each sample holds a share of all the others' "
            "residuals. Image the set with the archive's own weights ({}), which give a noise "
            "factor of {:.2f}; others give more. Its WEIGHT is the original's, and "
            "understates the noise. Do not flag or calibrate it.",
            metadata.weighting,
            metadata.noise_factor,
        )
        if kept is not None:
            yield (
                "With no --model, projection spreads the sky itself over all the samples, like "
                "noise, which limits the dynamic range: give --model the prefix of `image`."
            )
    held = sum(band.summary.layout.samples for band in bands)
    if held < (read := sum(band.record.visibilities for band in bands)):
        yield Message(
            "The archive kept only {:,} of {:,} usable visibilities: the rest are lost.", held, read
        )


def gaps(contents: Contents, hands: Sequence[str]) -> Iterator[str]:
    """What the set must say, though the archive does not."""
    metadata = contents.metadata
    lacking = named(plane for plane in held_by(hands) if plane not in metadata.stokes)
    if lacking and (metadata.stokes != "I" or len(hands) > 2):
        yield f"The archive does not keep Stokes {lacking}, which the set holds as zero."
    if any(band.settings.average for band in metadata.bands) or not contents.model.keeps_bins():
        yield (
            "Never run CASA's statwt on this set, nor anything else that weights by the scatter: "
            "neighbouring visibilities share their noise. Its weights are right as they stand."
        )
    if any(MOVING_CENTRE in text for text in metadata.warnings):
        yield (
            "The original's phase centre moves, but the archive does not keep its ephemeris. So "
            "the set's stands still, and only offsets from it are right."
        )
    if metadata.details is None:
        yield (
            "The archive does not record intervals, scans, spectral windows, feeds or mounts, so "
            "they are guessed, and the hands are called XX and YY."
        )
    if not metadata.subtables and metadata.origin.paths:
        several = (
            " Its nights are guessed from the gaps, and an antenna that moved between them has "
            "only one of its positions."
        )
        yield (
            "The archive does not keep the original's subtables, so the set has no rest "
            "frequencies, and may lack some of its correlations."
        ) + several * (len(metadata.origin.paths) > 1)
    if not any(map(math.fsum, metadata.observation.positions)):
        yield "The archive does not record the antennas' positions, which CASA needs: they are 0."


def history(
    contents: Contents,
    skies: Mapping[str, SkyModel],
    less: Mapping[str, SkyModel],
    gains: Path | None,
    chosen: Selection,
) -> Iterator[str]:
    metadata, origin = contents.metadata, contents.metadata.origin
    yield (
        f"Written by mrop export (mrop-plugin {__version__}) from {contents.path.name}, an "
        f"archive whose checksum is {contents.checksum}. These are not the original visibilities."
    )
    read = ", ".join(f"{c} of {p}" for c, p in zip(origin.columns, origin.paths, strict=False))
    taken = "".join(f", {name} {text}" for name, text in origin.selection.items() if text)
    yield f"The archive was made by {metadata.software} from {read or 'an accumulator'}{taken}."
    for tables in metadata.subtables:
        for project in dict.fromkeys(filter(None, tables.column("OBSERVATION", "PROJECT"))):
            yield f"The original's PROJECT was {project}."
    grid, average = metadata.geometry, max(band.settings.average or 0 for band in metadata.bands)
    yield (
        f"It holds Stokes {named(metadata.stokes)} as {metadata.sensing}, averaged over "
        f"{average:g} uv cells of a field of {format_angle(grid.field_of_view)}, with weights "
        f"{metadata.weighting} and a noise factor of {metadata.noise_factor:.3f}."
    ) + " The parallel hands here hold Stokes I." * (metadata.stokes == "I")
    for what, models in (("The model is", skies), ("The sky that was subtracted is", less)):
        if names := [band.path.name for sky in models.values() for band in sky.bands]:
            yield f"{what} {', '.join(names)}."
    if str(chosen):
        yield f"Only the bins that {chosen} leaves were written."
    if gains:
        yield f"The data and the weights are calibrated with the gains in {gains.name}."
