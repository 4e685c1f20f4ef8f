"""Columns that a `predict` which did not finish has left in a Measurement Set."""

from pathlib import Path

from casacore import tables

from mrop_plugin.io.ms.parts import references_naming, storage_of
from mrop_plugin.io.ms.table import open_casacore_table
from mrop_plugin.io.ms.target import Target
from mrop_plugin.io.ms.writing import writable

#: A new column's name while it is filled. No reference table is ever given it.
UNFINISHED = "MROP_PARTIAL"

#: The first release's name for it. Its prediction into a reference table lies in the parent under
#: this name, where the reference still finds it; and one into a multi-MS, in all the parts.
LEFT_OVER = "MROP_UNFINISHED"


def clear_leftovers(target: Target) -> list[str]:
    """Remove them where nothing can be using them. Returns warnings of those that stay."""
    warnings = []
    for part in (part.path for part in target.parts):
        with open_casacore_table(part) as main:
            names = [name for name in (UNFINISHED, LEFT_OVER) if name in main.columns]
        if LEFT_OVER in names and (user := _user(target.path, part)):
            names.remove(LEFT_OVER)
            warnings.append(
                f"{part} has a column {LEFT_OVER} from an earlier prediction. It is kept, since "
                f"{user} may use it under another name. If none does, remove it."
            )
        if names:
            with writable(part) as run:
                run(tables.table.removecols, names)
    return warnings


def _user(path: Path, part: Path) -> str:
    """What may be using the column, or nothing."""
    folders = {path.resolve().parent, part.parent, Path.cwd()}
    for reference in references_naming(LEFT_OVER, folders):
        with open_casacore_table(reference) as main:
            if part in main.parts:
                return f"the reference table {reference}"
    # A reference may lie anywhere, so values are given up only where their cause is known.
    in_multi_ms = storage_of(path) == "ConcatTable"
    return "" if in_multi_ms or not _holds_values(part) else "a reference table"


def _holds_values(part: Path) -> bool:
    with open_casacore_table(part) as main:
        return main.any_row(f"ISDEFINED({LEFT_OVER}) && ANY({LEFT_OVER} != 0)")
