"""From archives to self-calibrated images, and their gains, on the disk."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from mrop_plugin.calibration.casa_tables import CasaTables
from mrop_plugin.calibration.imager import Imager
from mrop_plugin.calibration.interval import Night, Stop, interval_warnings, nights_of
from mrop_plugin.calibration.result import Round, SelfcalResult, SolvedDirection
from mrop_plugin.calibration.rounds import Rounds
from mrop_plugin.calibration.solver import GainSolver, GivenSky, Wanted
from mrop_plugin.core.errors import DataError, OptionError, OutputError
from mrop_plugin.core.gains import NO_DATA, NO_SIGNAL, SOLVED, Gains
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.publishing import atomic
from mrop_plugin.core.text import named
from mrop_plugin.exporting.models import models_for
from mrop_plugin.imaging.bands import Imaged, image_planes, images_of
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.job_maker import default_terms
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.imaging.run import Run
from mrop_plugin.operators.unsolved import require_calibratable
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.model import SkyModel, read_model
from mrop_plugin.products.picture import Painter, Picture
from mrop_plugin.products.region_file import RegionFile

# Flags and Doppler shifts move the edges of one band by less than this factor.
_BEYOND = 1.01


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What self-calibration ended with: its gains, its rounds and why they stopped.

    Unless it is `solved`, `found` has the gains that the run began with, or else gains of 1.
    """

    found: GainFile
    solved: bool
    rounds: tuple[Round, ...]
    stopped: str
    nights: list[Night]  # with their intervals, if any were chosen
    ends: np.ndarray  # (archive's band, 2) the first and last times of the data
    warnings: tuple[str, ...]
    images: Imaged | None  # of Stokes I, if the rounds' own will do
    directions: tuple[SolvedDirection, ...]


@dataclass(frozen=True, eq=False)
class _Start:
    """Gains that were solved before the rounds begin, if any."""

    found: GainFile | None
    nights: list[Night] = field(default_factory=list)
    warnings: tuple[str, ...] = ()


def selfcal_files(prefix: Path) -> dict[str, Path]:
    """Those that `selfcal` writes beside `image`'s."""
    ends = {
        "gains": "gains.npz",
        "gains_picture": "gains.png",
        "checkpoint": "gains-checkpoint.npz",
    }
    return {name: Path(f"{prefix}-{end}") for name, end in ends.items()}


def self_calibrate(run: Run, wanted: Wanted, resume: bool, paint: Painter) -> SelfcalResult:
    for contents in run.archives:
        require_calibratable(contents)
    if run.jobs[0].stokes != "I":
        raise OptionError(
            "selfcal solves on Stokes I: have it in the archive, and in any --stokes."
        )
    if wanted.directions and run.jobs[0].joined.mosaic:
        raise OptionError(
            "--directions is for one pointing, since each has errors of its own: leave it out."
        )
    _require_nothing_lost(run)
    for_casa = CasaTables(run.prefix, run.archives, run.outputs)
    if isinstance(wanted.directions, RegionFile):  # which refuses those of another field
        joined = run.jobs[0].joined
        list(wanted.directions.on(joined.grid, joined.metadata.observation.centre))
    given = read_model(wanted.model) if wanted.model else {}
    sky = models_for(run.archives[0], given, "I", "--model").get("I")
    checkpoint = _Checkpoint(run, wanted)
    resumed = checkpoint.load() if resume else None
    for job in run.jobs:
        job.checkpoints.clear()
    first = _Start(resumed) if resumed or not sky else _on_a_given_sky(run, wanted, sky)
    run = run.with_gains(first.found.gains) if first.found else run

    start = _with_guesses(run)
    outcome = _calibrate(start, wanted, checkpoint)
    outcome = outcome if start is run else replace(outcome, images=None)
    if first.found and not outcome.solved:
        found, nights = replace(first.found, job=""), outcome.nights or first.nights
        outcome = replace(outcome, found=found, solved=True, nights=nights)
    outcome = replace(outcome, warnings=(*first.warnings, *outcome.warnings))
    if outcome.solved:
        if run.given_gains:
            merged = outcome.found.with_the_rest_of(run.given_gains, outcome.ends)
            outcome = replace(outcome, found=merged)
        run = run.with_gains(outcome.found.gains)
    else:
        checkpoint.path.unlink(missing_ok=True)
    imaged = [outcome.images] if outcome.images else []
    imaged += image_planes(run.jobs[len(imaged) :], run.workers, run.disk_cache)
    image = run.write(imaged, 0 if resume and not resumed else None, paint)
    image, tables = _with_gains_written(image, outcome.found, run, for_casa, paint)
    run.publish(image)
    if image.converged:
        checkpoint.path.unlink(missing_ok=True)
    return replace(_result(image, outcome, bool(run.jobs[0].gains)), gain_tables=tables)


