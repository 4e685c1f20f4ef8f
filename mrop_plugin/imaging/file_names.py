"""The names of an imaging run's files, which are those that WSClean would use."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

from mrop_plugin.core.limits import MAX_TERMS
from mrop_plugin.imaging.job import Job
from mrop_plugin.products.model_files import term_path
from mrop_plugin.products.outside_file import outside_path


def band_stem(prefix: Path, band: int | None, bands: int) -> str:
    """How the files of that `band` start, or with None those of all the `bands` together."""
    middle = "-MFS" if band is None else f"-{band:04d}"
    return f"{prefix}{middle * (bands > 1)}"


def planned_files(prefix: Path, jobs: Sequence[Job], beam: bool, against: bool) -> Iterator[Path]:
    """All that the `jobs` may write or remove, with a primary `beam` and with --`against`."""
    first, stokes = jobs[0], "".join(job.stokes for job in jobs)
    count, solving = len(first.joined.bands), bool(first.solver)
    stems = {band_stem(prefix, band, count) for band in (None, *range(count))}
    letters = [""] if stokes == "I" else [f"-{plane}" for plane in stokes]
    kinds = ["dirty", "psf", *["pb"] * beam, *["against"] * against]
    kinds += ["model", "residual", "image", *["pbcor"] * beam] * solving
    endings = [f"{letter}-{kind}.fits" for letter, kind in product(letters, kinds)]
    endings += ["-psf.fits"]
    if solving and "QU" in stokes:
        endings += ["-polint.fits", "-polangle.fits"]
    yield from (Path(stem + ending) for stem, ending in product(sorted(stems), endings))
    for letter in letters if solving else ():
        yield Path(f"{band_stem(prefix, None, count)}{letter}-noise.fits")
    if solving and "I" in stokes:
        yield Path(f"{prefix}-sources.ecsv")
        yield outside_path(prefix)
        yield from (Path(f"{stem}-sources.txt") for stem in sorted({*stems, str(prefix)}))
    if first.terms not in (0, 1):
        yield from (Path(f"{prefix}-{kind}.fits") for kind in ("alpha", "alpha-error"))
        yield from (term_path(f"{prefix}{letters[0]}", power) for power in range(MAX_TERMS))
    for job in jobs if solving else ():
        yield from job.checkpoints.paths


def continuum_prefix(prefix: Path) -> Path:
    return Path(f"{prefix}-continuum")


def cube_files(prefix: Path, job: Job, planes: str, beam: bool) -> dict[str, Path]:
    """By kind, for a `job` among those Stokes `planes`, with or without a primary `beam`."""
    letter = f"-{job.stokes}" * (planes != "I")
    kinds = ["dirty", "psf", *["pb"] * beam]
    kinds += ["model", "residual", "image", *["pbcor"] * beam] * bool(job.solver)
    paths = {kind: Path(f"{prefix}{letter}-{kind}.fits") for kind in kinds}
    # As for any image, the first plane's PSF has no letter.
    return paths | ({"psf": Path(f"{prefix}-psf.fits")} if job.stokes == planes[0] else {})
