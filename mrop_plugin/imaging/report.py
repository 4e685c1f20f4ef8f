"""The last step of `mrop image`: its files and its figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin import files
from mrop_plugin.compression.description import describe
from mrop_plugin.imaging.band_warnings import band_warnings
from mrop_plugin.imaging.bands import BandImages, Job
from mrop_plugin.imaging.outputs import Check, Plane, Written, mfs_plane, write_plane
from mrop_plugin.imaging.result import BandResult, ImageResult
from mrop_plugin.products.picture import Painter, Picture
from mrop_plugin.units import ARCSEC
from mrop_plugin.usara import SolverSettings
from mrop_plugin.usara.gauge import limited_by_errors, robust_rms
from mrop_plugin.warning_texts import across_bands


def write_products(
    prefix: Path,
    job: Job,
    solver: SolverSettings,
    images: Sequence[BandImages],
    checks: Sequence[Check | None] | None,
    resumed: int | None,
    paint: Painter,
) -> ImageResult:
    """`resumed` counts the cycles that checkpoints gave, if --resume asked for them."""
    metadata, cell, count = job.contents.metadata, job.grid.cell, len(images)
    planes = list(map(Plane, metadata.bands, images, checks or [None] * count))
    mfs = mfs_plane(planes)
    picture = _picture(job, mfs.images, images, solver.signed)
    png = paint(picture)
    written = write_plane(f"{prefix}-MFS" if count > 1 else str(prefix), mfs, metadata, cell)
    overall = _band_result(mfs, written)
    bands = [overall] if count == 1 else []
    for number, plane in enumerate(planes if count > 1 else ()):
        beam = None if plane.record.blocks else written.beam
        own = write_plane(f"{prefix}-{number:04d}", plane, metadata, cell, beam)
        bands.append(_band_result(plane, own))

    summary = Path(f"{prefix}-summary.png")
    with files.atomic(summary) as temporary:
        temporary.write_bytes(png())

    warnings = [*metadata.warnings, *_left_over(prefix, count)]
    warnings += ["There was no checkpoint to resume from, so it started afresh."] * (resumed == 0)
    warnings += across_bands(
        [band_warnings(*own, solver) for own in zip(planes, bands, strict=True)]
    )
    overall = replace(
        overall,
        paths={**overall.paths, "summary": summary},
        cycles=max(band.cycles for band in bands),
        points=None if overall.points is None else max(band.points or 0 for band in bands),
        warnings=tuple(warnings),
    )
    return ImageResult(
        **vars(overall),
        archive=describe(job.contents),
        bands=tuple(bands),
        resumed_cycles=resumed or 0,
        _picture=picture,
    )


def _picture(job: Job, overall: BandImages, bands: Sequence[BandImages], signed: bool) -> Picture:
    metadata = job.contents.metadata
    method = f"{metadata.sensing}, noise factor {metadata.noise_factor:.2f}"
    title, cell = f"{metadata.observation.field} ({method})", job.grid.cell
    if overall.model is None or overall.residual is None:
        return Picture("dirty_figure", (overall.dirty, overall.psf, cell, title))
    histories = [band.history for band in bands]
    return Picture(
        "summary_figure", (overall.model, overall.residual, cell, histories, title, signed)
    )


def _left_over(prefix: Path, bands: int) -> list[str]:
    """An earlier run's further bands could be taken for this one's."""
    if not (first := Path(f"{prefix}-{bands if bands > 1 else 0:04d}-dirty.fits")).exists():
        return []
    return [f"{first.name} and its like are from an earlier run with other bands: remove them."]


def _band_result(plane: Plane, written: Written) -> BandResult:
    images, check, beam = plane.images, plane.check, written.beam
    model, residual, restored = images.model, images.residual, written.arrays.get("image")
    limited = None
    if images.level is not None and residual is not None:
        level = min(images.level, robust_rms(residual))
        limited = limited_by_errors(level, plane.record.image_noise)
    return BandResult(
        paths=written.paths,
        frequency_hz=plane.record.frequency,
        flux_jy=None if model is None else float(model.sum(dtype=float)),
        peak_jy=float((images.dirty if restored is None else restored).max()),
        residual_rms_jy=None if residual is None else _rms(residual),
        expected_rms_jy=plane.record.image_noise,
        against_rms_jy=_rms(check.residual) if check else None,
        against_expected_rms_jy=check.expected_rms if check else None,
        reduced_chi2=None if model is None else images.reduced_chi2,
        noise_factor=plane.record.noise_factor,
        converged=None if model is None else images.converged,
        cycles=len(images.history),
        points=None if model is None else len(images.points),
        error_level_jy=images.level,
        limited_by_errors=limited,
        beam_major_arcsec=beam.major / ARCSEC,
        beam_minor_arcsec=beam.minor / ARCSEC,
        beam_angle_deg=math.degrees(beam.angle),
        dirty=images.dirty,
        psf=images.psf,
        model=model,
        residual=residual,
        image=restored,
        against=check.residual if check else None,
    )


def _rms(image: np.ndarray) -> float:
    return math.sqrt((image.astype(float) ** 2).mean())
