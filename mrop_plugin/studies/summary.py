"""Averages of the records, over problems that every model has solved."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mrop_plugin.studies.cases import MODELS
from mrop_plugin.studies.design import Design
from mrop_plugin.studies.records import Record


@dataclass(frozen=True)
class Point:
    """A case's means over the problems of one array, with their standard deviations.

    The changes, and `operator_ratio`, are against the classical model of the same problem; they
    are NaN in a study without it.
    """

    array: str
    model: str
    problems: int
    converged: int
    data_to_image: float
    snr_db: float
    snr_spread_db: float
    snr_change_db: float
    log_snr_db: float
    log_snr_spread_db: float
    log_snr_change_db: float
    operator_cpu_s: float
    operator_spread_s: float
    operator_ratio: float


def summarise(design: Design, records: Iterable[Record]) -> list[Point]:
    """A point for each case that is done for all of its array's problems that count.

    A problem counts once its first round is done, so an unfinished study compares like with like.
    """
    solved: dict[tuple[str, str, int], dict[str, Record]] = defaultdict(dict)
    for record in records:
        solved[record.problem][record.case] = record
    points = []
    for telescope in design.telescopes:
        rounds = design.cases(telescope)
        problems = [
            cases
            for (array, _, _), cases in solved.items()
            if array == telescope.name and all(case.name in cases for case in rounds[0])
        ]
        names = [case.name for cases in rounds for case in cases]
        whole = [name for name in names if problems and all(name in cases for cases in problems)]
        found = [_point(name, problems) for name in whole]
        points += sorted(found, key=lambda p: (MODELS.index(p.model), -p.data_to_image))
    return points


def _point(case: str, problems: list[dict[str, Record]]) -> Point:
    def column(name: str, case: str = case) -> np.ndarray:
        return np.array([getattr(cases.get(case), name, math.nan) for cases in problems], float)

    def statistics(name: str) -> tuple[float, float, float]:
        values = column(name)
        change = values - column(name, "classical")
        return float(values.mean()), float(values.std()), float(change.mean())

    first, times = problems[0][case], column("operator_cpu_s")
    return Point(
        first.array,
        first.model,
        len(problems),
        int(column("converged").sum()),
        float(np.mean(column("measurements") / column("pixels"))),
        *statistics("snr_db"),
        *statistics("log_snr_db"),
        operator_cpu_s=float(times.mean()),
        operator_spread_s=float(times.std()),
        operator_ratio=float(np.mean(times / column("operator_cpu_s", "classical"))),
    )
