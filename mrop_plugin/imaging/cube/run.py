"""The steps of `mrop image` for a cube."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.units import ARCSEC
from mrop_plugin.core.warnings import across_planes
from mrop_plugin.imaging.cube.axis import axis_of
from mrop_plugin.imaging.cube.continuum import Continuum, fit_continuum
from mrop_plugin.imaging.cube.dirty import dirty_cube
from mrop_plugin.imaging.cube.lines import Baseline
from mrop_plugin.imaging.cube.result import CubeResult
from mrop_plugin.imaging.cube.writing import CubePlane, WrittenCube
from mrop_plugin.imaging.file_names import continuum_prefix
from mrop_plugin.imaging.report import described, run_warnings
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.run import Run
from mrop_plugin.products.picture import Painter, Picture

_DRAWING = "mrop_plugin.products.cube_picture"


def make_cube(run: Run, paint: Painter) -> CubeResult:
    joined, order = run.jobs[0].joined, run.asked.continuum
    axis, warnings = axis_of(joined, run.rest_frequency)
    continuum = None if order is None else fit_continuum(run, axis, order)
    written, beam = dict[str, WrittenCube](), None
    for job in continuum.jobs if continuum else run.jobs:
        dirty = continuum.dirty if continuum and not written else dirty_cube(run, job, axis)
        baseline, beam = None, beam or dirty.beam
        if continuum and (free := continuum.free & np.isfinite(dirty.noises)).any():
            baseline = Baseline(dirty, dirty.noises, free, order or 0)
        written[job.stokes] = CubePlane(run, job, axis, dirty, baseline, beam).write()

    first, products = written[run.jobs[0].stokes], run.products(run.jobs[0])
    shown = (
        first.integrated,
        first.spectrum,
        axis.frequencies,
        axis.rest_frequency,
        joined.grid.cell,
    )
    free = continuum.free if continuum else np.zeros(axis.count, bool)
    title = f"{joined.metadata.observation.field}, {axis.frame or 'in no known frame'}"
    picture, paths = (
        Picture("cube_figure", (*shown, free, title), _DRAWING),
        dict(first.result.paths),
    )
    if not run.asked.no_picture:
        with run.outputs.new(
            paths.setdefault("summary", Path(f"{run.prefix}-summary.png"))
        ) as hidden:
            hidden.write_bytes(paint(picture)())
    apart = continuum.run.write(continuum.imaged, None, paint) if continuum else None
    said = [*run_warnings(run.jobs[0], products), *run.warnings, *warnings]
    said += across_planes({stokes: cube.result.warnings for stokes, cube in written.items()})
    said += _of_the_continuum(continuum, apart, said)
    said += _left_over(run, paths, bool(continuum))
    planes = {stokes: cube.result for stokes, cube in written.items()}
    converged = first.result.converged and all(plane.converged for plane in planes.values())
    archives = described(run.archives, joined)
    run.outputs.publish()
    for job in continuum.run.jobs if continuum else ():
        job.checkpoints.clear()
    return CubeResult(
        **vars(replace(first.result, paths=paths, converged=converged, warnings=tuple(said))),
        archive=archives[0],
        archives=archives,
        size=joined.grid.size,
        cell_arcsec=joined.grid.cell / ARCSEC,
        weighting=products.weighting,
        resumed_cycles=0,
        terms=0,
        primary_beam=products.primary.name if products.primary else None,
        stokes="".join(planes),
        planes=planes,
        depolarising_rm=None,
        pointings=len(joined.mosaic.pointings) if joined.mosaic else 1,
        _picture=picture,
        channels=axis.count,
        first_frequency_hz=axis.first,
        channel_width_hz=axis.step,
        spectral_frame=axis.frame,
        rest_frequency_hz=axis.rest_frequency,
        solved_channels=first.solved,
        line_free=axis.spelt(free) if continuum else None,
        line_free_channels=tuple(np.flatnonzero(free).tolist()),
        continuum=apart,
    )


def _of_the_continuum(
    continuum: Continuum | None, apart: ImageResult | None, said: list[str]
) -> list[str]:
    """Its warnings, but for those that the cube has `said` already."""
    if not (continuum and apart):
        return []
    own = (text for text in apart.warnings if text not in said)
    return continuum.warnings + [f"Continuum: {text}" for text in own]


def _left_over(run: Run, written: dict[str, Path], has_continuum: bool) -> list[str]:
    """An earlier run's files could be taken for this one's."""
    stem = str(written["dirty"]).removesuffix("dirty.fits")
    paths = [Path(f"{run.prefix}-summary.png")]
    if "image" in written:
        paths += [Path(f"{stem}{kind}.fits") for kind in ("pbcor", "noise", "alpha")]
        paths += [Path(f"{continuum_prefix(run.prefix)}-psf.fits")] * (not has_continuum)
    old = (path for path in paths if path not in written.values() and path.exists())
    return [f"{path.name} and its like are from an earlier run: remove them." for path in old]
