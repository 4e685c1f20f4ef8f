"""The rows of a Measurement Set that a model is predicted for."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.stokes import held_by
from mrop_plugin.core.text import named
from mrop_plugin.io.ms import metadata
from mrop_plugin.io.ms.centres import Pointing, read_pointing, require_one_centre
from mrop_plugin.io.ms.choice import field_list, open_file
from mrop_plugin.io.ms.describing import diameters_in
from mrop_plugin.io.ms.feeds import check_feeds
from mrop_plugin.io.ms.index import RowRanges, read_runs
from mrop_plugin.io.ms.parts import Part, read_parts
from mrop_plugin.io.ms.selection import choose_fields


@dataclass(frozen=True, eq=False)
class Target:
    """The rows of a Measurement Set that a model is to be predicted for.

    `setups` and `rows` cover all its `parts`, by DATA_DESC_ID; the rest, the chosen fields.
    """

    path: Path
    parts: list[Part]
    setups: dict[int, metadata.Setup]
    rows: dict[int, int]
    used: dict[int, metadata.Setup]  # those that the model shows in
    pointings: list[Pointing]
    field: str
    visibilities: int
    runs: RowRanges


def open_target(path: Path, field: str, stokes: str, mosaic: bool = False) -> Target:
    """Choose the field, and refuse a set that could hold nothing of a model with those planes.

    For a `mosaic`, the fields may have several centres.
    """
    file = open_file(path)
    runs, present, setups = file.runs, file.fields, dict(file.setups)
    listed = field_list(present)
    fields = choose_fields(field, present)
    if not fields:
        raise DataError(f"{path} has no rows for --field {field}: choose among {listed}.")
    if not field and len(set(present.values())) > 1:
        remedy = "choose them with --field, such as '*'" if mosaic else "choose one with --field"
        raise DataError(f"{path} holds {len(present)} fields ({listed}): {remedy}.")

    chosen = runs[np.isin(runs.field, fields)]
    counts = np.bincount(chosen.description, chosen.length)
    used = {int(d): setups[d] for d in np.unique(chosen.description)}
    used = {d: setup for d, setup in used.items() if {*held_by(setup.correlations)} & {*stokes}}
    if not used:
        held = " ".join(setups[chosen.description[0]].correlations)
        remedy = "use a set with parallel hands (XX, YY, RR, LL) or I"
        raise DataError(
            f"{path} holds only {held}, where a Stokes {named(stokes)} model is zero: "
            f"{remedy if 'I' in stokes else 'give the model of I too'}."
        )
    for setup in used.values():
        if not (np.isfinite(setup.frequencies) & (setup.frequencies > 0)).all():
            raise DataError(
                f"Window {setup.window} of {path} has no valid CHAN_FREQ: split out the others."
            )
    pointings = [read_pointing(path, number, present[number]) for number in fields]
    if not mosaic:
        require_one_centre(pointings)
    check_feeds(path, chosen, setups)

    parts, rows = read_parts(path), Counter[int]()
    # A reference table's parent has more rows, and perhaps more windows.
    for stored in [runs] if parts[0].rows is None else (read_runs(part.path) for part in parts):
        for d in map(int, np.unique(stored.description)):
            rows[d] += int(stored.length[stored.description == d].sum())
    setups |= {d: metadata.read_setup(path, d) for d in rows if d not in setups}
    return Target(
        path,
        parts,
        setups,
        rows,
        used,
        pointings,
        present[fields[0]],
        sum(int(counts[d]) * len(setup.frequencies) for d, setup in used.items()),
        chosen,
    )


def field_diameters(target: Target, field: int) -> list[float]:
    """In metres, of the dishes that some of that field's rows use."""
    return diameters_in(target.path, target.runs[target.runs.field == field])
