"""One Stokes plane of a cube: its models, and its files, which are written a plane at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.noise import limited_by_errors, robust_rms
from mrop_plugin.core.progress import track
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.imaging.cube.axis import Axis, Slab, slabs_of
from mrop_plugin.imaging.cube.dirty import DirtyCube, for_each_slab
from mrop_plugin.imaging.cube.lines import Baseline, excess
from mrop_plugin.imaging.cube.planes import DirtyPlane, SlabWork, SolvedPlane
from mrop_plugin.imaging.file_names import cube_files
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.result import PlaneResult
from mrop_plugin.imaging.run import Run
from mrop_plugin.products.beam import Beam, restore
from mrop_plugin.products.common_beam import widened
from mrop_plugin.products.fits import ImageHeader, cube_writer, mapped_cube
from mrop_plugin.products.model_files import CONTINUUM_CARD, CUBE_CARD
from mrop_plugin.products.mosaic_table import append_pointings
from mrop_plugin.products.primary_beam import CUT_OFF
from mrop_plugin.solvers.convolution import rms

# A plane goes to the solver from this part of the height that is surely a source.
_WORTH_SOLVING = 0.95
# The integrated line takes the pixels where the model is over so many times the noise.
_IN_THE_LINE = 1.0
# AIPS's codes for the frames, for velocities by the radio convention.
_VELREF = {"LSRK": 257, "BARYCENT": 258, "TOPOCENT": 259}
_UNITS = {"model": "JY/PIXEL", "pb": ""}


@dataclass(frozen=True, eq=False)
class WrittenCube:
    """The result and the summaries of one Stokes plane of a cube, once it is written.

    `integrated` [y, x] is the line's sum over the planes. `spectrum` is its flux in each.
    """

    result: PlaneResult
    solved: int
    integrated: np.ndarray
    spectrum: np.ndarray


class CubePlane:
    """Solves and writes the cube of one Stokes plane, which is one `job`.

    The `baseline` is what the continuum's model has left in its `dirty` cube.
    """

    def __init__(
        self,
        run: Run,
        job: Job,
        axis: Axis,
        dirty: DirtyCube,
        baseline: Baseline | None,
        beam: Beam,
    ) -> None:
        self._run, self._job, self._axis, self._beam = run, job, axis, beam
        self._cube, self._baseline, self._grid = dirty, baseline, job.joined.grid
        self._products = run.products(job)
        self._integrated = np.zeros(self._grid.shape, np.float32)
        self._figures: dict[str, np.ndarray] = {
            name: np.full(axis.count, np.nan)
            for name in ("flux", "line", "peak", "rms", "level", "chi2")
        }
        self._solved: list[tuple[bool, int]] = []
        self._negative: list[int] = []

    def write(self) -> WrittenCube:
        products, shape = self._products, (self._axis.count, *self._grid.shape)
        paths = cube_files(self._run.prefix, self._job, products.planes, bool(products.primary))
        hidden, header = dict[str, Path](), self._header()
        with ExitStack() as stack:
            writers = {}
            for kind, path in paths.items():
                hidden[kind] = stack.enter_context(products.outputs.new(path))
                described = _UNITS.get(kind, "JY/BEAM"), None if kind in _UNITS else self._beam
                writers[kind] = stack.enter_context(
                    cube_writer(hidden[kind], shape, header, *described)
                )
            for images in track(self._planes(), "Writing channels", self._axis.count):
                for kind, write in writers.items():
                    write(images.get(kind, np.full(shape[1:], np.nan if kind != "model" else 0)))
                self._run.disk_cache.release()
        if products.mosaic and "model" in hidden:
            append_pointings(hidden["model"], products.mosaic)
        result = self._result(paths, {kind: mapped_cube(path) for kind, path in hidden.items()})
        return WrittenCube(result, len(self._solved), self._integrated, self._figures["line"])

    def _dirty(self, number: int) -> np.ndarray:
        dirty = self._cube[number]
        return dirty - self._baseline.at(number) if self._baseline else np.array(dirty)

    def _planes(self) -> Iterator[dict[str, np.ndarray]]:
        """The images of each in turn; none for one that has no data."""
        slabs = slabs_of(self._job.joined, self._axis)
        longest, tasks = max(len(slab.planes) for slab in slabs), _Tasks(slabs, self._worth_solving)
        each = for_each_slab(self._run, self._job, self._axis, SlabWork.solved, tasks, longest)
        for slab, solved in zip(slabs, each, strict=True):
            power = self._power(slab)
            for number in slab.planes:
                plane = self._cube.planes.get(number)
                yield self._images(number, plane, solved.get(number), power) if plane else {}

    def _worth_solving(self, slab: Slab) -> dict[int, np.ndarray]:
        if not (solver := self._job.solver):
            return {}
        cube, found = self._cube, {}
        for number in filter(cube.planes.__contains__, slab.planes):
            dirty, where = self._dirty(number), (cube.noises[number], cube.beam_pixels)
            if excess(dirty, *where, solver.signed) > _WORTH_SOLVING:
                found[number] = dirty
        return found

    def _power(self, slab: Slab) -> np.ndarray | None:
        """The primary beam, blank where it is low. The planes of a slab share it."""
        if not self._products.primary:
            return None
        power = self._products.power([float(self._axis.frequencies[slab.planes].mean())], [1.0])
        return np.where(power < CUT_OFF, np.nan, power)

    def _images(
        self, number: int, plane: DirtyPlane, solved: SolvedPlane | None, power: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        dirty, figures, cell = self._dirty(number), self._figures, self._grid.cell
        images = {"dirty": dirty / plane.falloff, "psf": plane.psf}
        images |= {} if power is None else {"pb": power}
        shown, line = images["dirty"], np.zeros(self._grid.shape, bool)
        if solver := self._job.solver:
            residual = (solved.residual if solved else dirty) / plane.falloff
            model = solved.model if solved else np.zeros_like(dirty)
            shown = widened(residual / plane.falloff, plane.beam, self._beam, cell)
            if solved and model.any():
                smooth = restore(model, np.zeros(()), self._beam, cell)
                shown, line = shown + smooth, abs(smooth) > _IN_THE_LINE * plane.noise
                self._solved.append((solved.converged, solved.cycles))
            blanked = (
                np.where(np.isnan(power), np.nan, shown)
                if self._products.mosaic and power is not None
                else shown
            )
            images |= {"model": model, "residual": residual, "image": blanked}
            images |= {} if power is None else {"pbcor": shown / power}
            figures["flux"][number], figures["level"][number] = (
                model.sum(dtype=float),
                robust_rms(residual),
            )
            figures["rms"][number] = rms(residual[residual != 0]) if residual.any() else 0
            deep = (
                -residual.min() > 2 * residual.max()
                and excess(-residual, plane.noise, self._cube.beam_pixels, False) > 1.5
            )
            self._negative += [number] * bool(deep and not solver.signed)
        else:
            line = abs(shown) > 4 * plane.noise
        self._integrated += shown * line
        area = math.pi / math.log(16) * self._beam.major * self._beam.minor / cell**2
        figures["line"][number], figures["peak"][number] = shown[line].sum() / area, shown.max()
        figures["chi2"][number] = (solved or plane).chi2
        return images

    def _header(self) -> ImageHeader:
        axis, record = self._axis, self._job.joined.record
        noise = float(np.nanmedian(self._cube.noises))
        header = self._products.header_of(replace(record, image_noise=noise))
        cards = (
            ("RESTFRQ", axis.rest_frequency, "[Hz]"),
            ("VELREF", _VELREF.get(axis.frame or ""), "velocities are by the radio convention"),
            (CUBE_CARD, True, "each plane is one channel"),
            (CONTINUUM_CARD, bool(self._job.continuum) or None, "PREFIX-continuum was taken out"),
        )
        return replace(
            header, frequency=axis.first, bandwidth=axis.step, cards=header.cards + cards
        )

    def _result(self, paths: dict[str, Path], cubes: dict[str, np.ndarray]) -> PlaneResult:
        figures, solving, beam = self._figures, bool(self._job.solver), self._beam
        noise, record = float(np.nanmedian(self._cube.noises)), self._job.joined.record

        def usual(name: str) -> float | None:
            known = figures[name][np.isfinite(figures[name])]
            return float(np.median(known)) if solving and len(known) else None

        return PlaneResult(
            paths=paths,
            frequency_hz=float(self._axis.frequencies.mean()),
            weighted_frequency_hz=float(
                self._axis.frequencies[np.isfinite(self._cube.noises)].mean()
            ),
            flux_jy=float(np.nanmean(figures["flux"])) if solving else None,
            peak_jy=float(np.nanmax(figures["peak"])),
            residual_rms_jy=usual("rms"),
            expected_rms_jy=noise,
            reduced_chi2=(usual("chi2") or math.nan) if solving else None,
            noise_factor=record.noise_factor,
            converged=all(converged for converged, _ in self._solved) if solving else None,
            cycles=max((cycles for _, cycles in self._solved), default=0),
            limited_by_errors=limited_by_errors(usual("level") or 0, noise) if solving else None,
            beam_major_arcsec=beam.major / ARCSEC,
            beam_minor_arcsec=beam.minor / ARCSEC,
            beam_angle_deg=math.degrees(beam.angle),
            dirty=cubes["dirty"],
            psf=cubes["psf"],
            model=cubes.get("model"),
            residual=cubes.get("residual"),
            image=cubes.get("image"),
            pb=cubes.get("pb"),
            pbcor=cubes.get("pbcor"),
            bands=(),
            warnings=tuple(self._warnings(usual("level") or 0, noise)),
            against_rms_jy=None,
            against_expected_rms_jy=None,
            points=None,
            points_flux_jy=None,
            error_level_jy=None,
            against=None,
            alpha=None,
            alpha_error=None,
        )

    def _warnings(self, level: float, noise: float) -> Iterator[str]:
        if blank := self._axis.count - len(self._cube.planes):
            yield f"{blank:,} plane(s) have no data, and are blank."
        if unfinished := sum(not converged for converged, _ in self._solved):
            yield f"uSARA did not converge in {unfinished:,} channel(s): raise --max-cycles."
        if limited_by_errors(level, noise):
            remedy = "" if self._job.continuum else "take the continuum out with --continuum, or "
            yield (
                f"The usual channel's rms is {level / (noise or math.inf):.1f} times its noise, "
                f"so errors limit the cube: {remedy}calibrate it with --gains from selfcal."
            )
        if self._negative:
            yield (
                f"There is negative emission in {len(self._negative):,} channel(s), which the "
                "model leaves out. If it is real, as absorption is, add --signed."
            )


@dataclass(frozen=True, eq=False)
class _Tasks(Sequence[tuple[Slab, dict[int, np.ndarray]]]):
    """The workers' tasks in solving a cube.

    Each slab with the dirty planes that it is to solve, which are read only at its turn.
    """

    slabs: Sequence[Slab]
    dirty: Callable[[Slab], dict[int, np.ndarray]]

    def __len__(self) -> int:
        return len(self.slabs)

    def __getitem__(self, place: Any) -> Any:
        return self.slabs[place], self.dirty(self.slabs[place])
