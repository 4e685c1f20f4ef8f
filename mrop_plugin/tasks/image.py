"""`mrop image`: an archive, or Measurement Sets, to FITS images."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from mrop_plugin.errors import OptionError
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import (
    Option,
    PathLike,
    Paths,
    as_path,
    as_paths,
    command,
    flag,
    pick,
)
from mrop_plugin.usara.settings import SolverSettings

if TYPE_CHECKING:
    from mrop_plugin.archive.contents import Contents
    from mrop_plugin.execution.workers import Workers
    from mrop_plugin.imaging.verification import Original
    from mrop_plugin.products.picture import Painter

_SOLVER = SolverSettings()
_NEEDS_A_MODEL = "against", "resume", "mask"
_ASKS_FOR_COMPRESSION = (
    "measurements", "max_noise", "projections", "modulations", "modulation", "average"
)  # fmt: skip
_ENDINGS = (
    "dirty.fits", "psf.fits", "model.fits", "residual.fits", "image.fits", "sources.txt",
    "summary.png",
)  # fmt: skip


@command
def image(
    inputs: Annotated[Paths, Option("path", "One archive, or Measurement Sets.", many=True)],
    *,
    out: Annotated[PathLike, Option("path", "Prefix of the files: PREFIX-image.fits, and so on.")],
    dirty_only: Annotated[bool, Option("flag", "Write only the dirty image and the PSF.")] = False,
    against: Annotated[
        Paths | None,
        Option(
            "path",
            "The Measurement Set that the archive was made from (repeat for several). Writes the "
            "model's residual against it as PREFIX-against.fits.",
            many=True,
        ),
    ] = None,
    resume: Annotated[bool, Option("flag", "Go on from an interrupted run's last cycle.")] = False,
    mask: Annotated[
        PathLike | None,
        Option("path", "A FITS image on the same grid. Where it is 0 or blank, so is the model."),
    ] = None,
    signed: Annotated[
        bool, Option("flag", "Let the sky be negative too, as for absorption.")
    ] = _SOLVER.signed,
    plain: Annotated[
        bool,
        Option("flag", "uSARA as the paper states it: pixels only, and the noise's threshold."),
    ] = _SOLVER.plain,
    reg_scale: Annotated[
        float, Option("float", "Scales every threshold. Higher is smoother.", minimum=1e-6)
    ] = _SOLVER.reg_scale,
    tolerance: Annotated[
        float,
        Option("float", "Stop when a major cycle changes the model by less than this.", minimum=0),
    ] = _SOLVER.tolerance,
    max_cycles: Annotated[
        int, Option("int", "The most major cycles.", minimum=1)
    ] = _SOLVER.max_cycles,
    minor_iterations: Annotated[
        int, Option("int", "Iterations with the PSF in each major cycle.", minimum=1)
    ] = _SOLVER.minor_iterations,
    prox_tolerance: Annotated[
        float, Option("float", "Leave the prox when a step changes it by less.", minimum=0)
    ] = _SOLVER.prox_tolerance,
    prox_iterations: Annotated[
        int, Option("int", "The most steps of the prox in each iteration.", minimum=1)
    ] = _SOLVER.prox_iterations,
    size: shared.Size = None,
    cell: shared.Cell = None,
    sensing: shared.Sensing = None,
    measurements: shared.Measurements = None,
    max_noise: shared.MaxNoise = None,
    projections: shared.Projections = None,
    modulations: shared.Modulations = None,
    modulation: shared.Modulation = None,
    average: shared.Average = None,
    normalise_batches: shared.NormaliseBatches = False,
    seed: shared.Seed = None,
    weighting: shared.WeightingScheme = None,
    robust: shared.Robust = None,
    weight_grid: shared.WeightGrid = None,
    data_column: shared.DataColumn = None,
    field: shared.Field = None,
    spw: shared.Spw = None,
    scan: shared.Scan = None,
    uvrange: shared.UvRange = None,
    clip: shared.Clip = None,
    bands: shared.Bands = None,
    threads: shared.Threads = None,
    memory: shared.Memory = "2GB",
    scheduler: shared.Scheduler = None,
    overwrite: Annotated[bool, Option("flag", "No effect: images are always replaced.")] = False,
) -> ImageResult:
    """Reconstruct the sky with uSARA, and write FITS images and a summary picture.

    From Measurement Sets it takes `compress`'s options, and is classical unless one of them asks
    for compression. An archive has fixed them already.
    """
    given = dict(locals())
    from mrop_plugin.execution.threads import usable_cores
    from mrop_plugin.products.picture import painter

    # First of all, so that Matplotlib loads there while numba loads here.
    with painter(threads or usable_cores()) as paint:
        return _run(given, paint)


def _run(given: dict[str, Any], paint: "Painter") -> ImageResult:
    from mrop_plugin.execution.workers import start_workers
    from mrop_plugin.files import check_writable
    from mrop_plugin.imaging.bands import Job, image_bands
    from mrop_plugin.imaging.checkpoint import Checkpoints
    from mrop_plugin.imaging.report import write_products
    from mrop_plugin.products.mask import Mask

    out, against = given["out"], given["against"]
    dirty_only, resume = given["dirty_only"], given["resume"]
    paths, prefix, originals = as_paths(given["inputs"]), as_path(out), as_paths(against or [])
    solver = SolverSettings(**pick({**given, "threads": 1}, SolverSettings))
    for name in _NEEDS_A_MODEL if dirty_only else ():
        if given[name]:
            raise OptionError(
                f"{flag(name)} needs a model, and --dirty-only makes none: leave one out."
            )
    if str(out).endswith("/"):
        raise OptionError(f"--out is the start of the files' names, not a folder: try {out}sky.")
    mask = Mask.read(as_path(given["mask"])) if given["mask"] else None
    inputs = [*paths, *originals, *([mask.path] if mask else [])]
    for ending in _ENDINGS:
        check_writable(Path(f"{prefix}-{ending}"), inputs=inputs)

    with (
        start_workers(**pick(given, start_workers)) as workers,
        _archive(paths, prefix, given, workers) as contents,
    ):
        original = _original(originals, contents, workers)
        metadata = contents.metadata
        allowed = mask.on(metadata.geometry, metadata.observation.centre) if mask else None
        bands = len(metadata.bands)
        checkpoints = Checkpoints.of(prefix, bands, contents.checksum, solver, allowed)
        if not (resume or dirty_only):
            checkpoints.clear()
        resumed = checkpoints.cycles_done() if resume else None

        job = Job(contents, None if dirty_only else solver, allowed, checkpoints)
        images = image_bands(job, workers)
        models = [band.model for band in images if band.model is not None]
        checks = original.check(models, workers.own_threads) if original else None
        result = write_products(prefix, contents, solver, images, checks, resumed, paint)
    if result.converged:
        checkpoints.clear()
    return result


def _original(paths: list[Path], contents: "Contents", workers: "Workers") -> "Original | None":
    if not paths:
        return None
    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.imaging.verification import Original

    return Original(paths, contents, workers)


@contextmanager
def _archive(
    paths: list[Path], prefix: Path, given: dict[str, Any], workers: "Workers"
) -> Iterator["Contents"]:
    """The archive that was named, or a temporary one of the Measurement Sets."""
    from mrop_plugin import files
    from mrop_plugin.archive.contents import read_contents
    from mrop_plugin.compression.recipe import Recipe
    from mrop_plugin.imaging.bands import check_memory
    from mrop_plugin.ms.selection import Selection

    choices, selection = pick(given, Recipe.of), pick(given, Selection)
    solving = not given["dirty_only"]
    archives = [p for p in paths if not p.is_dir() and (p.exists() or p.suffix == ".mrop")]
    if archives:
        if len(paths) > 1:
            raise OptionError(
                f"{archives[0]} is not a Measurement Set, and an archive is imaged alone: "
                "give one archive, or only sets."
            )
        contents = read_contents(archives[0])
        for name, value in (choices | selection).items():
            if value is not None and value is not False:
                raise OptionError(
                    f"{flag(name)} was fixed when {archives[0]} was made: leave it out, or "
                    "compress the Measurement Set again."
                )
        metadata = contents.metadata
        held = max((band.measurements for band in metadata.bands if band.uvw_step), default=0)
        check_memory(metadata.geometry.size, len(metadata.bands), held, solving)
        yield contents
        return

    from mrop_plugin.compression.run import write_archive
    from mrop_plugin.ms.dataset import open_dataset

    if all(choices[name] is None for name in ("sensing", *_ASKS_FOR_COMPRESSION)):
        choices["sensing"] = "classical"
    recipe = Recipe.of(**choices)
    check_memory(recipe.size, recipe.bands, 0, solving)
    with files.scratch(prefix) as temporary:
        with files.writing(temporary):
            write_archive(
                temporary, open_dataset(paths, Selection.of(**selection)), recipe, workers
            )
        yield read_contents(temporary)
