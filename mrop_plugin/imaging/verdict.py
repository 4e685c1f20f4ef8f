"""The steps of `mrop check`: a model of each archive, its losses, and the picture."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

from mrop_plugin.archive.contents import Contents, is_archive, read_pointings
from mrop_plugin.checking.result import CheckResult
from mrop_plugin.checking.run import find_losses
from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError, OptionError, OutputError
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.stokes import parse_stokes
from mrop_plugin.core.text import named
from mrop_plugin.exporting.models import as_seen, models_for
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.options.archive import ArchiveOptions, DataOptions
from mrop_plugin.options.imaging import ImageOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.model import SkyModel, files_of, read_model
from mrop_plugin.products.picture import Painter, Picture
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.start import start_workers
from mrop_plugin.solvers.settings import SolverSettings

_DRAWING = "mrop_plugin.products.check_picture"


def check_archives(
    paths: Sequence[Path],
    model: Sequence[Path],
    gain_file: Path | None,
    prefix: Path | None,
    wanted: DataOptions,
    machine: MachineOptions,
    paint: Painter,
) -> CheckResult:
    selection, stokes = Selection.of(wanted), parse_stokes(wanted.stokes)
    archives, sets = _opened(paths)
    given = read_model(model) if model else {}
    modelled = _modelled(archives, given)
    gains = GainFile.read(gain_file).gains if gain_file else None
    latest: dict[Path, dict[str, SkyModel]] = {}
    with (
        Outputs([*paths, *files_of(given), *filter(None, [gain_file])]) as outputs,
        start_workers(**vars(machine)) as workers,
        closing(
            DiskCache(png := _claimed(outputs, prefix, archives), workers.cache_bytes)
        ) as cache,
    ):

        def models(archive: Contents) -> Mapping[str, SkyModel]:
            if archive in modelled:
                return modelled[archive]
            # All the pointings of a mosaic share one image.
            if archive.path not in latest:
                latest.clear()
                latest[archive.path] = _imaged(archive, gain_file, machine, png)
            return {plane: as_seen(sky, archive) for plane, sky in latest[archive.path].items()}

        verdict = find_losses(archives, sets, models, gains, cache, workers, selection, stokes)
        kinds = {loss.kind for loss in verdict.losses}
        title = named(path.name for path in sets) + (": not safe to delete" if kinds else ": safe")
        drawn = Picture("check_figure", (verdict.panels, kinds, title), _DRAWING)
        with outputs.new(png) as hidden:
            hidden.write_bytes(paint(drawn)())
    waived = f"{selection}{f' --stokes {stokes}' * bool(stokes)}".strip()
    warnings = [*map(str, verdict.losses), *verdict.warnings]
    warnings += [text for sky in given.values() for text in sky.warnings]
    warnings += [f"Only {waived} was checked: deleting the sets loses the rest."] * bool(waived)
    return CheckResult(
        safe=not verdict.losses,
        losses=tuple(verdict.losses),
        limits=tuple(verdict.limits),
        archives=tuple(dict.fromkeys(archive.path for archive in archives)),
        sets=tuple(sets),
        picture=png,
        warnings=tuple(warnings),
        _picture=drawn,
    )


def _opened(paths: Sequence[Path]) -> tuple[list[Contents], list[Path]]:
    """The archives, each of which has been read whole and found sound; and the sets."""
    sets = [path for path in paths if not is_archive(path)]
    if len(sets) in (0, len(paths)):
        lacking = "an archive" if sets else "a Measurement Set"
        raise OptionError(f"None of the inputs is {lacking}: give both, as in obs.mrop obs.ms.")
    archives = {a.checksum: a for path in paths if path not in sets for a in read_pointings(path)}
    for archive in archives.values():
        archive.verify()
    return list(archives.values()), sets


def _modelled(
    archives: Sequence[Contents], given: Mapping[str, SkyModel]
) -> dict[Contents, dict[str, SkyModel]]:
    """The archives that the `given` model is of. Those of other fields are left to be imaged."""
    if not given:
        return {}
    first = next(iter(given.values())).bands[0]
    if first.partial:
        raise DataError(f"{first.path} was made with --subtract: give a model of the whole sky.")
    found, refusals = {}, []
    for archive in archives:
        try:
            found[archive] = models_for(archive, given, archive.metadata.stokes, "--model")
        except DataError as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    return found


def _claimed(outputs: Outputs, prefix: Path | None, archives: Sequence[Contents]) -> Path:
    """Unless told, the picture goes beside the first archive, or if it cannot, here."""
    beside = archives[0].path.with_suffix("")
    try:
        outputs.claim(path := Path(f"{prefix or beside}-check.png"))
    except OutputError:
        if prefix:
            raise
        outputs.claim(path := Path(f"{beside.name}-check.png"))
    return path


def _imaged(
    archive: Contents, gains: Path | None, machine: MachineOptions, beside: Path
) -> dict[str, SkyModel]:
    # Imported only here: with a model, nothing need wait for the solver to load.
    from mrop_plugin.imaging.bands import image_planes, sky_model
    from mrop_plugin.imaging.run import prepared

    with files.writing(beside), files.scratch(beside) as folder:
        folder.mkdir()
        asked = ImageOptions(out=folder / "sky", gains=gains)
        with prepared([archive.path], asked, SolverSettings(), ArchiveOptions(), machine) as run:
            imaged = image_planes(run.jobs, run.workers, run.disk_cache)
            return {j.stokes: sky_model(j, each) for j, each in zip(run.jobs, imaged, strict=True)}
