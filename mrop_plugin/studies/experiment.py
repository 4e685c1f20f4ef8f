"""One inverse problem: observe it, and then compress, image and score it with each model."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import read_contents
from mrop_plugin.compression.description import ArchiveInfo
from mrop_plugin.compression.run import compress_sets
from mrop_plugin.core.geometry import SUPER_RESOLUTION, Direction
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.imaging.making import make_images
from mrop_plugin.io.ms.create import create_set
from mrop_plugin.io.ms.replacing import require_only_a_set
from mrop_plugin.operators.public import open_archive
from mrop_plugin.options.archive import ArchiveOptions, GridOptions, SensingOptions, WeightOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.runtime.threads import usable_cores
from mrop_plugin.simulation import metrics, tracks
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.simulation.observation import SimulatedTrack, observe
from mrop_plugin.simulation.scene import Scene
from mrop_plugin.simulation.skies import load_sky
from mrop_plugin.solvers.convolution import spectral_norm
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.studies.cases import Case
from mrop_plugin.studies.design import StudyTrial
from mrop_plugin.studies.records import Record

_FREQUENCY, _CHANNEL_WIDTH = 1.4e9, 1e6
_PSF_ACCURACY = 1e-4
_TIMINGS = 3


@dataclass(frozen=True, eq=False)
class Observed:
    """A simulated Measurement Set, with its true sky and its noise."""

    path: Path
    sky: np.ndarray
    cell: float
    noise_jy: float
    visibilities: int


@dataclass(frozen=True)
class Experiment:
    """Observes one problem of the study, and then compresses, images and scores it."""

    problem: StudyTrial
    scratch: Path
    threads: int | None

    def noise(self) -> float:
        """The paper's τ = √(2L) / d in Jy, which leaves noise of 1/d of the peak in the model.

        L is the norm of Re Φ*Φ where all weights are equal. With imaging weights it is
        ‖Re Φ*WΦ‖² / ‖Re Φ*W²Φ‖, which is the same in that case and keeps that promise in all.
        """
        problem, size = self.problem, self.problem.size
        point = self._simulate(load_sky("point", size), noise=0)
        archive = open_archive(self._compress(point, SensingOptions(sensing="classical")).path)
        # Twice the size, so that the PSF reaches from any pixel to any other.
        gridder = WGridder((2 * size, 2 * size), archive.cell, _PSF_ACCURACY, w_term=False)
        operator = archive.operator(gridder=gridder, threads=self.threads)
        # The visibilities of 1 Jy at the phase centre are all 1, so these are √W.
        roots = operator.measurements
        norm, noise_norm = (spectral_norm(operator.dirty(roots**n), (size, size)) for n in (1, 3))
        peak = float(load_sky(problem.sky.source, size).max())
        return _rounded(peak * math.sqrt(2 * norm**2 / noise_norm) / problem.dynamic_range)

    def observe(self, noise: float) -> Observed:
        problem = self.problem
        sky = load_sky(problem.sky.source, problem.size, problem.dynamic_range)
        return self._simulate(sky, noise)

    def solve(self, observed: Observed, case: Case) -> tuple[Record, dict[str, np.ndarray]]:
        """The case's scores, and its dirty image, model, residual and relative error."""
        problem, truth = self.problem, observed.sky
        archive = self._compress(observed, case.options)
        start = time.process_time()
        asked, solver = ImageOptions(out=self.scratch / "sky"), SolverSettings(plain=True)
        machine = MachineOptions(threads=self.threads)
        imaged = make_images([archive.path], asked, solver, ArchiveOptions(), machine)
        imaging_time = time.process_time() - start
        assert imaged.model is not None and imaged.residual is not None
        record = Record(
            *problem.key,
            dynamic_range=problem.dynamic_range,
            declination_deg=problem.declination_deg,
            noise_jy=observed.noise_jy,
            model=case.model,
            case=case.name,
            pixels=truth.size,
            visibilities=observed.visibilities,
            measurements=archive.measurements,
            snr_db=round(metrics.snr(imaged.model, truth), 3),
            log_snr_db=round(metrics.log_snr(imaged.model, truth, problem.dynamic_range), 3),
            noise_factor=_rounded(archive.noise_factor),
            # The simulator's weights are 1/τ², so the noise at a weight of 1 is in units of τ.
            noise_estimate=_rounded(read_contents(archive.path).metadata.bands[0].noise),
            cycles=imaged.cycles,
            converged=bool(imaged.converged),
            operator_cpu_s=_rounded(self._operator_time(archive.path, truth)),
            imaging_cpu_s=_rounded(imaging_time),
        )
        error = metrics.relative_error(imaged.model, truth, problem.dynamic_range)
        images = {"dirty": imaged.dirty, "model": imaged.model, "residual": imaged.residual}
        return record, {**images, "error": error.astype(np.float32), "peak": truth.max()}

    def _simulate(self, sky: np.ndarray, noise: float) -> Observed:
        problem, telescope, path = self.problem, self.problem.telescope, self.scratch / "sky.ms"
        array = load_array(telescope.source)
        interval = telescope.track_seconds / telescope.integrations
        centre = Direction(math.pi, math.radians(problem.declination_deg))
        times = tracks.transit_times(array, centre, telescope.integrations, interval)
        plan = SimulatedTrack(
            array, centre, times, interval, np.array([_FREQUENCY]), _CHANNEL_WIDTH
        )
        cell, threads = plan.coarsest_cell / SUPER_RESOLUTION, self.threads or usable_cores()
        scene = Scene(sky, cell, _FREQUENCY)
        rows = observe(plan, scene, noise=noise, seed=problem.seed, threads=threads)
        with Outputs() as outputs:
            outputs.claim(path, check_folder=require_only_a_set)
            with outputs.new(path) as hidden:
                create_set(hidden, plan.header(problem.sky.name), rows)
        return Observed(path, sky, cell, noise, plan.visibilities)

    def _compress(self, observed: Observed, sensing: SensingOptions) -> ArchiveInfo:
        choices = ArchiveOptions(
            grid=GridOptions(size=self.problem.size, cell=observed.cell / ARCSEC),
            # The paper does not round its measurements.
            sensing=replace(sensing, seed=self.problem.seed, quantise=0),
            weights=WeightOptions(weighting="uniform", weight_grid=2),
        )
        out, machine = self.scratch / "sky.mrop", MachineOptions(threads=self.threads)
        return compress_sets([observed.path], out, choices, machine, overwrite=True)

    def _operator_time(self, path: Path, sky: np.ndarray) -> float:
        """CPU seconds for a forward and an adjoint, with the gridder that `image` starts with."""
        archive = open_archive(path)
        operator = archive.operator(gridder=WGridder(sky.shape, archive.cell), threads=self.threads)
        times = []
        for _ in range(_TIMINGS):
            start = time.process_time()
            operator.dirty(operator.model(sky))
            times.append(time.process_time() - start)
        # The first fills caches, and other work on the machine can only add.
        return min(times)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
