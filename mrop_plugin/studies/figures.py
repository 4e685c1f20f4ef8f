"""Writing a study's figures from its table and its kept images."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mrop_plugin.core.publishing import atomic
from mrop_plugin.studies.cases import MODELS
from mrop_plugin.studies.curves import curves_figure
from mrop_plugin.studies.design import Design, StudyTrial
from mrop_plugin.studies.folder import Folder
from mrop_plugin.studies.panels import panels_figure
from mrop_plugin.studies.records import Record

_DPI = 85


def write_figures(design: Design, folder: Folder, records: Sequence[Record]) -> list[Path]:
    """The curves, and the panels of the first trial of each array and sky."""
    written = [_save(curves_figure(design, records), folder.curves)]
    for problem in design.problems():
        if problem.trial == 0 and (rows := _rows(design, folder, problem, records)):
            path = folder.panels(problem.telescope.name, problem.sky.name)
            written.append(_save(panels_figure(rows), path))
    return written


def _rows(
    design: Design, folder: Folder, problem: StudyTrial, records: Sequence[Record]
) -> list[tuple[Record, dict[str, np.ndarray]]]:
    """Every model at full size, and the paper's MROP at the two smaller sizes that it shows."""
    first, *later = design.cases(problem.telescope)
    smaller = [case for cases in later[:2] for case in cases if case.model == "mrop-paper"]
    names = {case.name for case in first + smaller}
    shown = [r for r in records if r.problem == problem.key and r.case in names]
    rows = []
    for record in sorted(shown, key=lambda r: (MODELS.index(r.model), -r.measurements)):
        path = folder.images(record.array, record.sky, record.case)
        if path.exists():
            with np.load(path) as images:
                rows.append((record, dict(images)))
    return rows


def _save(figure: Figure, path: Path) -> Path:
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=_DPI)
    return path