def _require_nothing_lost(run: Run) -> None:
    """A file has one gain for each time and antenna, so new ones displace those of other bands."""
    if run.refines and run.given_gains:
        (low, high), record = run.given_gains.gains.band, run.jobs[0].joined.record
        if high < np.inf and (low * _BEYOND < record.low or high > record.high * _BEYOND):
            raise OutputError(
                f"{selfcal_files(run.prefix)['gains']} has solutions from {low / 1e6:.1f} to "
                f"{high / 1e6:.1f} MHz, which these data do not cover, and writing it again would "
                "lose them: choose another --out."
            )


def _on_a_given_sky(run: Run, wanted: Wanted, sky: SkyModel) -> _Start:
    """Only phases and delays: a model that lacks some flux would bias the amplitudes."""
    run = _with_guesses(run)
    job, given = _as_one_sky(run.jobs[0]), GivenSky(run.jobs[0].gains, sky)
    group = Group(job.joined.sources, job, run.workers, run.disk_cache)
    try:
        solver = GainSolver(run, group, nights_of(group, wanted.interval), wanted, given)
        if (proposal := solver.propose(given, amplitude=False)).supported:
            return _Start(GainFile(proposal.gains, proposal.errors), solver.nights, sky.warnings)
        why = "Gains that were solved on it fitted the data that were held out no better than none."
    except Stop as stop:
        why = str(stop)
    return _Start(None, warnings=(*sky.warnings, f"--model gave no gains to start from. {why}"))


def _with_guesses(run: Run) -> Run:
    """Where the gains that it starts from had no data, their guesses serve, to be solved now."""
    job = run.jobs[0]
    if not (
        job.gains
        and any(weighted.weights and weighted.weights.gains for weighted in job.joined.inputs)
    ):
        return run
    observations = (archive.metadata.observation for archive in run.archives)
    antennas = {
        n: p
        for observation in observations
        for n, p in zip(observation.antennas, observation.positions, strict=True)
    }
    gains = job.gains.of([*antennas], [*antennas.values()])
    flags = np.where(gains.flags == NO_DATA, SOLVED, gains.flags)
    return run.with_gains(replace(gains, intervals=np.array(np.inf), flags=flags))


def _with_gains_written(
    image: ImageResult, found: GainFile, run: Run, for_casa: CasaTables, paint: Painter
) -> tuple[ImageResult, tuple[Path, ...]]:
    """Gains of 1 never take the place of solved ones, which may have taken hours.

    It also returns the tables that it wrote for CASA.
    """
    paths = {name: selfcal_files(run.prefix)[name] for name in ("gains", "gains_picture")}
    warnings, tables = image.warnings, tuple[Path, ...]()
    if _is_unit(found.gains) and (earlier := _solved_gains(paths["gains"])):
        found = earlier
        warnings += (
            f"{paths['gains']} holds the gains of an earlier run, and is left as it was. These "
            "images were made without them.",
        )
    else:
        with run.outputs.new(paths["gains"]) as hidden:
            found.write(hidden)
        for_casa.write(found.gains)
        tables = for_casa.paths
    if run.asked.no_picture:
        del paths["gains_picture"]
    else:
        png = paint(Picture("gains_figure", (found.gains, image.archive.field)))()
        with run.outputs.new(paths["gains_picture"]) as hidden:
            hidden.write_bytes(png)
    return replace(image, paths=image.paths | paths, warnings=warnings), tables


def _is_unit(gains: Gains) -> bool:
    return not (gains.logs.any() or gains.directions)


def _solved_gains(path: Path) -> GainFile | None:
    with suppress(DataError):
        if not _is_unit((found := GainFile.read(path)).gains):
            return found
    return None


