"""Solving whatever a study's table does not hold yet."""

from collections.abc import Iterator

import numpy as np

from mrop_plugin.core import files, progress
from mrop_plugin.core.publishing import atomic
from mrop_plugin.studies import records
from mrop_plugin.studies.design import Design
from mrop_plugin.studies.experiment import Experiment
from mrop_plugin.studies.folder import Folder
from mrop_plugin.studies.records import Record

_LABEL = "Reconstructions"


def run(
    design: Design, folder: Folder, earlier: list[Record], threads: int | None
) -> Iterator[Record]:
    """Yield each new record once it is on the disk."""
    done = {(record.problem, record.case) for record in earlier}
    noises = {record.problem: record.noise_jy for record in earlier}
    total = sum(len(cases) for _, cases in design.schedule())
    progress.report(_LABEL, len(done), total)
    for problem, cases in design.schedule():
        wanted = [case for case in cases if (problem.key, case.name) not in done]
        if not wanted:
            continue
        experiment = Experiment(problem, folder.scratch, threads)
        # The bars of every step of every case would bury the study's own.
        with progress.listening(None):
            if problem.key not in noises:
                noises[problem.key] = experiment.noise()
            observed = experiment.observe(noises[problem.key])
        for case in wanted:
            with progress.listening(None):
                record, images = experiment.solve(observed, case)
            if problem.trial == 0:
                _keep(folder, record, images)
            records.append(folder.table, record)
            done.add((problem.key, case.name))
            yield record
            progress.report(_LABEL, len(done), total)


def _keep(folder: Folder, record: Record, images: dict[str, np.ndarray]) -> None:
    path = folder.images(record.array, record.sky, record.case)
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **images)
