"""`mrop study`: the paper's simulations."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from mrop_plugin.core.files import PathLike, Paths, as_path
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.limits import MAX_SIZE, MIN_SIZE
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Accepts, command
from mrop_plugin.options.result import Result, TextTable
from mrop_plugin.studies.cases import MODELS

if TYPE_CHECKING:
    from mrop_plugin.studies.summary import Point


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult(Result):
    """The table, the figures and the mean scores that `study` made.

    `resumed` of the `reconstructions` were in `table` already. `points` are their means.
    """

    table: Path
    figures: tuple[Path, ...]
    reconstructions: int
    resumed: int
    points: "tuple[Point, ...]"

    def _lines(self) -> list[tuple[str, str]]:
        earlier = f", {self.resumed:,} of them from an earlier run" * bool(self.resumed)
        return [
            ("Reconstructions", f"{self.reconstructions:,}{earlier}"),
            ("TextTable", str(self.table)),
            ("Curves", str(self.figures[0])),
            ("Panels", str(self.table.with_name("panels-*.png"))),
        ]

    def _tables(self) -> list[TextTable]:
        header = ("Array", "Model", "D/N", "SNR, dB", "logSNR, dB", "Operator, CPU s", "Converged")
        rows = tuple(
            (
                point.array,
                point.model,
                f"{point.data_to_image:.3g}",
                f"{point.snr_db:.1f}" + _bracket("{:+.1f}", point.snr_change_db),
                f"{point.log_snr_db:.1f}" + _bracket("{:+.1f}", point.log_snr_change_db),
                f"{point.operator_cpu_s:.3f}" + _bracket("×{:.2f}", point.operator_ratio),
                f"{point.converged} of {point.problems}",
            )
            for point in self.points
        )
        return [TextTable("Means (and against classical)", header, rows)]


@command
def study(
    *,
    out: Annotated[PathLike, "Folder for the table and the figures."],
    preset: Annotated[
        str,
        "quick takes minutes; full has the paper's sizes and trials, and takes days.",
        Accepts(choices=("quick", "full")),
    ] = "quick",
    arrays: Annotated[
        Paths | None,
        "An array, as for simulate (repeat for several). Default: vla-a and meerkat-like.",
        Accepts(names=True),
    ] = None,
    skies: Annotated[
        Paths | None,
        "A sky, as for simulate (repeat for several). Default: galaxy and field.",
        Accepts(names=True),
    ] = None,
    models: Annotated[
        str | list[str] | tuple[str, ...] | None,
        "A sensing model (repeat for several). mrop-paper is the paper's operator, and mrop "
        "our default. Default: all.",
        Accepts(choices=MODELS),
    ] = None,
    trials: Annotated[
        int | None,
        "Problems for each array and sky, each with its own dynamic range and pointing. "
        "Default: 1 for quick, 25 for full.",
        Accepts(1, 10_000),
    ] = None,
    size: Annotated[
        int | None,
        "Pixels a side; even. Default: 64 for quick, 256 for full.",
        Accepts(MIN_SIZE, MAX_SIZE),
    ] = None,
    integrations: Annotated[
        int | None,
        "Integrations over the paper's tracks. Default: 169 for quick, and the paper's 2,705 "
        "(VLA) or 2,702 (MeerKAT) for full.",
        Accepts(3, 10_000_000),
    ] = None,
    seed: shared.Seed = None,
    threads: shared.Threads = None,
) -> StudyResult:
    """Run the paper's simulations: image quality and cost of each sensing model against D/N.

    Give the same command again to go on after an interruption.
    """
    from mrop_plugin.imaging.job import check_memory
    from mrop_plugin.studies.design import PRESETS, Design, Sky, Telescope
    from mrop_plugin.studies.figures import write_figures
    from mrop_plugin.studies.folder import claim
    from mrop_plugin.studies.records import recover
    from mrop_plugin.studies.runner import run
    from mrop_plugin.studies.summary import summarise

    usual = PRESETS[preset]
    size, integrations = int(size or usual.size), integrations or usual.integrations
    Geometry(size, 1e-9)
    check_memory(size, terms=1, measurements=2 * size**2)
    design = Design(
        tuple(Telescope.of(array, integrations) for array in _each(arrays or usual.arrays)),
        tuple(Sky.of(sky, size) for sky in _each(skies or usual.skies)),
        tuple(model for model in MODELS if model in _each(models or MODELS)),
        int(trials or usual.trials),
        size,
        usual.rounds,
        int(seed or 0),
    )
    with claim(as_path(out), design.describe()) as folder:
        records = recover(folder.table)
        resumed = len(records)
        try:
            for record in run(design, folder, records[:], threads):
                records.append(record)
        except (KeyboardInterrupt, SystemExit):
            # A study that is stopped still shows what it has.
            if records:
                write_figures(design, folder, records)
            raise
        figures = write_figures(design, folder, records)

    unsettled = sum(not record.converged for record in records)
    warning = (
        f"uSARA did not converge in {unsettled:,} of {len(records):,} reconstructions, which are "
        f"scored as they stood: see the column 'converged' of {folder.table}."
    )
    return StudyResult(
        table=folder.table,
        figures=tuple(figures),
        reconstructions=len(records),
        resumed=resumed,
        points=tuple(summarise(design, records)),
        warnings=(warning,) if unsettled else (),
    )


def _each(given: Paths) -> list[PathLike]:
    # Not made into paths: a built-in name is told from a file of that name by being a string.
    return [given] if isinstance(given, str | os.PathLike) else list(given)


def _bracket(pattern: str, value: float) -> str:
    return "" if math.isnan(value) else f" ({pattern.format(value)})"
