"""Writing the images of one band or several, under the names that WSClean would use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.archive.metadata import BandRecord, Metadata
from mrop_plugin.imaging.bands import BandImages
from mrop_plugin.products.beam import Beam, fit_beam, restore
from mrop_plugin.products.fits import ImageHeader, write_image
from mrop_plugin.products.sources import write_sources


@dataclass(frozen=True, eq=False)
class Check:
    """A band's residual against the uncompressed data, and the rms that noise would leave.

    `placeholders` counts, in all bands, the zeros that the archive took for data without a word.
    """

    residual: np.ndarray
    expected_rms: float
    visibilities: int
    placeholders: int = 0


@dataclass(frozen=True, eq=False)
class Plane:
    """One band, or the mean of all, with everything that its files say."""

    record: BandRecord
    images: BandImages
    check: Check | None
    is_mean: bool = False


@dataclass(frozen=True, eq=False)
class Written:
    arrays: dict[str, np.ndarray]
    paths: dict[str, Path]
    beam: Beam


def mfs_plane(planes: Sequence[Plane]) -> Plane:
    """The bands' mean, weighted by their sums of imaging weights, without the blank ones."""
    if len(planes) == 1:
        return planes[0]
    live = [plane for plane in planes if plane.record.blocks]
    records, images = [p.record for p in live], [p.images for p in live]
    shares = np.array([record.weight for record in records])
    shares /= shares.sum()

    def mean(arrays: list) -> Any:
        return sum(np.float32(share) * array for share, array in zip(shares, arrays, strict=True))

    def in_quadrature(values: list[float]) -> float:
        return float(np.linalg.norm(shares * values))

    noise = in_quadrature([record.image_noise for record in records])
    uncompressed = in_quadrature([record.image_noise / record.noise_factor for record in records])
    record = BandRecord(
        min(record.low for record in records),
        max(record.high for record in records),
        settings=replace(records[0].settings, measurements=sum(r.measurements for r in records)),
        visibilities=sum(record.visibilities for record in records),
        noise_factor=noise / uncompressed if uncompressed else math.nan,
        corner_noise_factor=max(record.corner_noise_factor for record in records),
        image_noise=noise,
    )
    solved = images[0].model is not None
    levels = [band.level for band in images if band.level is not None]
    combined = BandImages(
        mean([band.dirty for band in images]),
        mean([band.psf for band in images]),
        mean([band.model for band in images]) if solved else None,
        mean([band.residual for band in images]) if solved else None,
        mean([band.unmodelled for band in images]) if solved else None,
        converged=all(band.converged for band in images),
        reduced_chi2=float(shares @ [band.reduced_chi2 for band in images]),
        level=in_quadrature(levels) if levels else None,
    )
    checks = [plane.check for plane in live if plane.check]
    check = None
    if checks:
        expected = in_quadrature([own.expected_rms for own in checks])
        usable = sum(plane.check.visibilities for plane in planes if plane.check)
        check = Check(mean([own.residual for own in checks]), expected, usable)
    return Plane(record, combined, check, is_mean=True)


def write_plane(
    prefix: str, plane: Plane, metadata: Metadata, cell: float, beam: Beam | None = None
) -> Written:
    """`beam` is for a blank band, which has no PSF to fit."""
    images = plane.images
    beam = beam or fit_beam(images.psf, cell)
    arrays = {"dirty": images.dirty, "psf": images.psf}
    if images.model is not None and images.residual is not None and images.unmodelled is not None:
        restored = restore(images.model, images.unmodelled, beam, cell).astype(np.float32)
        arrays |= {"model": images.model, "residual": images.residual, "image": restored}
    if plane.check:
        arrays["against"] = plane.check.residual
    header = _header(plane, metadata, cell)
    paths = {kind: Path(f"{prefix}-{kind}.fits") for kind in arrays}
    for kind, array in arrays.items():
        if kind == "model":
            write_image(paths[kind], array, header, "JY/PIXEL")
        else:
            write_image(paths[kind], array, header, "JY/BEAM", beam)
    # Each band has points of its own, so a list for their mean would hold every source many times.
    if images.model is not None and not plane.is_mean:
        paths["sources"] = Path(f"{prefix}-sources.txt")
        write_sources(paths["sources"], images.points, images.model.shape, header)
    return Written(arrays, paths, beam)


def _header(plane: Plane, metadata: Metadata, cell: float) -> ImageHeader:
    record, images, observation = plane.record, plane.images, metadata.observation
    cards = (
        ("SENSING", metadata.sensing, "sensing model"),
        ("NMEAS", record.measurements, "measurements"),
        ("NVIS", record.visibilities, "usable visibilities"),
        ("NOISEFAC", record.noise_factor, "noise factor of the compression"),
        ("NOISECOR", record.corner_noise_factor, "the same in the image's corners"),
        ("NOISERMS", record.image_noise, "[Jy/beam] expected noise at the centre"),
        ("WEIGHTNG", str(metadata.weighting), ""),
        ("CONVERGD", None if images.model is None else images.converged, "uSARA converged"),
        ("ERRLEVEL", images.level, "[Jy/beam] rms at which the threshold stopped"),
        ("CHI2RED", images.reduced_chi2, "reduced chi-square of the model"),
    )
    return ImageHeader(
        cell,
        observation.centre,
        record.frequency,
        record.high - record.low,
        observation.field,
        observation.telescope,
        observation.start_time,
        observation.spectral_frame,
        cards,
    )