class _Checkpoint:
    """The gains of the best image so far. It names its run, so that no other takes it up."""

    def __init__(self, run: Run, wanted: Wanted) -> None:
        self.path, imaging = selfcal_files(run.prefix)["checkpoint"], run.jobs[0].checkpoints
        self._job = f"{imaging.job}{imaging.gains} {wanted.interval} {wanted.amplitude}"
        self._job += f" {[*map(str, wanted.model)]}" * bool(wanted.model)
        self._job += f" directions {wanted.directions}" * bool(wanted.directions)

    def save(self, gains: Gains, errors: np.ndarray) -> None:
        with atomic(self.path) as hidden:
            GainFile(gains, errors, self._job).write(hidden)

    def load(self) -> GainFile | None:
        remedy = "leave out --resume to start again"
        found = GainFile.read(self.path, remedy) if self.path.exists() else None
        if found and found.job != self._job:
            raise OptionError(
                f"{self.path} is from another archive or other options: repeat the interrupted "
                f"command, or {remedy}."
            )
        return found


def _calibrate(run: Run, wanted: Wanted, checkpoint: _Checkpoint) -> _Outcome:
    job = _as_one_sky(run.jobs[0])
    group = Group(job.joined.sources, job, run.workers, run.disk_cache)
    with closing(Imager(group)) as imager:
        rounds = Rounds(imager, wanted, checkpoint.save)
        stopped = rounds.run(run)
        warnings = tuple(_warnings(rounds, wanted, stopped))
    best, errors, solver, images = rounds.best, rounds.errors, rounds.solver, None
    # The rounds give a silent antenna a gain of 0. The images flag it, which changes their weights.
    silenced = errors is not None and best.gains and (best.gains.flags == NO_SIGNAL).any()
    if job is run.jobs[0] and not silenced:
        imager.settle_on(best.gains, best.outside)
        images = images_of(group, best.solution, run.disk_cache)
    if best.gains and errors is not None:
        found = GainFile(best.gains, errors)
    else:
        found = replace(run.given_gains or _unit_gains(group), job="")
    nights = solver.nights if solver else []
    ends = np.array([band.opened.summary.cadence.times[[0, -1]] for band in group.bands])
    solved, rows = errors is not None, tuple(rounds.rounds)
    return _Outcome(found, solved, rows, stopped, nights, ends, warnings, images, rounds.directions)


def _warnings(rounds: Rounds, wanted: Wanted, stopped: str) -> Iterator[str]:
    solver = None if rounds.errors is None else rounds.solver
    if solver:
        yield from interval_warnings(solver.nights, wanted.interval)
    if solver and solver.weak:
        fate = "The flux scale is held by the others." if wanted.amplitude else "Add --amplitude."
        yield (
            f"There is under half of the usual signal from antenna(s) {named(solver.weak)}, "
            f"through a fault, or phases that turn within a bin or an interval. {fate}"
        )
    yield from rounds.warnings
    yield from rounds.doubts.warnings(rounds.best, stopped)


def _as_one_sky(job: Job) -> Job:
    """All bands share the gains, which need the default method's sky. `job` may ask for another."""
    assert job.solver is not None
    terms = job.terms or default_terms(job.joined)
    if terms == job.terms and not job.solver.plain and (terms != 0 or len(job.joined.bands) == 1):
        return job
    return replace(job, terms=terms, solver=replace(job.solver, plain=False))


def _unit_gains(group: Group) -> GainFile:
    unit = Gains.unit([*group.antennas], group.problem.passband.mean)
    unit = unit.every(np.ptp(group.times) + 1, group.times)
    return GainFile(unit, np.zeros_like(unit.logs))


def _result(image: ImageResult, outcome: _Outcome, has_gains: bool) -> SelfcalResult:
    state = "have only the gains that were given" if has_gains else "are not calibrated"
    failure = [f"The images {state}. {outcome.stopped}"] * (not outcome.solved)
    image = replace(image, warnings=(*failure, *outcome.warnings, *image.warnings))
    by_interval = sorted(outcome.nights, key=lambda night: night.interval)
    intervals = {
        archive.path: night.interval for night in by_interval for archive in night.archives
    }
    assert image.residual is not None
    rms = robust_rms(image.residual)
    return SelfcalResult(
        **{each.name: getattr(image, each.name) for each in fields(image)},
        calibrated=outcome.solved,
        stopped=outcome.stopped,
        interval_s=max(intervals.values(), default=None),
        intervals_s=tuple(intervals.get(archive.path) for archive in image.archives),
        signal_to_noise=min((night.signal_to_noise for night in outcome.nights), default=None),
        dynamic_range=image.peak_jy / rms if rms else None,
        rounds=outcome.rounds,
        directions=outcome.directions,
    )
